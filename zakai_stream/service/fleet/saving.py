"""Write checkpoints on a thread of their own, so that no filter waits for the disk."""

import logging
import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from ..storage.journal import Journal, LaneKey, StorageError
from .device import Lane

_MOST_BYTES, _MOST_WAITING = 2**26, 256  # Past either, lanes put their checkpoints off.


class Saver:
    def __init__(self, journal: Journal) -> None:
        self._journal, self._lock = journal, threading.Lock()
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="zakai-save")
        self._waiting: dict[Lane, tuple[int, bytes]] = {}
        self._writing: dict[Lane, tuple[int, bytes]] = {}
        self._bytes = 0
        self.deadline = math.inf  # On the monotonic clock. After it, no more are written.

    @property
    def has_room(self) -> bool:
        return self._bytes < _MOST_BYTES and len(self._waiting) < _MOST_WAITING

    def holds(self, lane: Lane) -> bool:
        with self._lock:
            return lane in self._waiting or lane in self._writing

    def add(self, lane: Lane, snapshot: bytes) -> None:
        """Its estimates so far must have been posted."""
        if lane.position == lane.saved_position:
            return
        with self._lock:
            if not self._waiting:
                self._thread.submit(self._write_all)
            self._bytes += len(snapshot) - len(self._waiting.get(lane, (0, b""))[1])
            self._waiting[lane], lane.saved_position = (lane.position, snapshot), lane.position

    def _write_all(self) -> None:
        with self._lock:
            group = self._writing = self._waiting
            self._waiting = {}
        needless: dict[LaneKey, int] = {}
        try:
            self._journal.sync()  # A checkpoint must not outlive the estimates that led up to it.
            for lane, (position, snapshot) in group.items():
                if time.monotonic() > self.deadline:
                    break
                try:
                    needless[lane.key] = lane.checkpoints.write(position, snapshot)
                    lane.needed_after = max(lane.needed_after, needless[lane.key])
                except StorageError as error:
                    _failed(lane, error)
            self._journal.prune(needless)
        except StorageError as error:
            for lane in group:
                _failed(lane, error)
        finally:
            with self._lock:
                self._writing = {}
                self._bytes -= sum(len(snapshot) for _, snapshot in group.values())

    def flush(self) -> None:
        self._thread.submit(int).result()

    def close(self) -> None:
        self._thread.shutdown()


def _failed(lane: Lane, error: StorageError) -> None:
    lane.saved_position = 0
    lane.tallies["checkpoint_failures",] += 1
    lane.complain("checkpoint", f"{error}; the journal is kept instead", logging.ERROR)
