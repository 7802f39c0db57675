"""The cost of a unit on one core: beside an earlier commit, beside other Kalman filters, and in twenty dimensions."""

import argparse
import json
import os
import subprocess
import tempfile
import time

import numpy as np

from tests import lorenz96
from tests.zoo import CASES, feed, ou, rms
from zakai_stream import Filter, parse_config

from .commits import ask, in_turns
from .speed import ROOT, interpreter, problem
from .tables import heading, row

PEERS = ("filterpy", "statsmodels")
# It answers each seed with the seconds and the means.
SERVE = """
import json, sys, numpy as np
from benchmarks.speed import ours
for seed, path in map(json.loads, sys.stdin):
    seconds, reports = ours("ornstein-uhlenbeck", f"budget = 2e4\\nseed = {seed}", np.load(path))
    print(json.dumps([seconds, [report["filter"]["x"]["mean"] for report in reports]]), flush=True)
"""


def against(commit: str, units: int = 640, rounds: int = 8) -> None:
    increments, truth, variance = problem(units)
    with tempfile.NamedTemporaryFile(suffix=".npy") as file:
        np.save(file.name, increments)
        runs = in_turns(commit, SERVE, [[seed, file.name] for seed in range(rounds)])
    heading("commit", "ms a unit", "error, in posterior sd", "against the first")
    medians = [np.median([seconds for seconds, _ in found]) for found in runs]
    for name, found, seconds in zip((commit, "this"), runs, medians, strict=True):
        errors = ([means for _, means in found] - truth) / np.sqrt(variance)
        row(name, f"{seconds / units * 1e3:.2f}", f"{rms(errors):.4f}", f"{medians[0] / seconds:.1f}x")


def kalman(units: int = 1000, rounds: int = 21) -> None:
    """Ten evenly spaced readings a unit. The peers are given the transition, and must find the same likelihood."""
    heading("µs a reading", "ours", "filterpy", "statsmodels")
    for name, case in (("Ornstein-Uhlenbeck", ou(1, 0.5, 0.3, 10)), ("three dimensions", CASES["three-dimensional"]())):
        case.rate, case.jitter, model = 10, False, case.exact
        (times, values), config, seconds = case.data(units, 1), case.config("exact = true"), []
        total = case.run(times, values, "exact = true")[-1]["models"]["m"]["total_log_likelihood"]
        parts = (*model.move(0.1), model.H, np.diag(model.noise**2), model.mean, np.diag(model.sd**2), values - model.g)
        command, pipe = [interpreter("kalman"), "-m", "benchmarks.kalman"], subprocess.PIPE
        with subprocess.Popen(command, cwd=ROOT, stdin=pipe, stdout=pipe, text=True) as peers:
            totals = ask(peers, json.dumps([part.tolist() for part in parts])).split()
            assert all(abs(float(found) - total) < 1e-4 for found in totals)
            for _ in range(rounds):
                began = time.process_time()
                Filter(config).feed({"t": times, **dict(zip(case.observe, values.T, strict=True))})
                seconds.append([time.process_time() - began, *(float(ask(peers, peer)) for peer in PEERS)])
        costs, ratios = (
            np.median(seconds, axis=0) / len(times) * 1e6,
            np.median([np.divide(s, s[0]) for s in seconds], 0),
        )
        row(name, f"{costs[0]:.1f}", *(f"{costs[at]:.1f} ({ratios[at]:.2g}x)" for at in (1, 2)))


def twenty_dimensions(units: int = 200) -> None:
    heading("diffusion", "share of real time", "our error", "ensemble Kalman filter's", "ok")
    for diffusion in (0.5, 1.0):
        times, states, readings = lorenz96.simulate(units, diffusion, 1)
        start, truth = states[0] + np.random.default_rng(5).standard_normal(lorenz96.SIZE), states[4::4]
        config, channels = parse_config(lorenz96.configuration(start, diffusion)), dict(enumerate(readings.T))
        feed(Filter(config), times[:41], {f"y{at}": column[:41] for at, column in channels.items()})
        began = time.process_time()
        estimates = feed(Filter(config), times, {f"y{at}": column for at, column in channels.items()})
        share, reports = (time.process_time() - began) / times[-1], [item["models"]["m"] for item in estimates]
        means = [[entry["mean"] for entry in report["filter"].values()] for report in reports]
        errors = (rms(found - truth) for found in (means, lorenz96.ensemble_kalman(start, diffusion, readings)[0]))
        ok = np.mean([report["status"] == "ok" for report in reports])
        row(diffusion, f"{share:.0%}", *(f"{error:.3f}" for error in errors), f"{ok:.0%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["kalman", "lorenz96"], help="kalman, lorenz96, or a commit")
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    for part in parser.parse_args().parts:
        {"kalman": kalman, "lorenz96": twenty_dimensions}.get(part, lambda commit=part: against(commit))()
