"""Worker processes that hold whole devices, and that the daemon starts itself. Each has a private socket pair."""

import contextlib
import logging
import signal
import socket
import struct
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, Protocol

from ...compute import Compute
from ...kernels.runtime.ahead import child_environment
from ...pipeline import warm_up_all
from .tasks import Failure, LocalWorker, Result, Task, WorkerConfig

log = logging.getLogger(__name__)
_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 60.0  # Seconds before trying again to start a worker that would not.
_HUNG_SECONDS = 10  # With no sign of work from a worker that has been given some.
_STARTING_SECONDS = 120  # It may have to wait for another process's compile.


class WorkerLost(Exception):
    """A worker has gone, and the filters that it held."""


class Worker(Protocol):
    def serve(self, tasks: list[Task]) -> list[Result | Failure]: ...


class Pool(Protocol):
    def present(self) -> list[Worker]:
        """Those that are ready now. This may block, and is called again every second or so."""

    def close(self) -> None: ...


class _Process:
    def __init__(self, config: WorkerConfig, threads: int) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            command = [sys.executable, "-P", "-m", __name__, str(theirs.fileno())]
            env, nothing = child_environment(), subprocess.DEVNULL
            self.process = subprocess.Popen(command, env=env, pass_fds=[theirs.fileno()], stdin=nothing, stdout=nothing)
        self._socket, self._pipe = ours, Connection(ours.dup().detach())
        self._lock, self.ready, self._greeting = threading.Lock(), False, (config, threads)

    def _ask(self, question: object, patience: int) -> Any:
        """`BlockingIOError` after so many seconds in which it neither reads nor writes."""
        for option in (socket.SO_RCVTIMEO, socket.SO_SNDTIMEO):
            self._socket.setsockopt(socket.SOL_SOCKET, option, struct.pack("ll", patience, 0))
        self._pipe.send(question)
        while (answer := self._pipe.recv()) is None:
            pass
        return answer

    def wait(self) -> None:
        """Until it has compiled what it needs."""
        with contextlib.suppress(OSError, EOFError):
            self.ready = self._ask(self._greeting, _STARTING_SECONDS)

    def serve(self, tasks: list[Task]) -> list[Result | Failure]:
        with self._lock:
            try:
                return list(self._ask(tasks, _HUNG_SECONDS))
            except (OSError, EOFError) as error:
                self.ready = False
                self.process.kill()
                hung = f", which did nothing for {_HUNG_SECONDS} s" * isinstance(error, BlockingIOError)
                raise WorkerLost(f"process {self.process.pid}{hung}") from None

    def close(self) -> None:
        self.process.kill()
        self.process.wait()


class ProcessPool:
    """So many workers. One that dies or hangs is replaced."""

    def __init__(self, config: WorkerConfig, count: int, threads: int) -> None:
        self._config, self._count, self._threads = config, count, max(threads // max(count, 1), 1)
        self._workers: list[_Process] = []
        self._lock, self._closed = threading.Lock(), False
        self._pause, self._next_try = _FIRST_PAUSE, 0.0

    def _start(self) -> list[_Process]:
        with self._lock, contextlib.suppress(OSError):
            while not self._closed and len(self._workers) < self._count:
                self._workers.append(_Process(self._config, self._threads))
        return [worker for worker in self._workers if not worker.ready]

    def present(self) -> list[Worker]:
        for worker in [item for item in self._workers if not item.ready or item.process.poll() is not None]:
            worker.close()
            self._workers.remove(worker)
        if len(self._workers) < self._count and time.monotonic() > self._next_try:
            for worker in self._start():
                worker.wait()
            if sum(worker.ready for worker in self._workers) == self._count or self._closed:
                self._pause = _FIRST_PAUSE
            else:
                log.error("a worker process would not start; trying again in %g s", self._pause)
                self._next_try, self._pause = time.monotonic() + self._pause, min(2 * self._pause, _LONGEST_PAUSE)
        return [worker for worker in self._workers if worker.ready]

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for worker in list(self._workers):
            worker.close()


def make_server(config: WorkerConfig, threads: int) -> Callable[[list[Task]], list[Result | Failure]]:
    """In a worker."""
    warm_up_all(config.streams.values())
    return LocalWorker(config, Compute(threads)).serve


class _Answers:
    """While a worker is on a question, it sends None each second in which its other threads have run."""

    def __init__(self, pipe: Connection) -> None:
        self._pipe, self._lock, self._working = pipe, threading.Lock(), False
        threading.Thread(target=self._show_progress, daemon=True).start()

    def _show_progress(self) -> None:
        used = 0.0
        while True:
            time.sleep(1.0)
            before, used = used, time.process_time() - time.thread_time()
            with self._lock, contextlib.suppress(OSError):
                if self._working and used > before + 1e-3:
                    self._pipe.send(None)

    def give(self, work: Callable[[Any], object]) -> None:
        question, self._working = self._pipe.recv(), True
        answer = work(question)
        with self._lock:
            self._working = False
            self._pipe.send(answer)


def _work(pipe: Connection) -> None:
    """Until the daemon goes. Signals are the daemon's to heed, since it has to fetch the filters first."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    with contextlib.suppress(OSError, EOFError):
        serve = make_server(*pipe.recv())
        pipe.send(True)
        answers = _Answers(pipe)
        while True:
            answers.give(serve)


if __name__ == "__main__":
    _work(Connection(int(sys.argv[1])))
