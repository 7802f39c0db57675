"""Where an engine may run its work."""

from typing import TYPE_CHECKING, NamedTuple

from .config import Config
from .errors import ConfigError

if TYPE_CHECKING:
    from .cluster import Cluster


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

    def close(self) -> None:
        if self.cluster is not None:
            self.cluster.close()


ONE_THREAD = Compute()
