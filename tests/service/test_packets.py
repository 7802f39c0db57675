"""The packets that we read and write ourselves, against paho's."""

import contextlib
import itertools

import paho.mqtt.client as paho
import pytest
from hypothesis import given
from hypothesis import strategies as st
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from zakai_stream.service.broker.in_flight import InFlight
from zakai_stream.service.broker.packets import Sieve, acknowledgements, publish_packet, publish_size

TOPICS = st.text(st.characters(codec="utf-8"), min_size=1, max_size=40)
PAYLOADS = st.binary(max_size=200) | st.sampled_from([122, 16_380, 70_000]).map(bytes)
IDENTIFIERS = st.integers(1, 65535)
MESSAGES = st.tuples(TOPICS, PAYLOADS, IDENTIFIERS | st.just(0), st.booleans(), st.booleans())
OTHERS = st.sampled_from([b"\xd0\x00", b"\x90\x03\x00\x07\x01", b"\x34\x06\x00\x01a\x00\x01\x00"])


def by_paho(version5, write):
    client, written = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=5 if version5 else 4), []
    client._sock, client._packet_queue = True, lambda command, packet, *_, **__: written.append(bytes(packet))
    write(client)
    client._sock = None
    return b"".join(written)


def published(version5, topic, payload, identifier, duplicate, retain, properties=None):
    qos, name = int(identifier > 0), topic.encode()
    return by_paho(
        version5, lambda c: c._send_publish(identifier, name, payload, qos, retain, duplicate, None, properties)
    )


def sift(data, sizes, version5):
    """What came out, in order: messages, answers, and single bytes of the rest."""
    found, stream, sizes = [], iter(data), itertools.cycle(sizes)
    sieve = Sieve(
        lambda most: bytes(itertools.islice(stream, min(most, next(sizes)))),
        lambda item: found.append((item.topic, item.payload, item.packet, item.redelivered, item.retained)),
        lambda *answer: found.append(answer),
        version5=version5,
    )
    while True:
        with contextlib.suppress(BlockingIOError):
            if not (piece := sieve(2)):
                return found
            found.extend(piece)


@given(TOPICS, PAYLOADS, IDENTIFIERS, st.booleans(), st.booleans())
def test_we_write_what_paho_would(topic, payload, identifier, retain, version5):
    packet = publish_packet(topic, payload, identifier, retain=retain, version5=version5)
    assert packet == published(version5, topic, payload, identifier, False, retain)
    assert not version5 or len(packet) == publish_size(topic, payload, 1)
    assert acknowledgements([identifier, 1]) == by_paho(
        version5, lambda c: [c._send_puback(i) for i in (identifier, 1)]
    )


@given(
    st.lists(MESSAGES | IDENTIFIERS | OTHERS, max_size=8), st.lists(st.integers(1, 9) | st.just(2**16), min_size=1),
    st.booleans(), st.integers(0, 200),
)  # fmt: skip
def test_we_read_what_paho_writes_in_order_however_it_is_cut(items, sizes, version5, extra):
    properties, data, wanted = Properties(PacketTypes.PUBLISH), b"", []
    properties.ContentType = "x" * extra
    for item in items:
        if isinstance(item, tuple):
            data, wanted = data + published(version5, *item, properties), [*wanted, item]
        elif isinstance(item, int):
            data, wanted = data + acknowledgements([item]), [*wanted, (item, 0)]
        else:
            data, wanted = data + item, [*wanted, *item]
    assert sift(data, sizes, version5) == wanted


@pytest.mark.parametrize(
    "packet",
    [b"\x30\x00", b"\x30\x03\x00\x09a", b"\x32\x04\x00\x01a\x00", b"\x30\x04\x00\x01\xff\x00", b"\x30\x03\x00\x00\x00",
     b"\x40\x01\x00", b"\x30\xff\xff\xff\xff\x01"],
)  # fmt: skip
@pytest.mark.parametrize("version5", [False, True])
def test_a_malformed_packet_is_left_to_paho(packet, version5):
    assert sift(packet, [100], version5) == list(packet)


async def test_only_so_many_are_in_flight_and_each_batch_hears_of_its_own_failures():
    flight = InFlight(iter([1, 2, 1, 3, 4]).__next__, version5=True)
    flight.most = 2
    first, second = flight.add([("a", b"0"), ("a", b"1"), ("a", b"2")], False), flight.add([("b", b"3")], False)

    def sent():
        return [(item[2], item[1]) for item in sift(flight.next_packets(), [100], True)]

    assert sent() == [(1, b"0"), (2, b"1")] and sent() == []
    flight.answer(2, 0x87)
    assert sent() == [(3, b"2")]  # The first identifier is still in use.
    for identifier, code in ((9, 0), (1, 0x10), (3, 0)):
        flight.answer(identifier, code)
    assert first.result() == {1: 0x87} and not second.done() and sent() == [(4, b"3")]
    flight.answer(4, 0)
    assert second.result() == {} and flight.idle
