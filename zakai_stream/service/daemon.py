"""Put the service together, and take it down in order."""

import asyncio
import contextlib
import functools
import logging
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from ..config import Config
from ..errors import ConfigError, ZakaiError
from ..pipeline import Compute, warm_up
from ..topics import has_wildcard, match, output_topic
from . import systemd
from .checkpoints import newest_position
from .complaints import Complaints
from .intake import Intake
from .journal import Journal, LaneKey, StorageError
from .lane import Lane
from .memory import release_free_memory
from .metrics import Health
from .mqtt import check_credentials
from .session import Session
from .web import Web

log = logging.getLogger(__name__)
_DRAIN_SECONDS = 5.0
_LONGEST_DEVICE = 256  # Characters. The name goes into labels and topics.


def check_servable(config: Config) -> None:
    """What a daemon needs of a configuration that `replay` does not."""
    for stream in config.streams.values():
        if not all(stream.channel_topics):
            raise ConfigError(f'{config.source}: streams.{stream.name}.topic: is missing; add topic = "sensors/a"')
    try:
        check_credentials(config.mqtt)
    except ConfigError as error:
        raise ConfigError(f"{config.source}: {error}") from None


class Daemon:
    def __init__(self, config: Config) -> None:
        check_servable(config)
        self.config = config
        self.lanes: dict[LaneKey, Lane] = {}
        self.refused: Counter[str] = Counter()  # Messages from devices past the limit, by stream.
        self._devices: Counter[str] = Counter()
        self._busy: dict[LaneKey, asyncio.Task[None]] = {}
        self._complain = Complaints(log)
        self._stopping = False
        self._matches = functools.lru_cache(maxsize=2**12)(self._match)
        with contextlib.ExitStack() as stack:
            self.journal = stack.enter_context(contextlib.closing(Journal(config.state_directory)))
            self._disk = stack.enter_context(ThreadPoolExecutor(2, thread_name_prefix="zakai-disk"))
            self.intake = Intake(self.journal, self._disk, self._route, self._written)
            self.session = Session(config, self.journal, self._disk, self.intake)
            self.web = stack.enter_context(contextlib.closing(Web(config, self.lanes, self.health)))
            self._compute = stack.enter_context(contextlib.closing(Compute(config)))
            # More threads than cores, so that lanes with long units cannot keep the others waiting.
            self._workers = stack.enter_context(ThreadPoolExecutor(config.threads + 2, thread_name_prefix="zakai-lane"))
            self._resources = stack.pop_all()

    def health(self) -> Health:
        session, intake = self.session, self.intake
        return Health(
            session.subscribed, session.connections, intake.received, session.published, intake.failing, self.refused,
            self.journal,
        )  # fmt: skip

    def _match(self, topic: str) -> list[LaneKey]:
        keys = []
        for stream in self.config.streams.values():
            for pattern in stream.subscriptions:
                device = match(pattern, topic)
                if device is not None and not (has_wildcard(pattern) and self._is_ours(topic)):
                    keys.append((stream.name, device))
        return list(dict.fromkeys(keys))

    def _is_ours(self, topic: str) -> bool:
        """A wide wildcard must not feed the daemon its own output."""
        prefix = self.config.mqtt.prefix
        own = (output_topic(prefix, name, "", "") for name in (*self.config.streams, "status"))
        return topic.startswith(tuple(own)) and topic.endswith(("/estimate", "/event", self.config.mqtt.client_id))

    def _route(self, topic: str) -> list[LaneKey]:
        return [key for key in self._matches(topic) if key in self.lanes or self._admit(key)]

    def _admit(self, key: LaneKey) -> bool:
        stream = self.config.streams[key[0]]
        if len(key[1]) > _LONGEST_DEVICE or self._devices[stream.name] >= stream.max_devices:
            self.refused[stream.name] += 1
            why = "its name is too long" if len(key[1]) > _LONGEST_DEVICE else "the stream is at max_devices"
            self._complain(stream.name, f"stream {stream.name!r}: ignored device {key[1][:100]!r}: {why}")
            return False
        self._devices[stream.name] += 1
        self.lanes[key] = Lane(self.config, stream, key[1], self.journal, self._compute.bank)
        return True

    def _written(self, key: LaneKey, count: int) -> None:
        lane = self.lanes[key]
        if lane.journalled <= lane.taken:
            lane.waiting_since = time.time()
        lane.journalled += count
        if key not in self._busy and not self._stopping:
            self._busy[key] = asyncio.create_task(self._drive(lane), name=f"lane {key}")

    async def _drive(self, lane: Lane) -> None:
        loop, delay = asyncio.get_running_loop(), 1.0

        def posted() -> None:
            loop.call_soon_threadsafe(self.session.wake)

        try:
            while not self._stopping:
                journalled = lane.journalled
                try:
                    more = await loop.run_in_executor(self._workers, lane.work, posted)
                except Exception as error:
                    lane.failing = True
                    lane.tallies["failures",] += 1
                    if not isinstance(error, StorageError):
                        await loop.run_in_executor(self._workers, lane.abandon)
                    trace = not isinstance(error, ZakaiError)
                    log.error(
                        "%s failed, and its data is kept: %s; again in %g s", lane.title, error, delay, exc_info=trace
                    )
                    await asyncio.sleep(delay)
                    delay = min(2 * delay, 10.0 if isinstance(error, StorageError) else 300.0)
                    continue
                lane.failing = lane.failing and more
                if not more and lane.journalled == journalled:
                    return
        finally:
            del self._busy[lane.key]

    def _prepare(self) -> None:
        """Compile, and recover every lane."""
        streams = self.config.streams
        for stream in {repr((item.models, item.estimator.scheme)): item for item in streams.values()}.values():
            warm_up(stream)
        plain = [(name, "") for name, stream in streams.items() if not all(map(has_wildcard, stream.subscriptions))]
        for key in dict.fromkeys(plain + self.journal.lanes()):
            if key[0] not in streams:
                log.warning("stream %r is no longer configured; its state stays in the state directory", key[0])
            elif self._admit(key):
                self.lanes[key].recover()
        self.journal.advance_to(newest_position(self.config.state_directory))

    async def run(self, stop: asyncio.Event) -> None:
        """Serve until `stop` is set."""
        loop = asyncio.get_running_loop()
        with self._resources:
            log.info("serving http://%s/ ; compiling and recovering", self.web.address)
            await loop.run_in_executor(self._workers, self._prepare)
            for key in self.lanes:
                self._written(key, 0)
            intake = asyncio.create_task(self.intake.run(), name="intake")
            session = asyncio.create_task(self.session.run(), name="session")
            others = [asyncio.create_task(stop.wait(), name="stop"), asyncio.create_task(self._pulse(), name="pulse")]
            try:
                done, _ = await asyncio.wait([intake, session, *others], return_when=asyncio.FIRST_COMPLETED)
                for task in done:
                    task.result()
            finally:
                systemd.notify("STOPPING=1")
                await self._shut_down(intake, session)
                for task in others:
                    task.cancel()
        log.info("stopped")

    async def _pulse(self) -> None:
        """READY does not wait for the broker: a unit that failed to start would stop trying to reach it."""
        for _ in range(30):
            if not self.session.subscribed:
                await asyncio.sleep(0.1)
        systemd.notify("READY=1")
        while True:
            self.web.beat()
            release_free_memory()
            systemd.notify("WATCHDOG=1")
            await asyncio.sleep(systemd.watchdog_interval())

    async def _shut_down(self, intake: asyncio.Task[None], session: asyncio.Task[None]) -> None:
        loop = asyncio.get_running_loop()
        self.intake.stop()
        await asyncio.wait([intake])
        if self._busy:
            await asyncio.wait(self._busy.values(), timeout=_DRAIN_SECONDS)
        self._stopping = True
        for lane in self.lanes.values():
            if lane.failing and lane.key in self._busy:
                self._busy[lane.key].cancel()
        if self._busy:
            await asyncio.wait(self._busy.values())
        sound = [lane for lane in self.lanes.values() if not lane.failing]
        await asyncio.gather(*(loop.run_in_executor(self._workers, lane.checkpoint) for lane in sound))
        self.session.leave()
        await asyncio.wait([session], timeout=_DRAIN_SECONDS if self.session.subscribed else 0)
        session.cancel()
        await asyncio.wait([session])
