"""Many devices in one real daemon, beside a real Mosquitto: what each costs, a crash, and worker processes."""

import argparse
import itertools
import json
import os
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from tests.estimator.test_cluster import local_cluster
from tests.learners import AUTO
from tests.processes import Broker, Client, Daemon, get, wait_for
from tests.zoo import CASES, ou
from zakai_stream import Filter, parse_config

from .commits import checkout
from .speed import ROOT
from .tables import heading, row

TOPIC, UNIT = "zakai/s/+/estimate", 10


class Address(NamedTuple):
    url: str
    port: int


def cpu_seconds(daemon: Daemon) -> float:
    return sum(psutil.Process(daemon.process.pid).cpu_times()[:2])


def start_apart(daemon: Daemon, cores: list[int]) -> float:
    """On the last core, and leave this process on the first. Return the seconds until it is ready."""
    began = time.monotonic()
    os.sched_setaffinity(0, cores[-1:])
    daemon.start(ready=False)
    os.sched_setaffinity(0, cores[:1])
    wait_for(lambda: get(daemon.url + "/readyz")[0] == 200)
    return time.monotonic() - began


def paced(rounds: Iterable[int], devices: int) -> Iterator[tuple[int, int]]:
    """Each round and device, in real time. A round's devices are spread evenly over a unit."""
    began = time.monotonic()
    for at, turn in enumerate(itertools.product(rounds, range(devices))):
        time.sleep(max(began + at * UNIT / devices - time.monotonic(), 0))
        yield turn


def settings(kind: str, devices: int) -> str:
    stream = f"unit = {UNIT}\nmax_devices = {devices}"
    more = {
        "limit": '[models.m.limits]\nhigh = { when = "x > 2", horizon = 86400 }',
        "no-history": "[history]\nkeep = 0",
    }
    return ou(0.05, 0.2, 0.3, 1).text("exact = true", stream, more.get(kind, "")).replace('"in"', '"in/+"')


def serve(
    folder: Path, broker: Broker | Address, devices: int, rounds: int, kind: str, tree: str = str(ROOT)
) -> tuple[str, ...]:
    """In real time, with the daemon on one core and /metrics read every 15 s. It is killed before the last round."""
    case, cores = ou(0.05, 0.2, 0.3, 1), sorted(os.sched_getaffinity(0))
    text = settings(kind, devices)
    daemon = Daemon(folder, broker.url, text, env={"PYTHONPATH": tree, "PYTHONSAFEPATH": "1"})
    found, scrapes, done = {}, [], threading.Event()
    series = [case.data(UNIT * (rounds + 2), seed)[1][:, 0].round(3).tolist() for seed in range(16)]
    sent, delays = {}, []

    def keep(message: tuple[str, bytes]) -> None:
        estimate = json.loads(message[1])
        key = int(estimate["device"]), int(estimate["end"]) // UNIT
        delays.extend([time.monotonic() - sent[key]] * (key not in found))
        assert found.setdefault(key, total := estimate["models"]["m"]["total_log_likelihood"]) == total

    def scrape() -> None:
        while not done.wait(15):
            began = time.monotonic()
            assert get(daemon.url + "/metrics")[0] == 200
            scrapes.append(time.monotonic() - began)

    def batch(device: int, round_: int) -> dict:
        return {"t": list(range(UNIT * round_, UNIT * round_ + UNIT)), "y": series[device % 16][UNIT * round_ :][:UNIT]}

    def send(*some: int) -> None:
        for round_, device in paced(some, devices):
            sent[device, round_] = time.monotonic()
            client.paho.publish(f"in/{device}", json.dumps(batch(device, round_)), 1)

    try:
        start_apart(daemon, cores)
        with Client(broker, TOPIC, keep=keep) as client:
            send(0, 1)
            wait_for(lambda: len(found) == devices)
            used, scraper = cpu_seconds(daemon), threading.Thread(target=scrape)
            scraper.start()
            send(*range(2, rounds))
            cost, late = (cpu_seconds(daemon) - used) / (len(found) - devices), np.quantile(delays[devices:], 0.99)
            done.set()
            scraper.join()
            peak = daemon.peak_memory()
            daemon.kill()
            feeder = threading.Thread(target=send, args=[rounds])
            feeder.start()
            began, ready = time.monotonic(), start_apart(daemon, cores)
            feeder.join()
            wait_for(lambda: len(found) == devices * rounds)
            caught_up = time.monotonic() - began
        for seed in range(16):
            running = Filter(parse_config(text))
            last = [item for round_ in range(rounds + 1) for item in running.feed(batch(seed, round_))][-1]
            wanted = last["models"]["m"]["total_log_likelihood"]
            assert all(found[device, rounds] == wanted for device in range(seed, devices, 16))
        return (
            f"{cost * 1e3:.2f}",
            f"{late:.2f}",
            f"{peak:.0f}",
            f"{max(scrapes):.2f}",
            f"{ready:.0f}",
            f"{caught_up:.0f}",
        )
    finally:
        daemon.kill()
        os.sched_setaffinity(0, cores)


