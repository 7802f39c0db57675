"""Write checkpoints on a thread of their own, so that no filter waits for the disk."""

import logging
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from ..history.recorder import Recorder
from ..storage.journal import DeviceKey, Journal, StorageError
from .device import Device

_MOST_BYTES, _MOST_WAITING = 2**26, 256  # Past either, devices put their checkpoints off.
_GATHERS_A_GROUP = 20


class Saver:
    def __init__(self, journal: Journal, history: Recorder, patience: Callable[[], float]) -> None:
        """A large fleet's checkpoints wait for others, to share the syncs of the journal and of the history."""
        self._journal, self._history, self._lock = journal, history, threading.Lock()
        self._patience, self._hurry = patience, threading.Event()
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="zakai-save")
        self._waiting: dict[Device, tuple[int, bytes]] = {}
        self._writing: dict[Device, tuple[int, bytes]] = {}
        self._bytes = 0
        self._deadline = math.inf

    def finish_by(self, deadline: float) -> None:
        """On the monotonic clock. After it, no more are written."""
        self._deadline = deadline
        self._hurry.set()

    @property
    def has_room(self) -> bool:
        return self._bytes < _MOST_BYTES and len(self._waiting) < _MOST_WAITING

    def holds(self, device: Device) -> bool:
        with self._lock:
            return device in self._waiting or device in self._writing

    def add(self, device: Device, snapshot: bytes) -> None:
        """Its estimates so far must have been posted."""
        if device.position == device.saved_position:
            return
        with self._lock:
            if not self._waiting:
                self._thread.submit(self._write_all)
            self._bytes += len(snapshot) - len(self._waiting.get(device, (0, b""))[1])
            self._waiting[device], device.saved_position = (device.position, snapshot), device.position
            if 2 * self._bytes > _MOST_BYTES or 2 * len(self._waiting) > _MOST_WAITING:
                self._hurry.set()

    def _write_all(self) -> None:
        self._hurry.wait(0.0 if self._deadline < math.inf else _GATHERS_A_GROUP * self._patience())
        with self._lock:
            self._hurry.clear()
            group = self._writing = self._waiting
            self._waiting = {}
        needless: dict[DeviceKey, int] = {}
        try:
            self._journal.sync()  # A checkpoint must not outlive the estimates that led up to it.
            self._history.flush(device.key for device in group)
            for device, (position, snapshot) in group.items():
                if time.monotonic() > self._deadline:
                    break
                try:
                    needless[device.key] = device.checkpoints.write(position, snapshot)
                    device.needed_after = max(device.needed_after, needless[device.key])
                except StorageError as error:
                    _failed(device, error)
            self._journal.prune(needless)
        except StorageError as error:
            for device in group:
                _failed(device, error)
        finally:
            with self._lock:
                self._writing = {}
                self._bytes -= sum(len(snapshot) for _, snapshot in group.values())

    def flush(self) -> None:
        self._thread.submit(int).result()

    def close(self) -> None:
        self._thread.shutdown()


def _failed(device: Device, error: StorageError) -> None:
    device.saved_position = 0
    device.tallies["checkpoint_failures",] += 1
    device.complain("checkpoint", f"{error}; the journal is kept instead", logging.ERROR)
