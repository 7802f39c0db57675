"""Send the outbox. What the broker will not take is set aside, so that it holds up nothing else.

MQTT 5 says when a message is refused. Under 3.1.1 a broker can only hang up, so after a lost connection the messages
that were under way go one at a time, until it is plain whether one of them is the cause.
"""

import asyncio
import contextlib
import logging
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

from ..complaints import Complaints
from ..storage.journal import Journal, StorageError
from ..storage.refusals import keep_refused
from .link import BrokerError, Link

log = logging.getLogger(__name__)
_HANG_UPS = 3  # In a row, each with the same message alone under way. Fewer might be chance.
_FIRST_PAUSE, _LONGEST_PAUSE = 60.0, 3600.0  # Seconds before a topic that ends connections is tried again.


@dataclass
class _Ban:
    """A message of `size` bytes on this topic ended the connection. Until `until`, none so large is sent."""

    size: int
    until: float
    pause: float
    reason: str


class Sender:
    def __init__(self, journal: Journal, disk: Executor) -> None:
        self._journal, self._disk = journal, disk
        self._complain = Complaints(log)
        self._sent_through = self._doubtful_through = 0  # Positions in the outbox.
        self._bans: dict[str, _Ban] = {}
        self._hang_ups: Counter[str] = Counter()  # By topic.
        self.investigating = False  # The last connection ended with a message under way.
        self.published = self.refused = 0

    async def _on_disk(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return await asyncio.get_running_loop().run_in_executor(self._disk, function, *arguments)

    async def send_status(self, link: Link, topic: str, payload: bytes) -> None:
        if reason := await self._send_alone(link, topic, payload, retain=True):
            self._complain(topic, f"the broker refused the status on {topic!r} ({reason})")

    async def send_outbox(self, link: Link) -> None:
        # The intake and the devices report a failing disk, and the next post comes back here.
        with contextlib.suppress(StorageError):
            while rows := await self._on_disk(self._journal.unsent, self._sent_through):
                while rows:
                    rows = rows[await self._send_some(link, rows) :]

    async def _send_some(self, link: Link, rows: Sequence[tuple[int, str, bytes]]) -> int:
        """Send the first row if it is in doubt, and otherwise all up to one that is. Return how many."""
        doubtful = (at for at, row in enumerate(rows) if row[0] <= self._doubtful_through or row[1] in self._bans)
        count = next(doubtful, len(rows))
        messages = [(topic, payload) for _, topic, payload in rows[: count or 1]]
        if count:
            self._doubtful_through, self.investigating = rows[count - 1][0], True
            refusals = await link.publish(messages)
            self.investigating = False
        else:
            reason = await self._send_alone(link, *messages[0])
            refusals = {0: reason} if reason else {}
        if refusals:
            await self._set_aside([(*messages[index], reason) for index, reason in sorted(refusals.items())])
        self._sent_through = rows[len(messages) - 1][0]
        self.published += len(messages) - len(refusals)
        return len(messages)

    async def _send_alone(self, link: Link, topic: str, payload: bytes, *, retain: bool = False) -> str | None:
        """Return why it was refused, if it was."""
        ban = self._bans.get(topic)
        if ban is not None and len(payload) >= ban.size and time.monotonic() < ban.until:
            return ban.reason
        try:
            refusals = await link.publish([(topic, payload)], retain=retain)
        except BrokerError:
            self.investigating = True
            self._hang_ups[topic] += 1
            if ban is not None or self._hang_ups[topic] >= _HANG_UPS:
                self._ban(topic, len(payload), link.farewell)
            raise
        self._hang_ups.pop(topic, None)
        if ban is not None and len(payload) >= ban.size:
            del self._bans[topic]
        return refusals.get(0)

    def _ban(self, topic: str, size: int, farewell: str | None) -> None:
        now, pause = time.monotonic(), _FIRST_PAUSE
        if (old := self._bans.get(topic)) is not None:
            size, pause = min(size, old.size), min(old.pause * (2 if now >= old.until else 1), _LONGEST_PAUSE)
        reason = f"it hangs up on {size} bytes there; check its packet size limit and its access list"
        self._bans[topic] = _Ban(size, now + pause, pause, farewell or reason)

    async def _set_aside(self, refused: list[tuple[str, bytes, str]]) -> None:
        path = await self._on_disk(keep_refused, self._journal.path.parent, refused)
        self.refused += len(refused)
        for topic, _, reason in refused:
            text = f"the broker refused a message on {topic!r} ({reason}); it is set aside in {path}"
            self._complain(topic, text, logging.ERROR)
