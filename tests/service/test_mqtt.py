import asyncio

from zakai_stream.config import MqttSettings
from zakai_stream.service.mqtt import connect


async def test_a_socket_that_closes_just_after_a_write_is_queued_raises_nothing(broker):
    faults = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: faults.append(context))
    async with connect(MqttSettings("127.0.0.1", broker.port, False, "closing")) as link:
        link._paho.publish("a", b"1")
        link._paho._sock_close()
        await asyncio.sleep(0.05)
    assert not faults
