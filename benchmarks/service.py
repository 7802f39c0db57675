"""The daemon as a real process beside a real Mosquitto: kills, a soak, overload, throughput and many streams."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import msgpack
import numpy as np
import psutil

from tests.exact.kalman import Linear
from tests.processes import Broker, Client, Daemon, wait_for
from tests.service.scenarios import TEXT, TOPIC, survive_kills
from tests.zoo import ou, rms

from .tables import heading, row

BARE = """
import asyncio, sys, time, aiomqtt
async def main(port, count):
    async with aiomqtt.Client("127.0.0.1", port, identifier="bare", clean_session=False) as client:
        began = time.perf_counter()
        if not count:
            return await client.subscribe("in", 1)
        async for _ in client.messages:
            if not (count := count - 1):
                return print(time.perf_counter() - began)
asyncio.run(main(*map(int, sys.argv[1:])))
"""


def memory(daemon: Daemon) -> float:
    return psutil.Process(daemon.process.pid).memory_info().rss / 2**20


def kills(broker: Broker, daemon: Daemon) -> None:
    repeats = survive_kills(broker, daemon, kills=100, units=5000)
    print(f"100 kills and 25 broker restarts: all 5,000 estimates equal replay's, and {repeats} were repeated")


def kills5(broker: Broker, daemon: Daemon) -> None:
    """The same under MQTT 5."""
    daemon.config.write_text(daemon.config.read_text().replace("[mqtt]", '[mqtt]\nprotocol = "5"'))
    kills(broker, daemon)


def soak(broker: Broker, daemon: Daemon, units: int = 200_000) -> None:
    """Disk use is a sawtooth between checkpoints, so each figure is the highest over 2,000 units."""
    case, means, marks = ou(1, 0.5, 1, 16, "increments"), {}, []
    times, values = case.data(units, 1)
    answer = Linear(-1, 0.5, 1, 1, 0, 0.5 / 2**0.5).filter(times, values, 1.0, case.dt)
    daemon.configure("[history]\nkeep = 0\n" + case.text("budget = 5e5\nwindow = 8"))  # That has a soak of its own.
    daemon.start()

    def keep(message: tuple[str, bytes]) -> None:
        estimate = json.loads(message[1])
        means[int(estimate["start"])] = estimate["models"]["m"]["filter"]["x"]["mean"]

    with Client(broker, TOPIC, keep=keep) as client:
        for first in range(0, units, 50):
            batches = (
                {"t": unit, "y": values[16 * unit : 16 * unit + 16, 0].tolist()} for unit in range(first, first + 50)
            )
            client.send("in", *map(msgpack.packb, batches))
            wait_for(lambda first=first: len(means) >= first)
            marks.append(
                (memory(daemon), sum(path.stat().st_size for path in daemon.state.rglob("*") if path.exists()) / 2**20)
            )
        wait_for(lambda: len(means) == units)
    errors = (np.array([means[unit] for unit in range(units)]) - np.ravel(answer.means)) / np.sqrt(
        np.ravel(answer.covariances)
    )
    heading("at unit", "memory, MiB", "disk, MiB", "error of the mean over 5,000 units, in posterior sd")
    for end in range(units // 10, units + 1, units // 10):
        held, stored = np.max(marks[end // 50 - 40 : end // 50], axis=0)
        parts = [rms(part) for part in errors[end - 5000 : end].reshape(25, -1)]
        print(f"| {end:,} | {held:.1f} | {stored:.2f} | {rms(parts):.5f} +- {np.std(parts) / 5:.5f} |")


def overload(broker: Broker, daemon: Daemon) -> None:
    daemon.configure(ou(1, 0.5, 1, 1024, "increments").text("budget = 2e7"))
    daemon.start()
    random, sent = np.random.default_rng(0), 0
    with Client(broker, TOPIC) as client:

        def send(count: int) -> None:
            nonlocal sent
            client.send(
                "in",
                *(
                    msgpack.packb({"t": sent + at, "y": (random.standard_normal(1024) / 32).tolist()})
                    for at in range(count)
                ),
            )
            sent += count

        send(100)
        client.estimates(TOPIC, 100)
        began = time.monotonic()
        send(500)
        wait_for(lambda: len(client.heard) == sent)
        capacity, before, peak, began = 500 / (time.monotonic() - began), memory(daemon), 0.0, time.monotonic()
        while (elapsed := time.monotonic() - began) < 60:
            send(max(int(600 + 5 * capacity * elapsed) - sent, 1))
            peak = max(peak, memory(daemon))
            time.sleep(0.1)
        backlog, lag, disk = (daemon.metric(name) for name in ("backlog_messages", "lag_seconds", "state_bytes"))
        while len(client.heard) < sent:
            peak = max(peak, memory(daemon))
            time.sleep(0.5)
        assert [(item["start"], item["observations"]) for item in client.estimates(TOPIC, sent)] == [
            (at, 1024) for at in range(sent)
        ]
        print(f"It filters {capacity:.0f} units a second, and was sent {(sent - 600) / 60:.0f} a second for a minute.")
        print(
            f"Then: {backlog:.0f} messages and {disk / 2**20:.0f} MiB on disk, lag {lag:.0f} s. "
            f"Memory {before:.0f} MiB before, {peak:.0f} at most."
        )
        print(
            f"It caught up {time.monotonic() - began - 60:.0f} s later with every unit whole; "
            f"disk {daemon.metric('state_bytes') / 2**20:.0f} MiB."
        )


def throughput(broker: Broker, daemon: Daemon, count: int = 60_000) -> None:
    """Each drains the same queue of one-observation messages at QoS 1, with no publisher competing for the cores."""
    daemon.configure(ou(1, 0.5, 1, 1000).text("budget = 5e5"))
    daemon.start().stop()
    bare = [sys.executable, "-c", BARE, str(broker.port)]
    subprocess.run([*bare, "0"], check=True)
    random, rates = np.random.default_rng(0), []
    for round_ in range(3):
        with Client(broker, TOPIC) as client:
            for first in range(round_ * count, (round_ + 1) * count, 10_000):
                client.send(
                    "in",
                    *({"t": (at + 1) / 1000, "y": random.standard_normal()} for at in range(first, first + 10_000)),
                )
            alone = count / float(subprocess.run([*bare, str(count)], check=True, capture_output=True).stdout)
            daemon.start(ready=False)
            wait_for(lambda: daemon.metric("mqtt_connections_total"))
            began, left = time.monotonic(), count - daemon.metric("mqtt_received_total")
            wait_for(lambda: len(client.heard) >= count // 1000)
            rates.append((alone, left / (time.monotonic() - began)))
            daemon.stop()
    alone, ours = np.median(rates, axis=0)
    print(f"Messages a second: bare aiomqtt {alone:,.0f}; the daemon {ours:,.0f} ({ours / alone:.2f}x)")


def streams(broker: Broker, daemon: Daemon, count: int = 100, seconds: int = 60, budget: float = 2e6) -> None:
    """1,000 observations a second each, in batches of 100. The sensors' seconds end together, then evenly spread."""
    text = ou(1, 0.5, 1, 1000, "increments").text(f"budget = {budget}")
    model, stream = text[: text.index("[streams.s]")], text[text.index("[streams.s]") :]
    daemon.configure(
        model
        + "".join(stream.replace("streams.s", f"streams.s{at}").replace('"in"', f'"in/{at}"') for at in range(count))
    )
    daemon.start()
    batches, closed, delays = (np.random.default_rng(0).standard_normal((997, 100)) / 1000**0.5).tolist(), {}, {}

    def keep(message: tuple[str, bytes]) -> None:
        now, estimate = time.monotonic(), json.loads(message[1])
        delays[estimate["stream"], estimate["end"]] = now - closed[estimate["stream"], estimate["end"]]

    print(f"{count} streams at a budget of {budget:.0e}")
    heading("units end", "median, ms", "99th percentile, ms", "cores", "memory, MiB")
    with Client(broker, "zakai/+/estimate", keep=keep) as client:
        for round_, spread in enumerate((0, 1)):
            began, used, start = time.monotonic(), daemon.metric("process_cpu_seconds_total"), round_ * seconds
            for due, at, tick in sorted(
                (tick / 10 + spread * at / count, at, tick) for tick in range(10 * seconds) for at in range(count)
            ):
                time.sleep(max(began + due - time.monotonic(), 0))
                closed[f"s{at}", start + (tick + 1) / 10] = time.monotonic()
                client.paho.publish(
                    f"in/{at}", msgpack.packb({"t": start + tick / 10, "y": batches[(31 * at + tick) % 997]}), 1
                )
            wait_for(lambda start=start: len(delays) == count * (start + seconds))
            late = 1000 * np.quantile([delay for (_, end), delay in delays.items() if end > start + 5], [0.5, 0.99])
            cores = (daemon.metric("process_cpu_seconds_total") - used) / (time.monotonic() - began)
            row("spread" if spread else "together", *map(round, late), f"{cores:.2f}", round(memory(daemon)))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (kills, kills5, soak, overload, throughput, streams)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    for name in parser.parse_args().parts:
        with tempfile.TemporaryDirectory() as folder, Broker(Path(folder, "broker")) as running:
            process = Daemon(Path(folder, "daemon"), running.url, TEXT)
            try:
                parts[name](running, process)
            finally:
                process.kill()
