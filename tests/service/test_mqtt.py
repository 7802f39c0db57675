import asyncio

from tests.processes import wait_for
from zakai_stream.config import MqttSettings
from zakai_stream.service.broker.mqtt import connect

from .mock_broker import StrictBroker


async def test_a_socket_that_closes_just_after_a_write_is_queued_raises_nothing(broker):
    faults = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: faults.append(context))
    async with connect(MqttSettings("127.0.0.1", broker.port, False, "closing")) as link:
        link._paho.publish("a", b"1")
        link._paho._sock_close()
        await asyncio.sleep(0.05)
    assert not faults


async def test_it_keeps_to_what_a_strict_broker_announces():
    broker, filters, payloads = StrictBroker(), [f"in/{at}" for at in range(100)], [b"%d" % at for at in range(45)]
    async with connect(MqttSettings("127.0.0.1", broker.port, False, "", protocol="5", keepalive=600)) as link:
        assert await link.publish([("out", payload) for payload in payloads]) == {}
        assert await link.subscribe(filters) == dict.fromkeys(filters, 1)
        await asyncio.to_thread(wait_for, lambda: broker.pings)
    assert (broker.payloads, broker.filters) == (payloads, filters)


async def test_a_passing_quota_refuses_nothing():
    broker = StrictBroker(throttled=4)
    async with connect(MqttSettings("127.0.0.1", broker.port, False, "", protocol="5")) as link:
        assert await link.publish([("out", b"1"), ("out", b"2")]) == {}
    assert broker.payloads == [b"1", b"2"]
