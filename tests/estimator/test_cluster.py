import os
import signal

import pytest

from tests.zoo import CASES, feed
from zakai_stream import Filter, ZakaiError, parse_config
from zakai_stream.estimator import cluster
from zakai_stream.service.embedded import free_port


def local_cluster():
    from distributed import LocalCluster

    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        protocol="tcp",
        dashboard_address=None,
        scheduler_kwargs=quiet,
    )


def test_a_cluster_gives_the_same_estimates_even_when_workers_are_killed(monkeypatch):
    monkeypatch.setattr(cluster, "_ORDERS_KEPT", 20)
    case = CASES["sharp"]()
    times, values = case.data(40, 1)
    expected = case.run(times, values, stream="quantiles = [0.5]")
    with local_cluster() as workers:
        text = f'[compute]\nscheduler = "{workers.scheduler_address}"\n' + case.text(stream="quantiles = [0.5]")
        with Filter(parse_config(text)) as running:
            found = []
            for part, victims in ((slice(0, 90), [0]), (slice(90, 500), [0, 1]), (slice(500, None), [])):
                found += feed(running, times[part], {"y": values[part, 0]})
                for pid in [workers.workers[victim].pid for victim in victims]:
                    if pid is not None:
                        os.kill(pid, signal.SIGKILL)
            assert found + running.finish() == expected


def test_an_absent_scheduler_is_named(monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.5)
    with pytest.raises(ZakaiError, match="cannot reach the Dask scheduler"):
        Filter(parse_config(f'[compute]\nscheduler = "tcp://127.0.0.1:{free_port()}"\n' + CASES["sharp"]().text()))
