"""A Dask cluster, and objects that stay on its workers between calls."""

import operator
import threading
from asyncio import CancelledError
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from distributed import Client, KilledWorker, get_worker

from .errors import ZakaiError

_CONNECT_SECONDS = 15.0
PATIENCE = 2.0  # Seconds between checks that a silent worker is still there.
_HUNG_CHECKS = 6  # In a row, with no heartbeat between them.
_hung: dict[str, float] = {}  # By worker that was found so: its last heartbeat.
Server = Callable[..., Any]


class _Lost(Exception):
    """A worker, or the actor on it, has gone."""


def _heartbeats(client: Any) -> dict[str, float]:
    return {at: worker["last_seen"] for at, worker in client.scheduler_info(n_workers=-1)["workers"].items()}


def live_workers(client: Any) -> list[str]:
    """The scheduler lists one that has hung for five minutes more."""
    return sorted(at for at, beat in _heartbeats(client).items() if _hung.get(at) != beat)


def is_loss(error: BaseException) -> bool:
    """Dask reports a vanished actor in several ways, some of them plain errors that only their text tells apart."""
    return isinstance(error, _Lost | OSError | KilledWorker | CancelledError) or "actor" in str(error).lower()


class Actor:
    """The worker's side. Counting the calls exposes one that Dask has quietly made anew."""

    def __init__(self, make: Callable[..., Server], *arguments: Any) -> None:
        self._server, self._calls = make(*arguments, get_worker().state.nthreads), 0

    def serve(self, call: int, *arguments: Any) -> list[Any]:
        if call != self._calls:
            return []
        self._calls += 1
        return [self._server(*arguments)]


class Remote:
    """A function on one worker, which lives as long as this does. It is `make(*arguments, threads)`."""

    def __init__(self, client: Any, address: str, make: Callable[..., Server], *arguments: Any) -> None:
        self.client, self.address, self._calls = client, address, 0
        self._made = client.submit(Actor, make, *arguments, actor=True, workers=[address], pure=False)
        self._actor: Any = None

    @property
    def status(self) -> str:
        """Of its making, as a Dask future has it."""
        return str(self._made.status)

    def _wait_for(self, future: Any) -> Any:
        """For as long as the worker is there and its heartbeats go on."""
        beats: deque[float | None] = deque(maxlen=_HUNG_CHECKS)
        while True:
            try:
                return future.result(timeout=PATIENCE)
            except TimeoutError:
                beats.append(beat := _heartbeats(self.client).get(self.address))
            if beat is not None and beats.count(beat) == _HUNG_CHECKS:
                _hung[self.address] = beat
            if beat is None or _hung.get(self.address) == beat:
                raise _Lost(self.address if beat is None else f"{self.address} has hung")

    def call(self, *arguments: Any) -> Callable[[], Any]:
        """Start a call, and return what waits for its answer."""
        with self.client.as_current():  # An actor talks through whichever client is current when it is first used.
            self._actor = self._actor or self._wait_for(self._made)
            future = self._actor.serve(self._calls, *arguments)
        self._calls += 1

        def answer() -> Any:
            if not (found := self._wait_for(future)):
                raise _Lost(f"the actor on {self.address} was restarted")
            return found[0]

        return answer


class Cluster:
    def __init__(self, address: str) -> None:
        self._address, self._lock = address, threading.Lock()
        self._client = self._connect()

    def _connect(self) -> Any:
        try:
            return Client(self._address, timeout=_CONNECT_SECONDS, direct_to_workers=True, set_as_default=False)
        except (OSError, ValueError) as error:
            problem = f"cannot reach the Dask scheduler at {self._address}: {error}"
            raise ZakaiError(f"compute.scheduler: {problem}") from None

    def client(self) -> Any:
        """One that works. A client that has been without its scheduler for long closes for good."""
        with self._lock:
            if self._client.status != "running":
                self._client.close()
                self._client = self._connect()
            return self._client

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        client = self.client()
        sent = client.submit(operator.getitem, (function,), 0, pure=False)
        return (future.result() for future in [client.submit(operator.call, sent, item, pure=False) for item in items])

    def close(self) -> None:
        self._client.close()
