"""Decide which lanes take a turn next, and where. All of this runs on the event loop.

Lanes whose estimates are cheap go many to a turn, on one thread: more threads would only fight over Python's lock.
Each of the others has a thread to itself. With workers, every device belongs to one of them, and moves when another
has fewer. While there are none, the daemon does the work.
"""

import asyncio
import logging
import time
from collections import Counter, deque
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from ...config import Config, Stream
from ...estimator.engines import spans_cluster
from ..storage.journal import StorageError
from .batches import Errand, Turns
from .device import Lane
from .tasks import Failure, Runners
from .workers import Host, HostLost, Hosts

log = logging.getLogger(__name__)
_TURN_SECONDS, _WORKER_SECONDS = 0.05, 0.2  # Then other lanes get the thread, or the worker.
_STUCK_SECONDS, _LAST_MOMENT = 2.0, 0.5  # At a stop.
_CHEAP = 0.002  # Seconds an estimate.
_MOST_LANES = 256  # In a turn.
_LARGE_FLEET, _GATHER, _LONGEST_GATHER = 500, 2e-5, 0.04  # Lanes; seconds for each of them; and seconds.
_GATHERS_A_TURN = 4


def is_split(config: Config, stream: Stream) -> bool:
    """Whether a stream's work is shared out among a cluster's workers. Its devices then stay here."""
    return config.scheduler is not None and spans_cluster(stream)


@dataclass(eq=False)
class _Queue:
    host: Host
    threads: int
    seconds: float
    most: int  # Lanes in a turn.
    lanes: deque[Lane] = field(default_factory=deque)
    running: int = 0
    last_turn: float = 0.0

    def __post_init__(self) -> None:
        self.pool = ThreadPoolExecutor(self.threads, thread_name_prefix="zakai-lane")

    def next_lanes(self) -> list[Lane]:
        """As many as can each make an estimate, in a quarter of a turn."""
        lanes = [self.lanes.popleft()]
        left = self.seconds / 4 - lanes[0].fleet.pace
        while self.lanes and len(lanes) < self.most and (left := left - self.lanes[0].fleet.pace) > 0:
            lanes.append(self.lanes.popleft())
        return lanes


