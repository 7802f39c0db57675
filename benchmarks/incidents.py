"""False incidents on data from the model: `python -m benchmarks.incidents`. With a FOLDER, the score on real data.

That is the Numenta Anomaly Benchmark (NAB). FOLDER has NAB's CSV files, and a `windows.json` with their labelled
windows by file name. Each file goes through `init` and `fit` on its first 15% (750 rows at most), then `replay`, with
no editing. After the folder, `whole` gives `init` all of each file, and `auto` takes that template alone. The score is
NAB's standard profile.
"""

import argparse
import csv
import functools
import json
import math
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path

import numpy as np

from tests.faults import events, from_the_model, plant, roughly, run
from tests.menagerie import angle, binomial, gamma, jumps, lognormal, negative_binomial, poisson, student, volatility
from tests.zoo import CASES

from .tables import heading, row

_FALSE = 0.11  # The cost of a detection outside any window. A missed window costs 1.


def _worth(position):
    """Of a detection at so many window lengths past a window's end."""
    return 2 / (1 + math.exp(5 * position)) - 1 if position < 3 else -1.0


def score(detections, windows):
    """Rows, and pairs of a first and a last row. Returns the raw score, the windows found and the false detections."""
    raw = found = false = 0
    for first, last in windows:
        inside = [at for at in detections if first <= at <= last]
        raw += _worth((inside[0] - last - 1) / (last - first + 1)) / _worth(-1) if inside else -1
        found += bool(inside)
    for at in detections:
        if not any(first <= at <= last for first, last in windows):
            past = [(at - last) / max(last - first, 1) for first, last in windows if last < at]
            raw, false = raw + _FALSE * _worth(past[-1] if past else math.inf), false + 1
    return raw, found, false


def three_commands(path, until, folder, whole=False):
    """The configuration and the estimates. With `whole`, `init` sees all of the file, its anomalies included."""

    def cli(*arguments):
        command = [sys.executable, "-m", "zakai_stream", *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout

    (folder / "rough.toml").write_text(cli("init", path, *(() if whole else ("--to", until))))
    (folder / "fitted.toml").write_text(text := cli("fit", folder / "rough.toml", path, "--to", until))
    return tomllib.loads(text), [json.loads(line) for line in cli("replay", folder / "fitted.toml", path).splitlines()]


def automatically(path, until, folder):
    """As `three_commands`, with nothing known but the channel's name."""
    text = '[models.m]\ntemplate = "auto"\nobserve.value = {}\n[streams.s]\nmodels = ["m"]\n'
    (folder / "auto.toml").write_text(text)
    command = [sys.executable, "-m", "zakai_stream", "replay", folder / "auto.toml", path]
    return None, list(map(json.loads, subprocess.run(command, capture_output=True, check=True).stdout.splitlines()))


def judge(path, labelled, method=three_commands):
    """For incidents and for the units in which `alarm` turns on: `score`. Then the false ones stated, and the time."""
    stamps = [cells[0] for cells in csv.reader(path.read_text().splitlines()[1:])]
    times = np.maximum.accumulate(np.array(stamps, "datetime64[s]").astype(float))
    calm, began = min(750, int(0.15 * len(times))), time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        _, estimates = method(path, stamps[calm], Path(folder))
    seconds, unit = time.perf_counter() - began, estimates[0]["end"] - estimates[0]["start"]
    edges = np.array(labelled, "datetime64[us]").astype(float).reshape(-1, 2) / 1e6
    windows = [(times.searchsorted(first), times.searchsorted(last, "right") - 1) for first, last in edges]
    opened = [any(event["event"] == "incident" for event in item.get("events", ())) for item in estimates]
    alarms = np.diff([0, *(next(iter(item["models"].values()))["alarm"] for item in estimates)]) > 0
    closing = np.minimum(times.searchsorted([item["end"] for item in estimates]), len(times) - 1)
    scores = [score(closing[np.array(marks) & (closing >= calm)].tolist(), windows) for marks in (opened, alarms)]
    watched = sum(item["end"] > times[calm] for item in estimates) - np.sum(np.diff(edges)) / unit
    return *scores[0], *scores[1], watched / max(604_800 / unit, 100), watched * 1e-4, seconds


def simulated(units=20_000, every=200):
    cases = {
        "normal": CASES["sharp"](), "double well": CASES["double well"](), "student": student(0.3, 4),
        "lognormal": lognormal(0.3, 4), "gamma": gamma(3, 4), "poisson": poisson(5, 4),
        "poisson, mostly 0": poisson(0.2, 4), "negative-binomial": negative_binomial(10, 2, 4),
        "binomial, 1 trial": binomial(1, 4), "binomial, 20 trials": binomial(20, 4), "volatility": volatility(4),
        "angle": angle(10, 4), "jumps": jumps(0.3, 4),
    }  # fmt: skip
    heading("model", "false incidents", "stated")
    for name, case in cases.items():
        estimates = from_the_model(case.text("budget = 2e4", f"incident_every = {every}"), units, case.rate, 1)
        row(name, len(events(estimates)), units // every)


def rough(units=60_480, seeds=5):
    """A tenth of the default `incident_every`, during which a stream is asked for less."""
    feeds = (roughly(units, seed) for seed in range(seeds))
    counts = [len(events(run(plant(), times, y=values))) for times, values in feeds]
    print(f"\nUnder a rough model, {seeds} streams have {counts} false incidents in their first {units:,} units.")


def recorded(folder, method):
    labels, results = json.loads((folder / "windows.json").read_text()), []
    heading("file", "windows", "found", "false", "stated", "seconds")
    for name, labelled in sorted(labels.items()):
        results.append(result := judge(folder / name, labelled, method))
        row(name, len(labelled), *result[1:3], f"{result[6]:.1f}", f"{result[8]:.0f}")
    total, windows = np.sum(results, axis=0), sum(map(len, labels.values()))
    for name, (raw, found, false), stated in (("incidents", total[:3], total[6]), ("alarms", total[3:6], total[7])):
        figure = 50 * (raw + windows) / windows
        print(
            f"{name}: score {figure:.1f}, {found:.0f} of {windows} windows, {false:.0f} false for {stated:.1f} stated"
        )
    pairs = np.array([(result[0], len(labels[name])) for result, name in zip(results, sorted(labels), strict=True)])
    raws, counts = np.random.default_rng(0).choice(pairs, (2000, len(pairs))).sum(axis=1).T
    print(f"Resampling the recordings gives the incidents' score a standard error of {np.std(50 * raws / counts):.1f}.")


if __name__ == "__main__":
    methods = {"fit": three_commands, "whole": functools.partial(three_commands, whole=True), "auto": automatically}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("method", nargs="?", choices=methods, default="fit")
    arguments = parser.parse_args()
    if arguments.folder:
        recorded(arguments.folder, methods[arguments.method])
    else:
        rough()
        simulated()
