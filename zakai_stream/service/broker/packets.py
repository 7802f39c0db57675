"""MQTT's two commonest packets, PUBLISH and PUBACK, read and written many at a time.

paho spends a fifth of a large fleet's time on them, one by one. It still does everything else, and gets any packet
that is unusual or malformed.
"""

import time
from collections.abc import Callable, Iterable

from ...ingest.payloads.messages import Message

PUBLISH, PUBACK = 0x30, 0x40
_DUPLICATE, _QOS_2, _QOS_1, _RETAIN = 8, 4, 2, 1  # Flags of a PUBLISH.
_CHUNK = 2**16


def _length(size: int) -> bytes:
    """Seven bits a byte, the lowest first."""
    return bytes([size]) if size < 128 else bytes([size & 127 | 128]) + _length(size >> 7)


def _read_length(data: bytes | bytearray, at: int) -> tuple[int, int]:
    """It and the place after it. `IndexError` if the data ends first, and `ValueError` if it is too long."""
    size = 0
    for shift in (0, 7, 14, 21):
        size, at = size | (data[at] & 127) << shift, at + 1
        if data[at - 1] < 128:
            return size, at
    raise ValueError


def publish_size(topic: str, payload: bytes, qos: int) -> int:
    """Under MQTT 5, with no properties."""
    body = 2 + len(topic.encode()) + 2 * qos + 1 + len(payload)
    return 1 + len(_length(body)) + body


def publish_packet(topic: str, payload: bytes, identifier: int, *, retain: bool, version5: bool) -> bytes:
    """At QoS 1."""
    name = topic.encode()
    head = len(name).to_bytes(2) + name + identifier.to_bytes(2) + bytes(version5)
    return bytes([PUBLISH | _QOS_1 | retain]) + _length(len(head) + len(payload)) + head + payload


def acknowledgements(identifiers: Iterable[int]) -> bytes:
    return b"".join([(PUBACK << 24 | 2 << 16 | identifier).to_bytes(4) for identifier in identifiers])


def _message(flags: int, body: bytes, version5: bool) -> Message | None:
    """None if it is malformed."""
    named = 2 + int.from_bytes(body[:2])
    at = named + (flags & _QOS_1)
    try:
        topic, identifier = body[2:named].decode(), int.from_bytes(body[named:at])
        at = sum(_read_length(body, at)) if version5 else at  # Past the properties.
    except (IndexError, ValueError):
        return None
    if at > len(body) or not topic:
        return None
    return Message(topic, body[at:], time.time(), identifier, bool(flags & _DUPLICATE), bool(flags & _RETAIN))


class Sieve:
    """Stands in for a socket's `recv`. It hands on messages and answers itself, and returns the other packets.

    `answered` is given a packet identifier and a reason code. The order of all the packets is kept.
    """

    def __init__(
        self,
        recv: Callable[[int], bytes],
        received: Callable[[Message], None],
        answered: Callable[[int, int], None],
        *,
        version5: bool,
    ) -> None:
        self._recv, self._received, self._answered, self._version5 = recv, received, answered, version5
        self._held, self._owed = bytearray(), 0  # The first `_owed` bytes are a packet to be returned.
        self.pending = False  # Whether there may be more to do without reading the socket.
        self.packets = 0

    def __call__(self, size: int) -> bytes:
        if not self.pending:
            if not (chunk := self._recv(_CHUNK)):
                return b""
            self._held += chunk
        self._owed = self._owed or self._sift()
        piece = bytes(self._held[: min(size, self._owed)])
        del self._held[: len(piece)]
        self._owed -= len(piece)
        self.pending = bool(piece and self._held)
        if not piece:
            raise BlockingIOError
        return piece

    def _sift(self) -> int:
        """Up to the first packet of another kind. Return its size; or 0, if the data ends first."""
        held = self._held
        while held:
            try:
                size, at = _read_length(held, 1)
            except IndexError:
                break
            except ValueError:
                return len(held)
            if len(held) < at + size:
                break
            first, body, self.packets = held[0], bytes(held[at : at + size]), self.packets + 1
            if first == PUBACK and size >= 2:
                self._answered(int.from_bytes(body[:2]), body[2] if size > 2 else 0)
            elif first & (0xF0 | _QOS_2) == PUBLISH and (message := _message(first, body, self._version5)):
                self._received(message)
            else:
                return at + size
            del held[: at + size]
        return 0
