"""Whole devices on the workers of a Dask cluster, in one actor for each worker."""

import logging
import threading
from asyncio import CancelledError
from typing import Any

from ...cluster import Cluster, Remote, live_workers
from ...errors import ZakaiError
from ..complaints import Complaints
from .tasks import Failure, Order, Setting, Turn
from .workers import Host, HostLost, make_server

log = logging.getLogger(__name__)


class _Worker:
    def __init__(self, client: Any, address: str, setting: Setting) -> None:
        self.remote, self.lost, self._lock = Remote(client, address, make_server, setting), False, threading.Lock()

    def serve(self, orders: list[Order]) -> list[Turn | Failure]:
        with self._lock:
            if self.lost:
                raise HostLost(self.remote.address)
            try:
                return list(self.remote.call(orders)())
            except (Exception, CancelledError) as error:  # A device's own errors come back as failures.
                self.lost = True
                raise HostLost(f"{self.remote.address} ({str(error)[:100]})") from None


class DaskHosts:
    def __init__(self, cluster: Cluster, setting: Setting) -> None:
        self._cluster, self._setting, self._complain = cluster, setting, Complaints(log)
        self._workers: dict[str, _Worker] = {}

    def present(self) -> list[Host]:
        try:
            client = self._cluster.client()
            kept = {at: item for at, item in self._workers.items() if item.remote.client is client and not item.lost}
            self._workers = {at: kept.get(at) or _Worker(client, at, self._setting) for at in live_workers(client)}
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
