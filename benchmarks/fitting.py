"""The unbiased likelihood, and `fit`: whether they are right, and how long they take beside their peers."""

import argparse
import functools
import logging
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import zakai_stream as zs
from tests import references
from tests.fitting import problems

from .commits import in_turns
from .speed import ROOT, interpreter
from .tables import heading, row

SHARED = ROOT.parent / "shared"
TIMED = """
import json, logging, sys, time
import zakai_stream as zs
logging.disable()
for text, path in map(json.loads, sys.stdin):
    began = time.perf_counter()
    fitted = zs.fit(zs.parse_config(text), path)
    print(json.dumps([time.perf_counter() - began, fitted.log_likelihood]), flush=True)
"""
FAINT = 0.005  # A diffusion that the readings barely show.
TO_FIT = problems.TO_FIT | {
    "faint cycle": (functools.partial(problems.cycle, diffusion=FAINT), problems.CYCLE | {"s": FAINT})
}


def alone(text: str) -> zs.Config:
    return zs.parse_config("[compute]\nthreads = 1\n" + text)


def unbiased(count: int) -> None:
    heading("model", "base step", "mean over the truth", "without corrections", "`se` over the spread", "ms")
    for name, (make, data, exact) in problems.with_exact_likelihoods().items():
        for label, keys in (("chosen", ""), ("coarse", "base_level = 1\nbudget = 2e4\n")):
            cells = []
            for method in ("single-term", "particle"):
                function, began = zs.likelihood(alone(make(f'{keys}method = "{method}"')), data), time.perf_counter()
                logs, signs, errors = np.transpose([function(seed=seed) for seed in range(4 * count)])
                ratios = signs * np.exp(logs - exact)
                cells.append(f"{ratios.mean():.3f} ± {ratios.std() / len(ratios) ** 0.5:.3f}")
                if method == "single-term":
                    spent = (time.perf_counter() - began) / len(ratios)
                    match = np.sqrt(np.mean((errors * ratios) ** 2)) / ratios.std(), np.median(errors) / logs.std()
            row(name, label, *cells, "{:.2f}, {:.2f}".format(*match), f"{spent * 1e3:.0f}")


def _errors(job: tuple[str, int]) -> list[float]:
    make, truth = TO_FIT[job[0]]
    text, data = make(job[1], problems.astray(truth))
    fitted = zs.fit(alone(text), data)
    return [(fitted.values[name] - value) / fitted.errors.get(name, np.nan) for name, value in truth.items()]


def coverage(count: int) -> None:
    heading("model", "parameter", "within two standard errors", "mean error, in those", "no error given", "s a fit")
    with ProcessPoolExecutor() as pool:
        for name, (_, truth) in TO_FIT.items():
            began = time.perf_counter()
            errors = np.array(list(pool.map(_errors, [(name, seed) for seed in range(count)])))
            spent = (time.perf_counter() - began) * os.cpu_count() / count
            for key, own in zip(truth, errors.T, strict=True):
                known = own[np.isfinite(own)]
                row(
                    name,
                    key,
                    f"{np.mean(abs(known) < 2):.0%}",
                    f"{known.mean():+.2f}",
                    count - len(known),
                    f"{spent:.1f}",
                )


def posteriors(_: int) -> None:
    heading("data", "seconds", "means less the published, in posterior sd", "warnings")
    for make in (problems.exchange_rate, problems.lynx_and_hare):
        (text, data, published), began = make(SHARED), time.perf_counter()
        fitted = zs.fit(zs.parse_config(text), data, bayes=True)
        found = {name: (value, fitted.errors[name]) for name, value in fitted.values.items()} | fitted.derived
        gaps = ", ".join(f"{name} {(found[name][0] - mean) / found[name][1]:+.2f}" for name, mean in published.items())
        row(make.__name__, f"{time.perf_counter() - began:.0f}", gaps, len(fitted.warnings))


def _saved(columns: dict, path: Path) -> str:
    np.savetxt(path, np.column_stack(list(columns.values())), delimiter=",", header=",".join(columns), comments="")
    return str(path)


def _best_of_three(text: str, path: str) -> tuple[float, float]:
    spent = []
    for _ in range(3):
        began, fitted = time.perf_counter(), zs.fit(zs.parse_config(text), path)
        spent.append(time.perf_counter() - began)
    return min(spent), fitted.log_likelihood


def speed(_: int) -> None:
    heading("recording", "against", "their seconds", "ours", "their log-likelihood", "ours")
    day = str(SHARED / "inputs" / "open" / "slow-fit" / "day.csv")
    text = subprocess.run([sys.executable, "-m", "zakai_stream", "init", day], capture_output=True, text=True).stdout
    old, new = (min(answers[1:]) for answers in in_turns("a85919d", TIMED, [[text, day]] * 3))
    row("a day with three spikes", "a85919d", *(f"{own[at]:.2f}" for at in (0, 1) for own in (old, new)))
    with tempfile.TemporaryDirectory() as folder:
        for name, peer, start, make in (
            ("battery", "NumPy", problems.astray(problems.BATTERY), lambda start: problems.battery(1, start)),
            (
                "building",
                "statsmodels",
                problems.astray(references.BUILDING),
                lambda start: references.building(SHARED, values=start),
            ),
        ):
            text, columns = make(start)
            path = _saved(columns, Path(folder, f"{name}.csv"))
            command = [
                interpreter("kalman"),
                "-m",
                "benchmarks.fitting_peers",
                name,
                path,
                *map(str, start.values()),
            ]
            theirs = list(
                map(float, subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout.split())
            )
            ours = _best_of_three(text, path)
            row(name, peer, *(f"{own[at]:.2f}" for at in (0, 1) for own in (theirs, ours)))


def scaling(_: int) -> None:
    heading("model", "rows", "seconds")
    with tempfile.TemporaryDirectory() as folder:
        for name, sizes in (("linear", (10**4, 10**5, 10**6)), ("Student's law", (10**3, 10**4, 10**5))):
            text = problems.mean_reverting({"theta": 0.6, "s": 1.5}, "exact = true")
            text = text if name == "linear" else text.replace("noise = 0.3", 'noise = 0.3, law = "student", dof = 4')
            for size in (100, *sizes):
                path = _saved(zs.simulate(zs.parse_config(text), size / 10, every=0.1), Path(folder, "data.csv"))
                began = time.perf_counter()
                zs.fit(zs.parse_config(text), path)
                if size in sizes:
                    row(name, f"{size:,}", f"{time.perf_counter() - began:.2f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (unbiased, coverage, posteriors, speed, scaling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--count", type=int, default=100, help="recordings to fit; a quarter of the likelihood's seeds")
    arguments = parser.parse_args()
    logging.disable()
    for part in arguments.parts:
        parts[part](arguments.count)
