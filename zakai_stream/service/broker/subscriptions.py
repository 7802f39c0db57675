"""Keep the broker's session subscribed to the streams' topics: to each once, and to nothing else.

A broker may send a copy of a message for every filter that matches it, and keeps a filter until it is told otherwise.
It cannot be asked which it has, so the journal keeps the list.
"""

import asyncio
import itertools
import logging
from concurrent.futures import Executor

from ...config import Config
from ...topics import wider_than, without_overlap
from ..complaints import Complaints
from ..storage.journal import Journal
from .link import Link

log = logging.getLogger(__name__)


class Subscriptions:
    def __init__(self, config: Config, journal: Journal, disk: Executor) -> None:
        self._client, self._journal, self._disk = config.mqtt.client_id, journal, disk
        self._topics = config.subscriptions
        self._best = without_overlap(self._topics)
        self._complain = Complaints(log)
        self._held = journal.subscriptions(self._client)  # Every filter that the session may have.
        self._had_session = journal.has_subscribed()
        self._granted: set[str] = set()  # On this connection.
        self.refused: set[str] = set()  # The topics that no granted filter takes in.
        self.sessions_lost = 0

    async def begin(self, link: Link) -> None:
        """Subscribe on a new connection."""
        if not link.resumed:
            self._held = set()
            if self._had_session:
                self.sessions_lost += 1
                log.warning(
                    "the broker has no session for %r, so what was sent while the daemon was away is lost; "
                    "check the broker's persistence and session expiry, and that mqtt.client_id has not changed",
                    self._client,
                )
        elif not self._held:  # The session is older than the list, and may be from a wider configuration.
            self._held = {*self._topics, *itertools.chain.from_iterable(map(wider_than, self._topics))}
        self._had_session, self._granted = False, set()  # A loss counts once, however this connection ends.
        await self.update(link)

    async def update(self, link: Link) -> None:
        """Ask for what is not yet granted. Where a wide filter is refused, ask for the narrow ones under it."""
        barred: dict[str, str] = {}
        wanted = self._best
        while True:
            fresh = [item for item in wanted if item not in self._granted]
            # A topic under a filter that is not yet granted keeps its own until then.
            needed = {*wanted, *(topic for item in fresh for topic in wanted[item])}
            stale = self._held - needed - (self._granted if fresh else set())
            if not fresh and not stale:
                break
            await self._remember(self._held | set(fresh))
            answers = await link.subscribe(fresh, sorted(stale))
            refusals = {item: answer for item, answer in answers.items() if isinstance(answer, str)}
            self._granted = (self._granted | answers.keys()) - refusals.keys() - stale
            self._had_session = True
            await self._remember(self._held - stale)
            if weak := [item for item, answer in answers.items() if answer == 0]:
                self._complain("qos", f"the broker grants {weak[0]!r} only QoS 0, so it will keep no backlog")
            if refusals:
                barred |= refusals
                wanted = without_overlap([topic for topic in self._topics if topic not in barred], barred)
        self._report(wanted, barred)

    def _report(self, wanted: dict[str, list[str]], barred: dict[str, str]) -> None:
        refused = set(self._topics).difference(*wanted.values())
        for topic in sorted(refused - self.refused):
            log.error("the broker refused the subscription to %r (%s); check its access list", topic, barred[topic])
        for topic in sorted(self.refused - refused):
            log.info("the broker now allows the subscription to %r", topic)
        self.refused = refused
        if barred and len(without_overlap(wanted)) < len(wanted):
            wide = ", ".join(map(repr, sorted(barred.keys() - refused)))
            text = f"topics overlap, and the broker refused {wide}, which would take them in as one"
            self._complain("overlap", f"{text}; a message with no time may count twice")

    async def _remember(self, filters: set[str]) -> None:
        self._held = filters
        loop = asyncio.get_running_loop()
        await loop.run_in_executor(self._disk, self._journal.keep_subscriptions, self._client, filters)
