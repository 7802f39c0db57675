"""Put the service together, and take it down in order."""

import asyncio
import contextlib
import gc
import logging
import time
from concurrent.futures import ThreadPoolExecutor

from ..compute import Compute
from ..config import Config
from ..errors import ConfigError
from ..ingest.payloads.messages import ACCEPTANCE, Message
from ..ingest.sparkplug import schema
from ..pipeline import warm_up_all
from . import systemd
from .broker.credentials import check_credentials
from .broker.intake import Intake
from .broker.session import Session
from .fleet.batches import Batches
from .fleet.registry import Parts, Registry
from .fleet.retiring import Retirer
from .fleet.saving import Saver
from .fleet.scheduler import Scheduler
from .fleet.silence import Silences
from .fleet.tasks import LocalWorker, WorkerConfig
from .fleet.workers import Pool, ProcessPool, Worker
from .history.recorder import Recorder
from .home_assistant.announcer import Announcer
from .http.metrics import Health
from .http.web import Web
from .memory import release_free_memory
from .sparkplug import Sparkplug
from .storage import requests
from .storage.checkpoints import newest_position
from .storage.journal import DeviceKey, Journal, StorageError

log = logging.getLogger(__name__)
_DRAIN_SECONDS = 5.0
_SAVING_SECONDS = 60.0  # At a stop. A device that gets no checkpoint by then goes on from its journal.
# Between garbage collections. At Python's 700, a fleet's passing estimates grow old, and set off full collections.
_YOUNG_OBJECTS = 50_000
_PRUNING_SECONDS = 10.0


def check_servable(config: Config) -> None:
    """What a daemon needs of a configuration that `replay` does not."""
    for stream in config.streams.values():
        if not all(stream.channel_topics):
            raise ConfigError(f'{config.source}: streams.{stream.name}.topic: is missing; add topic = "sensors/a"')
    try:
        check_credentials(config.mqtt)
        if any(stream.sparkplug for stream in config.streams.values()):
            schema.classes()
    except ConfigError as error:
        raise ConfigError(f"{config.source}: {error}") from None


