import asyncio

from tests.processes import wait_for
from zakai_stream.config import MqttSettings
from zakai_stream.service.broker.in_flight import InFlight
from zakai_stream.service.broker.mqtt import connect

from .mock_broker import StrictBroker


async def test_a_socket_that_closes_just_after_a_write_is_queued_raises_nothing(broker):
    faults = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: faults.append(context))
    async with connect(MqttSettings("127.0.0.1", broker.port, False, "closing")) as link:
        link._paho.publish("a", b"1")
        link.close()
        await asyncio.sleep(0.05)
    assert not faults


async def test_a_message_too_large_for_the_socket_is_written_as_room_comes(broker):
    heard, payload = [], bytes(2**25)
    async with connect(MqttSettings("127.0.0.1", broker.port, False, "large"), heard.append) as link:
        await link.subscribe(["small"])
        assert await asyncio.wait_for(link.publish([("large", payload), ("small", b"1")]), 60) == {}
        await asyncio.to_thread(wait_for, lambda: heard)
    assert [message.payload for message in heard] == [b"1"]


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


async def test_only_so_many_are_in_flight_and_each_batch_hears_of_its_own_failures():
    sent = []
    flight = InFlight(lambda topic, payload, retain: sent.append(payload) or len(sent))
    flight.most = 3
    first, second = flight.add([("a", b"1"), ("a", b"2")], False), flight.add([("b", b"3"), ("b", b"4")], False)
    flight.send()
    assert sent == [b"1", b"2", b"3"]
    for packet, code in ((2, 0x87), (1, 0x10), (3, 0), (4, 0x97)):
        flight.answer(packet, code)
        flight.send()
    assert (await first, await second, flight.idle) == ({1: 0x87}, {1: 0x97}, True)
