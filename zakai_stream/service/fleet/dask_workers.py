"""Whole devices on the workers of a Dask cluster, in one actor for each worker."""

import logging
import threading
from asyncio import CancelledError
from typing import Any

from distributed import get_worker

from ...errors import ZakaiError
from ...estimator.engines.particles.bank.cluster import Cluster, live_workers, result_from
from ..complaints import Complaints
from .tasks import Failure, Order, Setting, Turn
from .workers import Host, HostLost, make_runners

log = logging.getLogger(__name__)


class Shelter:
    """The actor. `calls` exposes one that Dask has quietly made anew."""

    def __init__(self, setting: Setting) -> None:
        self.runners, self.calls = make_runners(setting, get_worker().state.nthreads), 0

    def serve(self, call: int, orders: list[Order]) -> list[Turn | Failure] | None:
        if call != self.calls:
            return None
        self.calls += 1
        return self.runners.serve(orders)


class _Worker:
    def __init__(self, client: Any, address: str, setting: Setting) -> None:
        self.client, self._address, self._lock = client, address, threading.Lock()
        self.future = client.submit(Shelter, setting, actor=True, workers=[address], pure=False)  # It lives with this.
        self._actor, self._calls, self.lost = None, 0, False

    def serve(self, orders: list[Order]) -> list[Turn | Failure]:
        try:
            with self._lock, self.client.as_current():
                actor = self._actor = self._actor or self.future.result()
                turns = None if self.lost else result_from(self.client, actor.serve(self._calls, orders), self._address)
                self._calls += 1
        except (Exception, CancelledError) as error:  # A device's own errors come back as failures.
            self.lost = True
            raise HostLost(f"{self._address} ({str(error)[:100]})") from None
        if turns is None:
            self.lost = True
            raise HostLost(self._address)
        return list(turns)


class DaskHosts:
    def __init__(self, cluster: Cluster, setting: Setting) -> None:
        self._cluster, self._setting, self._complain = cluster, setting, Complaints(log)
        self._workers: dict[str, _Worker] = {}

    def present(self) -> list[Host]:
        try:
            client = self._cluster.client()
            kept = {at: item for at, item in self._workers.items() if item.client is client and not item.lost}
            self._workers = {at: kept.get(at) or _Worker(client, at, self._setting) for at in live_workers(client)}
        except (Exception, CancelledError) as error:
            reason = error if isinstance(error, ZakaiError) else f"lost the Dask scheduler ({str(error)[:100]})"
            self._complain("scheduler", f"{reason}; trying again", logging.ERROR)
            self._workers = {}
        for address, worker in self._workers.items():
            if worker.future.status in ("error", "cancelled", "lost"):
                worker.lost = True
                hint = "it needs the same version of this package"
                self._complain(address, f"the Dask worker {address} cannot take devices; {hint}", logging.ERROR)
        return [worker for worker in self._workers.values() if worker.future.status == "finished"]

    def close(self) -> None:
        self._workers = {}
