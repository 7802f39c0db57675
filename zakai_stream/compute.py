"""Where an engine may run its work."""

import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from .config import Config
from .errors import ConfigError

if TYPE_CHECKING:
    from .cluster import Cluster

Item = TypeVar("Item")
Answer = TypeVar("Answer")


@functools.cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="zakai-work")


class Compute(NamedTuple):
    threads: int = 1
    cluster: "Cluster | None" = None

    @classmethod
    def of(cls, config: Config) -> "Compute":
        if config.scheduler is None:
            return cls(config.threads)
        try:
            from .cluster import Cluster
        except ModuleNotFoundError:
            raise ConfigError(f"{config.source}: compute.scheduler needs Dask; install the `dask` extra") from None
        return cls(config.threads, Cluster(config.scheduler))

    def map(self, function: Callable[[Item], Answer], items: Sequence[Item]) -> Iterator[Answer]:
        """In order, on the cluster or else on threads. For the cluster, the function is pickled and sent once."""
        if self.cluster is not None:
            return self.cluster.map(function, items)
        return _pool(self.threads).map(function, items) if self.threads > 1 else map(function, items)

    def close(self) -> None:
        if self.cluster is not None:
            self.cluster.close()


ONE_THREAD = Compute()
