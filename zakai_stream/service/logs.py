"""Write the daemon's log on a thread of its own, so that a reader that has stopped cannot stop the daemon."""

import contextlib
import logging
import queue
import threading
from collections.abc import Iterator

_MOST_WAITING = 1000  # Lines. Later ones are lost.
_LAST_WORDS = 1.0  # Seconds.


class _Queued(logging.Handler):
    def __init__(self, handlers: list[logging.Handler]) -> None:
        super().__init__()
        self._handlers, self._records = handlers, queue.SimpleQueue[logging.LogRecord | None]()
        self.writer = threading.Thread(target=self._write, name="zakai-log", daemon=True)
        self.writer.start()

    def emit(self, record: logging.LogRecord) -> None:
        if self._records.qsize() < _MOST_WAITING:
            self._records.put(record)

    def _write(self) -> None:
        while (record := self._records.get()) is not None:
            for handler in self._handlers:
                handler.emit(record)

    def finish(self) -> None:
        self._records.put(None)
        self.writer.join(_LAST_WORDS)


@contextlib.contextmanager
def logging_aside(log: logging.Logger) -> Iterator[threading.Thread]:
    """Gives the thread. If that is still alive afterwards, it is stuck."""
    usual, queued = log.handlers, _Queued(log.handlers)
    log.handlers = [queued]
    try:
        yield queued.writer
    finally:
        queued.finish()
        log.handlers = usual
