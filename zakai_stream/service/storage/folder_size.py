"""The size of the state directory. A large fleet has so many files that a scrape cannot wait for them to be counted."""

import contextlib
import math
import os
import threading
import time
from pathlib import Path

_PATIENCE = 0.2  # Seconds.
_SHARE = 0.005  # Of a core, at most.


def _size(folder: str | Path) -> int:
    size = 0
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            with contextlib.suppress(OSError):
                size += _size(entry.path) if entry.is_dir(follow_symlinks=False) else entry.stat().st_size
    return size


class FolderSize:
    def __init__(self, folder: Path) -> None:
        self._folder, self._due = folder, 0.0
        self._bytes: int | None = None

    def _count(self) -> None:
        began = time.thread_time()
        self._bytes = _size(self._folder)
        self._due = time.monotonic() + (time.thread_time() - began) / _SHARE

    def latest(self) -> int | None:
        """None until the first count has ended."""
        if time.monotonic() >= self._due:
            self._due, counter = math.inf, threading.Thread(target=self._count, name="zakai-size", daemon=True)
            counter.start()
            counter.join(_PATIENCE)
        return self._bytes
