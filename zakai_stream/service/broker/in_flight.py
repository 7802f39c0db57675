"""Messages on their way to the broker, in order, with only so many unanswered at once.

paho has such a limit too, but it cannot be lowered once the broker has said what it allows.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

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
    def __init__(self, publish: Callable[[str, bytes, bool], int]) -> None:
        """`publish` takes a topic, a payload and the retain flag, and returns the packet identifier."""
        self._publish = publish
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

    def send(self) -> None:
        """As many as there is room for."""
        while self._waiting and len(self._unanswered) < self.most:
            batch = self._waiting[0]
            self._unanswered[self._publish(*batch.messages[batch.sent], batch.retain)] = batch, batch.sent
            batch.sent += 1
            if batch.sent == len(batch.messages):
                self._waiting.popleft()

    def answer(self, identifier: int, code: int) -> None:
        if identifier in self._unanswered:
            batch, index = self._unanswered.pop(identifier)
            batch.answered += 1
            if code >= _FAILURE:
                batch.failures[index] = code
            if batch.answered == len(batch.messages) and not batch.done.done():
                batch.done.set_result(batch.failures)
