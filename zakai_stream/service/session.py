"""Stay connected to the broker: subscribe, say that we are online, and send the outbox."""

import asyncio
import contextlib
import json
import logging
import time
from concurrent.futures import Executor

from ..config import Config
from ..errors import ConfigError
from .complaints import Complaints
from .intake import Intake
from .journal import Journal, StorageError
from .mqtt import BrokerError, Link, connect

log = logging.getLogger(__name__)
_FIRST_DELAY, _LONGEST_DELAY = 0.1, 5.0
_SHORT_LIFE = 15.0  # Seconds. Two daemons that share a client id throw each other off about this often, or more.


def _status(state: str) -> bytes:
    return json.dumps({"schema": 1, "status": state}).encode()


class Session:
    def __init__(self, config: Config, journal: Journal, disk: Executor, intake: Intake) -> None:
        self._settings, self._journal, self._disk, self._intake = config.mqtt, journal, disk, intake
        self._topics = list(
            dict.fromkeys(topic for stream in config.streams.values() for topic in stream.subscriptions)
        )
        self._complain = Complaints(log)
        self._posted = asyncio.Event()
        self._leaving = False
        self._sent_through = 0
        self.subscribed = False
        self.connections = self.published = 0

    def wake(self) -> None:
        self._posted.set()

    def leave(self) -> None:
        """Make `run` send what is waiting, say that we are offline, and return."""
        self._leaving = True
        self._posted.set()

    async def run(self) -> None:
        delay, dropped = _FIRST_DELAY, False
        while not self._leaving:
            began, connected = time.monotonic(), False
            try:
                async with connect(self._settings, self._intake.receive, durable=True, will=_status("offline")) as link:
                    connected = True
                    if dropped:
                        self._complain("taken", self._takeover(), logging.WARNING)
                    await self._serve(link)
                    return
            except (BrokerError, ConfigError) as error:
                where = f"the broker at {self._settings.address}: " if connected else ""
                self._complain(str(error), f"{where}{error}; trying again", logging.ERROR)
            finally:
                self.subscribed = False
                self._intake.detach()
            dropped = connected
            lasted = connected and time.monotonic() - began > _SHORT_LIFE
            delay = _FIRST_DELAY if lasted else min(2 * delay, _LONGEST_DELAY)
            await asyncio.sleep(delay)

    def _takeover(self) -> str:
        return (
            "the broker dropped the connection, yet took a new one at once; if this repeats, the client id "
            f"{self._settings.client_id!r} is in use by another client, so set mqtt.client_id"
        )

    async def _serve(self, link: Link) -> None:
        self.connections += 1
        self._intake.attach(link)
        await link.subscribe(self._topics)
        await link.publish([(self._settings.status_topic, _status("online"))], retain=True)
        self.subscribed = True
        log.info("connected to %s as %r, and subscribed", self._settings.address, self._settings.client_id)
        while True:
            self._posted.clear()
            leaving = self._leaving
            await self._send_outbox(link)
            if leaving:
                await link.publish([(self._settings.status_topic, _status("offline"))], retain=True)
                return
            await link.wait_for(self._posted)

    async def _send_outbox(self, link: Link) -> None:
        loop = asyncio.get_running_loop()
        with contextlib.suppress(
            StorageError
        ):  # The intake and the lanes report it, and the next post comes back here.
            while rows := await loop.run_in_executor(self._disk, self._journal.unsent, self._sent_through):
                await link.publish((topic, payload) for _, topic, payload in rows)
                self._sent_through = rows[-1][0]
                self.published += len(rows)
