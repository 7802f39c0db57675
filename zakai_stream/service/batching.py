"""Fewer system calls for paho, which reads each packet in three pieces and writes each alone."""

from collections import deque
from collections.abc import Callable
from typing import Any

_CHUNK = 2**16
_PUBLISH, _PUBACK = 0x30, 0x40


class ReadAhead:
    """Stands in for a socket's `recv`."""

    def __init__(self, receive: Callable[[int], bytes]) -> None:
        self._receive, self._held, self._at = receive, b"", 0

    @property
    def pending(self) -> int:
        return len(self._held) - self._at

    def __call__(self, size: int) -> bytes:
        if self._at >= len(self._held):
            self._held, self._at = self._receive(max(size, _CHUNK)), 0
        piece = self._held[self._at : self._at + size]
        self._at += len(piece)
        return piece


def _is_plain(packet: dict[str, Any]) -> bool:
    """Whether paho has not begun to write it, and does nothing when it has."""
    kind = packet["command"] & 0xF0
    return not packet["pos"] and (kind == _PUBACK or (kind == _PUBLISH and packet["qos"] > 0))


def join_packets(waiting: deque[Any]) -> None:
    """Make one of the packets that follow the first in paho's queue. That one may be half way into a TLS record."""
    if len(waiting) > 2 and _is_plain(waiting[1]):
        first, joined = waiting.popleft(), waiting.popleft()
        content = bytearray(joined["packet"])
        while waiting and len(content) < _CHUNK and _is_plain(waiting[0]):
            content += waiting.popleft()["packet"]
        waiting.extendleft([joined | {"packet": content, "to_process": len(content)}, first])
