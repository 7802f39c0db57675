"""Speed beside the peers, on one core, compilation apart: particle-steps a second, and time to an accuracy.

The peers' environments are made on first use.
"""

import argparse
import contextlib
import functools
import itertools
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
RACERS = ("particles", "guided", "SQMC")  # The bootstrap filter of `particles`, and its two others.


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
    command, pipe = (
        [interpreter("particles" if peer in RACERS else PEERS[peer]), "-m", "benchmarks.peers"],
        subprocess.PIPE,
    )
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


def ours(model: str, estimator: str, increments: np.ndarray) -> tuple[float, list[dict]]:
    """CPU seconds for the whole path, from arrays to estimates; and the estimates."""
    config, times = parse_config(configuration(model, estimator)), np.arange(len(increments)) / RATE
    Filter(config).feed({"t": times[: 2 * RATE], "y": increments[: 2 * RATE]})
    running, began = Filter(config), time.process_time()
    chunks = (slice(first, first + 64 * RATE) for first in range(0, len(times), 64 * RATE))
    estimates = [estimate for chunk in chunks for estimate in running.feed({"t": times[chunk], "y": increments[chunk]})]
    return time.process_time() - began, [estimate["models"]["m"] for estimate in estimates]


def our_step(model: str, estimator: str, increments: np.ndarray) -> float:
    """Nanoseconds a particle-step."""
    seconds, reports = ours(model, f"budget = 3.3e7\n{estimator}", increments)
    return 1e9 * seconds / sum(report["diagnostics"]["particle_steps"] for report in reports)


def their_step(run: Callable[..., dict], count: int, increments: np.ndarray) -> float:
    return 1e9 * run(increments[: 2 * RATE], 10, count)["seconds"] / (2 * RATE * count)


def throughput(rounds: int = 3) -> None:
    """Every filter takes a step for each observation. Each peer has the particles that suit it, and we take turns."""
    heading("ns a particle-step", "ours", "the default estimator", *PEERS)
    increments = np.random.default_rng(0).standard_normal(20 * RATE) / np.sqrt(RATE)
    for model in MODELS:
        plain, costs = functools.partial(our_step, model, 'method = "particle"\nbase_level = 10', increments), []
        costs.append([(our_step(model, "", increments), plain()) for _ in range(rounds)])
        for peer in PEERS:
            with serving(peer, model) as run:
                count = min((2048, 8192, 32768), key=lambda count: their_step(run, count, increments))
                costs.append([(their_step(run, count, increments), plain()) for _ in range(rounds)])
        others, own = np.moveaxis(costs, 2, 0)
        row(model, f"{np.median(own):.2f}", *(f"{ratio:.2f}x" for ratio in np.median(others / own, axis=1)))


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


def step_bias(level: int, units: int) -> float:
    """A peer's squared error with infinitely many particles. It may weigh at either end of a step."""
    increments, truth, variance = problem(units)
    return min(np.mean((coarse_means(increments, 2**level, left) - truth) ** 2) for left in (False, True)) / variance


def particles_needed(run: Callable[..., dict], level: int, allowed: float, units: int) -> int:
    """For a variance of `allowed`. It is taken to fall as a power of their number, which is fitted at two sizes."""
    (increments, _, variance), counts = problem(units), (128, 2048)
    increments = increments[: min(units, 2**13 >> level) * RATE]
    limit = coarse_means(increments, 2**level, False)
    noises = [np.mean((run(increments, level, count)["means"] - limit) ** 2) / variance for count in counts]
    power = max(np.log(noises[0] / noises[1]) / np.log(counts[1] / counts[0]), 1.0)
    return max(round(counts[1] * (noises[1] / allowed) ** (1 / power)), 16)


def race(units: int, rounds: int = 5) -> None:
    """Each is given the particles that an error takes, at the coarsest two levels that allow it. They run in turns."""
    increments = problem(units)[0]
    heading("error, in sd", "peer", "level", "particles", "their ms a unit", "ours", "ratio", "its range")
    for error in (0.02, 0.005):
        budget = 4 / error**2
        while (reached := np.mean([our_error(budget, units, seed)[1] for seed in range(8)])) > error**2:
            budget *= max(reached / error**2, 1.03)
        levels = [level for level in range(2, 11) if step_bias(level, units) < 0.9 * error**2][:2]
        for peer, level in itertools.product(RACERS, levels):
            with serving(peer, OU) as run:
                count, span = particles_needed(run, level, error**2 - step_bias(level, units), units), 2**8 >> level
                times = [
                    (run(increments[: span * RATE], level, count)["seconds"] / span, our_error(budget, units)[0])
                    for _ in range(rounds)
                ]
            (theirs, own), ratios = np.median(times, axis=0) * 1e3, np.divide(*np.transpose(times))
            spread = f"{np.median(ratios):.1f}x", f"{ratios.min():.1f} to {ratios.max():.1f}"
            row(error, peer, level, f"{count:,}", f"{theirs:.1f}", f"{own:.2f}", *spread)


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
    parser.add_argument("parts", nargs="*", default=["throughput", "race"], help="throughput, race")
    arguments = parser.parse_args()
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})  # The peers inherit it.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        os.environ.pop(name, None)
    for part in arguments.parts:
        {"throughput": lambda _: throughput(), "race": race}[part](arguments.units)