class Daemon:
    def __init__(self, config: Config) -> None:
        check_servable(config)
        self.config = config
        self.left_running = (
            False  # After `run`: a thread is still compiling, or in a long unit, whose work is not needed.
        )
        with contextlib.ExitStack() as stack:
            self.journal = stack.enter_context(contextlib.closing(Journal(config.state_directory)))
            self._disk = stack.enter_context(ThreadPoolExecutor(2, thread_name_prefix="zakai-disk"))
            self._history = stack.enter_context(contextlib.closing(Recorder(config.state_directory, config.history)))
            self._saver = Saver(self.journal, self._history, lambda: self._scheduler.patience())
            stack.callback(self._saver.close)
            setting = WorkerConfig.of(config.streams, config.mqtt)
            self._compute = stack.enter_context(contextlib.closing(Compute.of(config)))
            home = LocalWorker(setting, self._compute)
            self._batches = Batches(self.journal, home, self._saver, self._history)
            self._scheduler = Scheduler(config, home, self._batches)
            self.registry = Registry(config, self.journal, home, self._batches)
            self.devices = self.registry.devices
            self._announcer = Announcer(config, self.journal, self._disk, self.devices)
            self._sparkplug = Sparkplug(config, self.journal)
            self.intake = Intake(
                self.journal, self._disk, self._route, self._written, self._scheduler.patience, self._sparkplug.memos
            )
            self.session = Session(config, self.journal, self._disk, self.intake)
            self._retirer = Retirer(
                config.state_directory, self.journal, self.registry, self._scheduler, self.intake, self._saver
            )
            self.web = stack.enter_context(contextlib.closing(Web(config, self.registry, self._history, self.health)))
            self._pool = stack.enter_context(contextlib.closing(self._find_pool(setting)))
            self._resources = stack.pop_all()

    def _find_pool(self, setting: WorkerConfig) -> Pool:
        if self._compute.cluster is None:
            return ProcessPool(setting, self.config.workers, self.config.threads)
        from .fleet.dask_workers import DaskPool

        return DaskPool(self._compute.cluster, setting)

    def health(self) -> Health:
        session, intake = self.session, self.intake
        return Health(
            connected=session.subscribed,
            connections=session.connections,
            received=intake.received,
            published=session.sender.published,
            unpublished=session.sender.refused,
            sessions_lost=session.subscriptions.sessions_lost,
            refused_topics=session.subscriptions.refused,
            journal_failing=intake.failing,
            history_fault=self._history.fault,
            workers=self._scheduler.workers,
            journal=self.journal,
        )

    def _route(self, message: Message) -> Parts:
        self._announcer.hear(message)
        parts = self.registry.route(message)
        for report in self._sparkplug.reports(message):
            parts += self.registry.route(report)
        return parts

    def _written(self, key: DeviceKey, count: int) -> None:
        for device in self.registry.readers_of(key):
            if device.journalled <= device.taken:
                device.waiting_since = time.time()
            device.journalled += count
            self._scheduler.wake(device)

    async def _accept(self, key: DeviceKey) -> bool:
        """It goes in the journal, so that a recovery comes to the same estimates."""
        if key not in self.devices:
            return False
        self.intake.note(key, Message(ACCEPTANCE, b"", time.time()))
        await self.intake.written()
        log.info("stream %r, device %r: a new normal is accepted", *key)
        return True

    def _prepare(self) -> list[Worker]:
        """Compile, recover every device, and start any workers."""
        warm_up_all(self.config.streams.values())
        gc.collect()
        gc.freeze()  # Numba's own objects are many, and would lengthen every later collection.
        gc.set_threshold(_YOUNG_OBJECTS)
        self.registry.recover()
        self.journal.advance_to(newest_position(self.config.state_directory))
        return self._pool.present()

    async def run(self, stop: asyncio.Event) -> None:
        """Serve until `stop` is set."""
        loop = asyncio.get_running_loop()
        with self._resources:
            log.info("serving http://%s/ ; compiling and recovering", self.web.address)
            stopping = asyncio.create_task(stop.wait(), name="stop")
            prepared = asyncio.ensure_future(asyncio.to_thread(self._prepare))
            await asyncio.wait([stopping, prepared], return_when=asyncio.FIRST_COMPLETED)
            if not prepared.done():  # As after a crash, the next start does it all again.
                self.left_running = prepared.cancel()
                log.info("stopped")
                return
            self._scheduler.seat(prepared.result())
            self._batches.posted = lambda: loop.call_soon_threadsafe(self.session.wake)
            for key in self.devices:
                self._written(key, 0)
            intake = asyncio.create_task(self.intake.run(), name="intake")
            session = asyncio.create_task(self.session.run(), name="session")
            others = [stopping, asyncio.create_task(self._pulse(), name="pulse")]
            others.append(asyncio.create_task(self._scheduler.follow(self._pool), name="workers"))
            others.append(asyncio.create_task(self._prune_shared_inputs(), name="prune"))
            others.append(asyncio.create_task(self._sparkplug.run(self.session, self.intake.deliver), name="sparkplug"))
            others.append(asyncio.create_task(self._announcer.run(self.session), name="home assistant"))
            accepting = requests.serve(self.config.state_directory, requests.ACCEPT, self._accept)
            others.append(asyncio.create_task(accepting, name="accept"))
            silences = Silences(self.registry, self._scheduler, self.intake, self.session)
            others.append(asyncio.create_task(silences.run(self.config.streams.values()), name="silence"))
            others.append(asyncio.create_task(self._retirer.run(), name="retire"))
            try:
                done, _ = await asyncio.wait([intake, session, *others], return_when=asyncio.FIRST_COMPLETED)
                for task in done:
                    task.result()
            finally:
                systemd.notify("STOPPING=1")
                others.pop().cancel()
                others.pop().cancel()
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

    async def _prune_shared_inputs(self) -> None:
        while True:
            for key, through in self.registry.spent_inputs().items():
                with contextlib.suppress(StorageError):  # The intake reports a failing disk.
                    await asyncio.get_running_loop().run_in_executor(
                        self._disk, self.journal.prune_shared, key, through
                    )
            await asyncio.sleep(_PRUNING_SECONDS)

    async def _shut_down(self, intake: asyncio.Task[None], session: asyncio.Task[None]) -> None:
        self.intake.stop()
        await asyncio.wait([intake])
        await self._scheduler.settle(_DRAIN_SECONDS)
        self._saver.finish_by(time.monotonic() + _SAVING_SECONDS)
        for device in self.devices.values():
            self._scheduler.close(device)
        await self._scheduler.settle(_SAVING_SECONDS)
        self.left_running = not await self._scheduler.stop()
        await asyncio.to_thread(self._saver.flush)
        self.session.leave()
        await asyncio.wait([session], timeout=_DRAIN_SECONDS if self.session.subscribed else 0)
        session.cancel()
        await asyncio.wait([session])
