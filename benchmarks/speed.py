"""Speed beside the peers, on one core, compilation apart: particle-steps a second, and time to an accuracy.

The peers' environments are made on first use.
"""

import argparse
import contextlib
import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from tests.exact.kalman import Linear
from zakai_stream import Filter, parse_config

from .peer_models import MODELS, RATE, configuration
from .tables import heading, row

ROOT = Path(__file__).parent.parent
OU = "ornstein-uhlenbeck"
ENVIRONMENTS = {
    "particles": ["particles==0.4", "numpy<2"],
    "jax": ["jax", "cuthbert==0.1.1"],
    "kalman": ["filterpy==1.4.5", "statsmodels"],
}
PEERS = {"particles": "particles", "scan": "jax", "cuthbert": "jax", "numba": None, "numpy": None}


def interpreter(environment: str | None) -> str:
    if environment is None:
        return sys.executable
    python = ROOT / f".venv-{environment}" / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", python.parent.parent], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", *ENVIRONMENTS[environment]], check=True)
    return str(python)


@contextlib.contextmanager
def serving(peer: str, model: str) -> Iterator[Callable[[np.ndarray, int, int], dict]]:
    """A function that runs the peer on some increments, at a level and with so many particles."""
    command, pipe = [interpreter(PEERS[peer]), "-m", "benchmarks.peers"], subprocess.PIPE
    with (
        subprocess.Popen(command, cwd=ROOT, stdin=pipe, stdout=pipe, text=True) as process,
        tempfile.NamedTemporaryFile(suffix=".npy") as file,
    ):

        def run(increments: np.ndarray, level: int, count: int) -> dict:
            np.save(file.name, increments)
            job = {"peer": peer, "model": model, "file": file.name, "level": level, "particles": count}
            print(json.dumps(job), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield run


def ask(peer: str, model: str, increments: np.ndarray, settings: list[tuple[int, int]]) -> list[dict]:
    """Run a peer at each (level, particles)."""
    with serving(peer, model) as run:
        return [run(increments, level, count) for level, count in settings]


def ours(model: str, estimator: str, increments: np.ndarray) -> tuple[float, list[dict]]:
    """CPU seconds for the whole path, from arrays to estimates; and the estimates."""
    config, times = parse_config(configuration(model, estimator)), np.arange(len(increments)) / RATE
    Filter(config).feed({"t": times[: 2 * RATE], "y": increments[: 2 * RATE]})
    running, began = Filter(config), time.process_time()
    chunks = (slice(first, first + 64 * RATE) for first in range(0, len(times), 64 * RATE))
    estimates = [estimate for chunk in chunks for estimate in running.feed({"t": times[chunk], "y": increments[chunk]})]
    return time.process_time() - began, [estimate["models"]["m"] for estimate in estimates]


def throughput() -> None:
    """Every filter takes a step for each observation. Each peer gets the number of particles that suits it best."""
    heading("ns a particle-step", "ours", "ours, default estimator", *PEERS)
    increments = np.random.default_rng(0).standard_normal(40 * RATE) / np.sqrt(RATE)
    for model in MODELS:
        costs = []
        for estimator in ('method = "particle"\nbase_level = 10\nbudget = 3.3e7', "budget = 3.3e7"):
            runs = [ours(model, estimator, increments) for _ in range(3)]
            costs.append(min(s / sum(r["diagnostics"]["particle_steps"] for r in reports) for s, reports in runs) * 1e9)
        cells = [f"{cost:.2f}" for cost in costs]
        for peer in PEERS:
            counts = (2048, 8192, 32768)
            answers = ask(peer, model, increments[: 2 * RATE], [(10, count) for count in counts] * 2)
            best = (
                min(answer["seconds"] / count for answer, count in zip(answers, counts * 2, strict=True))
                / (2 * RATE)
                * 1e9
            )
            cells.append(f"{best:.1f} ({best / costs[0]:.1f}x)")
        row(model, *cells)


@functools.cache
def problem(units: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Increments of Ornstein-Uhlenbeck, the exact filter's means, and its usual variance."""
    exact, times = Linear(-1, 0.5, 1, 1, 0, 0), np.arange(units * RATE) / RATE
    increments = exact.simulate(times, np.random.default_rng(1), 1 / RATE)[1][:, 0]
    answer = exact.filter(times, increments, 1.0, 1 / RATE)
    return increments, np.ravel(answer.means), np.ravel(answer.covariances).mean()


def our_error(budget: float, units: int, seed: int = 0) -> tuple[float, float]:
    """The seconds for a unit, and the mean squared error in posterior variances."""
    increments, truth, variance = problem(units)
    seconds, reports = ours(OU, f"budget = {budget}\nseed = {seed}", increments)
    return seconds / units, np.mean(([report["filter"]["x"]["mean"] for report in reports] - truth) ** 2) / variance


@functools.cache
def peer_fits(units: int) -> dict[int, tuple[float, float, float]]:
    """By level, for `particles`: its squared bias, its variance times the particles, and a particle's time a unit."""
    (increments, truth, variance), fits = problem(units), {}
    for level in (3, 4, 5, 6, 7, 8, 10):
        count, span = 8192, units if level < 10 else units // 2
        (reply,) = ask("particles", OU, increments[: span * RATE], [(level, count)])
        limits = [coarse_means(increments[: span * RATE], 2**level, left) for left in (False, True)]
        noise = np.mean((reply["means"] - limits[0]) ** 2) * count
        bias = min(np.mean((limit - truth[:span]) ** 2) for limit in limits)  # It may weigh at either end of a step.
        fits[level] = bias / variance, noise / variance, reply["seconds"] / span / count
    return fits


def race(units: int, error: float = 0.02, rounds: int = 41) -> None:
    """Both are given the particles that this error takes, and are run in turns."""
    budget, longer = 9e3, np.tile(problem(units)[0], 3)  # So that the tuning of the first unit counts for little.
    while (reached := np.sqrt(np.mean([our_error(budget, units, seed)[1] for seed in range(24)]))) > error:
        budget *= 1.03
    print(f"Our budget is {budget:,.0f}, and its error {reached:.4f} sd.")
    heading("level", "particles", "their ms a unit", "ours", "ratio", "the middle half of the rounds")
    for level, (bias, noise, _) in peer_fits(units).items():
        if bias >= error**2:
            continue
        count, span, times = round(noise / (error**2 - bias)), max(2 ** (10 - level), 2), []
        with serving("particles", OU) as run:
            for _ in range(rounds if level < 7 else rounds // 4):
                theirs = run(longer[: span * RATE], level, count)["seconds"] / span
                times.append([theirs, ours(OU, f"budget = {budget}", longer)[0] / (3 * units)])
        costs, (low, ratio, high) = (
            np.median(times, axis=0) * 1e3,
            np.percentile(np.divide(*np.transpose(times)), [25, 50, 75]),
        )
        row(level, f"{count:,}", f"{costs[0]:.1f}", f"{costs[1]:.2f}", f"{ratio:.1f}x", f"{low:.1f} to {high:.1f}")


def time_to_accuracy(units: int) -> None:
    """A peer's error is fitted as bias^2 + variance / particles, and its time as linear in the particles."""
    fits = peer_fits(units)
    heading(
        "budget", "our error, in posterior sd", "our ms a unit", "particles at level 10", "particles at its best level"
    )
    for budget in (2e4, 1e5, 5e5, 2e6, 2e7):
        seconds, error = our_error(budget, units)
        needs = {level: noise / (error - bias) * cost for level, (bias, noise, cost) in fits.items() if bias < error}
        cells = [
            f"{needs[level] * 1e3:,.1f} ms ({needs[level] / seconds:,.0f}x, level {level})"
            for level in (10, min(needs, key=needs.get))
        ]
        print(
            f"| {budget:.0e} | {np.sqrt(error):.5f} | {seconds * 1e3:.2f} | " + " | ".join(cells) + " |",
            flush=True,
        )


def coarse_means(increments: np.ndarray, steps: int, left: bool) -> np.ndarray:
    """What a peer tends to with infinitely many particles: the Kalman filter of the Euler chain."""
    mean = variance = 0.0
    means = []
    for increment in increments.reshape(-1, RATE // steps).sum(axis=1):
        for moving in (not left, left):
            if moving:
                mean, variance = mean * (1 - 1 / steps), variance * (1 - 1 / steps) ** 2 + 0.25 / steps
            else:
                variance /= 1 + variance / steps
                mean += variance * (increment - mean / steps)
        means.append(mean)
    return np.array(means[steps - 1 :: steps])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=400, help="of the run that accuracy is measured on")
    parser.add_argument(
        "parts", nargs="*", default=["throughput", "accuracy", "race"], help="throughput, accuracy, race"
    )
    arguments = parser.parse_args()
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})  # The peers inherit it.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        os.environ.pop(name, None)
    for part in arguments.parts:
        {"throughput": lambda _: throughput(), "accuracy": time_to_accuracy, "race": race}[part](arguments.units)
