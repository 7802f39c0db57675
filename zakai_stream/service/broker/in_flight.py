"""Messages on their way to the broker at QoS 1. They go in order, and only so many are unanswered at once."""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from .packets import publish_packet

MOST_IN_FLIGHT = 20  # Unless the broker asks for fewer.
_FAILURE = 0x80  # The lowest reason code that is one.


@dataclass
class _Batch:
    messages: Sequence[tuple[str, bytes]]
    retain: bool
    done: asyncio.Future[dict[int, int]]
    sent: int = 0
    answered: int = 0
    failures: dict[int, int] = field(default_factory=dict)


class InFlight:
    def __init__(self, new_identifier: Callable[[], int], *, version5: bool) -> None:
        self._new_identifier, self._version5 = new_identifier, version5
        self._waiting: deque[_Batch] = deque()
        self._unanswered: dict[int, tuple[_Batch, int]] = {}  # By packet identifier: a batch, and an index in it.
        self.most = MOST_IN_FLIGHT

    @property
    def idle(self) -> bool:
        return not (self._waiting or self._unanswered)

    def add(self, messages: Sequence[tuple[str, bytes]], retain: bool) -> asyncio.Future[dict[int, int]]:
        """One or more. Once all are answered, the result has the reason code of each that failed, by its index."""
        self._waiting.append(batch := _Batch(messages, retain, asyncio.get_running_loop().create_future()))
        return batch.done

    def next_packets(self) -> bytes:
        """As many as there is room for. The caller must send them."""
        packets = []
        while self._waiting and len(self._unanswered) < self.most:
            batch, identifier = self._waiting[0], self._new_identifier()
            if identifier not in self._unanswered:
                topic, payload = batch.messages[batch.sent]
                packets.append(publish_packet(topic, payload, identifier, retain=batch.retain, version5=self._version5))
                self._unanswered[identifier] = batch, batch.sent
                batch.sent += 1
                if batch.sent == len(batch.messages):
                    self._waiting.popleft()
        return b"".join(packets)

    def answer(self, identifier: int, code: int) -> None:
        if identifier in self._unanswered:
            batch, index = self._unanswered.pop(identifier)
            batch.answered += 1
            if code >= _FAILURE:
                batch.failures[index] = code
            if batch.answered == len(batch.messages) and not batch.done.done():
                batch.done.set_result(batch.failures)