class Dispatcher:
    def __init__(self, config: Config, home: Runners, turns: Turns) -> None:
        self._home, self._turns = home, turns
        self._split = {name for name, stream in config.streams.items() if is_split(config, stream)}
        self._cheap = _Queue(home, 1, _TURN_SECONDS, _MOST_LANES)
        # More threads than cores, so that lanes with long units cannot keep the others waiting.
        self._dear = _Queue(home, config.threads + 2, _TURN_SECONDS, 1)
        self._workers: dict[Host, _Queue] = {}
        self._places: dict[Lane, Host | None] = {}  # Where each belongs, if that is on a worker.
        self._loads: Counter[Host | None] = Counter()
        self._tasks: set[asyncio.Task[None]] = set()
        self._pauses: dict[Lane, float] = {}  # Of failing lanes: the last, in seconds.
        self._resting: set[Lane] = set()  # Until their pause is over.
        self.busy: set[Lane] = set()  # Queued, or taking a turn.
        self._closing: set[Lane] = set()
        self._stopped = False
        self._last_ended = 0.0  # A turn.

    def _place(self, lane: Lane) -> Host:
        place = self._places.get(lane)
        if self._workers and lane.stream.name not in self._split:
            emptiest = min(self._workers, key=self._loads.__getitem__)
            if place not in self._workers or self._loads[place] > self._loads[emptiest] + 1:
                place = emptiest
        else:
            place = None
        self._assign(lane, place)
        return place or self._home

    def _assign(self, lane: Lane, place: Host | None) -> None:
        if lane in self._places:
            self._loads[self._places[lane]] -= 1
        self._places[lane] = place
        self._loads[place] += 1

    @property
    def workers(self) -> int:
        return len(self._workers)

    def patience(self) -> float:
        """Seconds that messages may be left to gather. In a large fleet that saves more than the wait is worth."""
        return min(_GATHER * len(self._places), _LONGEST_GATHER) if len(self._places) >= _LARGE_FLEET else 0.0

    def close(self, lane: Lane) -> None:
        """It is to read no more messages. If it has finished those in hand, it comes off its host with a checkpoint."""
        self._closing.add(lane)
        self.wake(lane)

    def release(self, lane: Lane) -> None:
        self._assign(lane, None)
        del self._places[lane]
        self._pauses.pop(lane, None)

    def wake(self, lane: Lane) -> None:
        """Queue it, if it has anything to do."""
        if self._stopped or lane in self.busy or lane in self._resting:
            return
        if lane.host is not None and lane.host is not self._home and lane.host not in self._workers:
            lane.abandon()
        place, recovered = self._place(lane), lane.host is not None or lane.parcel is not None
        if lane in self._closing:
            unsaved = lane.host is not self._home or lane.position != lane.saved_position
            needed = lane.host is not None and lane.finished and unsaved
        else:
            due = lane.behind or lane.host is not place or lane.until is not None
            needed = bool(lane.unposted) or (due and not lane.ended)
        if not needed:
            return
        host = (lane.host or place) if recovered else self._home
        cheap = lane.fleet.pace < _CHEAP and lane.stream.name not in self._split
        queue = self._workers.get(host) or (self._cheap if cheap else self._dear)
        self.busy.add(lane)
        queue.lanes.append(lane)
        if queue.running < queue.threads:
            queue.running += 1
            self._tasks.add(task := asyncio.create_task(self._drive(queue), name="lanes"))
            task.add_done_callback(self._tasks.discard)

    async def _drive(self, queue: _Queue) -> None:
        try:
            while queue.lanes:
                if queue is self._cheap:  # A large fleet's lanes gather, and then one turn is long enough for them all.
                    gather = _GATHERS_A_TURN * self.patience()
                    queue.seconds = _TURN_SECONDS + gather
                    if (pause := queue.last_turn + gather - time.monotonic()) > 0:
                        await asyncio.sleep(pause)
                        queue.last_turn = 0.0
                        continue
                lanes = queue.next_lanes()
                queue.last_turn = 0.0 if queue.lanes else time.monotonic()
                await self._take_turn(queue, lanes)
        finally:
            queue.running -= 1

    async def _take_turn(self, queue: _Queue, lanes: list[Lane]) -> None:
        host, failed = queue.host, dict[Lane, Failure | StorageError]()
        errands = [Errand(lane, lane in self._closing or self._place(lane) is not host) for lane in lanes]
        try:
            if host is self._home or host in self._workers:
                loop = asyncio.get_running_loop()
                failed = await loop.run_in_executor(queue.pool, self._turns.take, host, errands, queue.seconds)
        except HostLost as error:
            if self._workers.pop(host, None):
                log.warning("lost one of the workers, %s; its devices go on elsewhere, from their checkpoints", error)
        except Exception as error:
            failed = dict.fromkeys(lanes, Failure.of(error))
        self.busy.difference_update(lanes)
        self._last_ended = time.monotonic()
        for lane in lanes:
            if lane in failed:
                self._fail(lane, failed[lane])
            else:
                lane.failing = lane.failing and lane.behind
                self._pauses.pop(lane, None)
                self.wake(lane)

    def _fail(self, lane: Lane, error: Failure | StorageError) -> None:
        lane.failing = True
        lane.tallies["failures",] += 1
        if isinstance(error, Failure):
            lane.abandon()
        pause = min(2 * self._pauses.get(lane, 0.5), 300.0 if isinstance(error, Failure) else 10.0)
        reason, trace = error if isinstance(error, Failure) else (error, "")
        log.error("%s failed, and its data is kept: %s; again in %g s%s", lane.title, reason, pause, trace)
        self._pauses[lane] = pause
        self._resting.add(lane)
        asyncio.get_running_loop().call_later(pause, self._retry, lane)

    def _retry(self, lane: Lane) -> None:
        self._resting.discard(lane)
        if lane in self._places:
            self.wake(lane)

    def seat(self, present: list[Host]) -> None:
        """These are the workers now."""
        if set(present) != set(self._workers):
            if lost := len(set(self._workers) - set(present)):
                log.warning("lost %d of the workers; their devices go on elsewhere, from their checkpoints", lost)
            log.info("workers: %d", len(present))
            # Two threads each, so that the daemon's part of one turn overlaps the worker's part of the next.
            self._workers = {
                host: self._workers.get(host) or _Queue(host, 2, _WORKER_SECONDS, _MOST_LANES) for host in present
            }
            for lane in list(self._places):
                self.wake(lane)

    async def follow(self, hosts: Hosts) -> None:
        while True:
            await asyncio.sleep(1.0)
            self.seat(await asyncio.to_thread(hosts.present))

    async def settle(self, seconds: float) -> None:
        """Wait until no lane is busy, or so long; or until it seems that no turn will end, as during a compile."""
        began = time.monotonic()
        while self.busy and time.monotonic() < min(began + seconds, max(began, self._last_ended) + _STUCK_SECONDS):
            await asyncio.sleep(0.01)

    async def stop(self) -> bool:
        """Begin no more turns, and give those that have begun a moment to end. False if one has not."""
        self._stopped = True
        for queue in (self._cheap, self._dear, *self._workers.values()):
            queue.lanes.clear()
        return not self._tasks or not (await asyncio.wait(self._tasks, timeout=_LAST_MOMENT))[1]
