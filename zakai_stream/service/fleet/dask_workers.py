"""Whole devices on the workers of a Dask cluster, in one actor for each worker."""

import logging
import threading
from asyncio import CancelledError
from typing import Any

from ...cluster import Cluster, Remote, live_workers
from ...errors import ZakaiError
from ..complaints import Complaints
from .tasks import Failure, Result, Task, WorkerConfig
from .workers import Worker, WorkerLost, make_server

log = logging.getLogger(__name__)


class _DaskWorker:
    def __init__(self, client: Any, address: str, config: WorkerConfig) -> None:
        self.remote, self.lost, self._lock = Remote(client, address, make_server, config), False, threading.Lock()

    def serve(self, tasks: list[Task]) -> list[Result | Failure]:
        with self._lock:
            if self.lost:
                raise WorkerLost(self.remote.address)
            try:
                return list(self.remote.call(tasks)())
            except (Exception, CancelledError) as error:  # A device's own errors come back as failures.
                self.lost = True
                raise WorkerLost(f"{self.remote.address} ({str(error)[:100]})") from None


class DaskPool:
    def __init__(self, cluster: Cluster, config: WorkerConfig) -> None:
        self._cluster, self._config, self._complain = cluster, config, Complaints(log)
        self._workers: dict[str, _DaskWorker] = {}

    def present(self) -> list[Worker]:
        try:
            client = self._cluster.client()
            kept = {at: item for at, item in self._workers.items() if item.remote.client is client and not item.lost}
            self._workers = {at: kept.get(at) or _DaskWorker(client, at, self._config) for at in live_workers(client)}
        except (Exception, CancelledError) as error:
            reason = error if isinstance(error, ZakaiError) else f"lost the Dask scheduler ({str(error)[:100]})"
            self._complain("scheduler", f"{reason}; trying again", logging.ERROR)
            self._workers = {}
        for address, worker in self._workers.items():
            if worker.remote.status in ("error", "cancelled", "lost"):
                worker.lost = True
                hint = "it needs the same version of this package"
                self._complain(address, f"the Dask worker {address} cannot take devices; {hint}", logging.ERROR)
        return [worker for worker in self._workers.values() if worker.remote.status == "finished"]

    def close(self) -> None:
        self._workers = {}