def devices(folder: Path, broker: Broker, arguments: argparse.Namespace) -> None:
    """With a `commit`, that one's daemon runs at the same time on the same core, so that a busy machine slows both."""
    heading("devices", "CPU ms an estimate", "99th percentile of delay, s", "peak MiB", "slowest /metrics, s",
            "ready after a kill, s", "caught up, s")  # fmt: skip
    for count in arguments.sizes:
        run = count, arguments.rounds, arguments.kind
        if arguments.commit is None:
            row(f"{count:,}", *serve(folder / str(count), broker, *run))
            continue
        with (
            checkout(arguments.commit) as tree,
            Broker(folder / f"broker {count}") as other,
            ProcessPoolExecutor(2) as pool,
        ):
            ours = pool.submit(serve, folder / str(count), Address(broker.url, broker.port), *run)
            before = count, arguments.rounds, "plain" if arguments.kind == "no-history" else arguments.kind
            theirs = pool.submit(serve, folder / f"{count} before", Address(other.url, other.port), *before, tree)
            row(f"{count:,}", *ours.result())
            row(f"{count:,} at {arguments.commit}", *theirs.result())


def auto(folder: Path, broker: Broker, _: argparse.Namespace, count: int = 2000, rounds: int = 36) -> None:
    """Each sends a reading every ten seconds, and picks its own unit. The second half of the time is measured."""
    text, cores = AUTO.replace('"in"', '"in/+"') + f"max_devices = {count}", sorted(os.sched_getaffinity(0))
    values, sent, delays = np.random.default_rng(0).normal(0, 0.05, (rounds, count)).cumsum(axis=0).round(2), {}, []

    def keep(message: tuple[str, bytes]) -> None:
        estimate = json.loads(message[1])
        delays.append((time.monotonic(), time.monotonic() - sent[int(estimate["device"]), estimate["end"]]))

    daemon = Daemon(folder, broker.url, text)
    try:
        start_apart(daemon, cores)
        with Client(broker, TOPIC, keep=keep) as client:
            for round_, device in paced(range(rounds), count):
                sent[device, UNIT * round_] = time.monotonic()
                client.paho.publish(f"in/{device}", json.dumps({"t": UNIT * round_, "y": values[round_, device]}), 1)
                if (round_, device) == (rounds // 2, 0):
                    half, used = time.monotonic(), cpu_seconds(daemon)
            share = (cpu_seconds(daemon) - used) / (time.monotonic() - half)
        late = [delay for when, delay in delays if when > half]
        heading("`auto` devices", "share of one core", "estimates", "longest delay, s", "peak MiB")
        row(f"{count:,}", f"{share:.0%}", f"{len(late):,}", f"{max(late):.1f}", f"{daemon.peak_memory():.0f}")
    finally:
        daemon.kill()
        os.sched_setaffinity(0, cores)


def clear_backlog(folder: Path, broker: Broker, compute: str, count: int, victim=None, units: int = 30):
    """100 devices on particles, with the default budget. The seconds, and the estimates."""
    case, found = CASES["double well"](), {}
    text = f"[compute]\n{compute}\n" + case.text().replace('"in"', f'"{folder.name}/+"')
    daemon = Daemon(folder, broker.url, text).start()

    def keep(message: tuple[str, bytes]) -> None:
        assert found.setdefault((message[0], json.loads(message[1])["end"]), message[1]) == message[1]

    try:
        wait_for(lambda: daemon.metric("workers") == count)
        feeds = [case.data(units + 1, seed) for seed in range(100)]
        payloads = [json.dumps({"t": times.tolist(), "y": values[:, 0].tolist()}) for times, values in feeds]
        with Client(broker, TOPIC, keep=keep) as client:
            began = time.monotonic()
            for device, payload in enumerate(payloads):
                client.paho.publish(f"{folder.name}/{device}", payload, 1)
            if victim:
                wait_for(lambda: len(found) > 30 * units)
                psutil.Process(victim(daemon)).kill()
            wait_for(lambda: sum(end <= units for _, end in list(found)) == 100 * units)
            return time.monotonic() - began, {key: value for key, value in found.items() if key[1] <= units}
    finally:
        daemon.kill()


def workers(folder: Path, broker: Broker, arguments: argparse.Namespace) -> None:
    runs = {}
    for count in (1, 2):
        runs["`workers`", count] = clear_backlog(
            folder / f"own{count}", broker, f"workers = {count}\nthreads = {count}", count
        )
    runs["`workers`", 0] = clear_backlog(
        folder / "own0", broker, "workers = 2", 2, lambda daemon: psutil.Process(daemon.process.pid).children()[-1].pid
    )
    for count in (1, 2, 0):
        with local_cluster(count or 2) as cluster:
            victim = None if count else lambda daemon: cluster.workers[0].pid
            compute = f'scheduler = "{cluster.scheduler_address}"'
            runs["Dask", count] = clear_backlog(folder / f"dask{count}", broker, compute, count or 2, victim)
    assert all(found == runs["Dask", 1][1] for _, found in runs.values())
    heading("workers", "one, s", "two", "two, of which one is killed")
    for kind in ("`workers`", "Dask"):
        one = runs[kind, 1][0]
        row(kind, f"{one:.1f}", *(f"{runs[kind, at][0]:.1f} ({one / runs[kind, at][0]:.2f}x)" for at in (2, 0)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["devices", "workers"], help="devices, auto, workers")
    parser.add_argument("--rounds", type=int, default=14, help="units that each device sends before the kill")
    parser.add_argument("--sizes", type=int, nargs="*", default=[1000, 10_000], help="how many devices")
    parser.add_argument("--kind", choices=["plain", "limit", "no-history"], default="plain", help="of the devices")
    parser.add_argument("--commit", help="an earlier one, to measure the devices on too")
    arguments = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    for name in arguments.parts:
        with tempfile.TemporaryDirectory() as path, Broker(Path(path, "broker")) as running:
            {"devices": devices, "auto": auto, "workers": workers}[name](Path(path), running, arguments)
