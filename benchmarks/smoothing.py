"""The smoother against exact passes, its cost, and `particles` beside it: `python -m benchmarks.smoothing`."""

import json
import subprocess
import sys
import time
from collections import deque

import numpy as np

from tests.exact.smoothers import on_a_grid
from tests.smoothing import CASES, errors
from zakai_stream.replaying import replayed

from .speed import ROOT, interpreter
from .tables import heading, row


def cost(case, estimator, units=300, rounds=7):
    """Of a lag and of hindsight, over the plain filter's; and hindsight's seconds. Medians of runs that take turns."""
    times, values = case.data(units, 1)
    rows = np.column_stack([times, np.zeros(len(times)), values])

    def seconds(keys, hindsight):
        config, began = case.config(estimator, keys), time.process_time()
        deque(replayed(config, config.stream(), [rows], "data", hindsight=hindsight), maxlen=0)
        return time.process_time() - began

    runs = [(seconds("", False), seconds("smooth = [2]", False), seconds("", True)) for _ in range(rounds)]
    return np.median([(lag / plain, whole / plain, whole) for plain, lag, whole in runs], axis=0)


def peer(case, units=300):
    """Its error, its cost over its own filter's, and its seconds."""
    (times, values), command = case.data(units, 1), [interpreter("particles"), "-m", "benchmarks.smoothing_peers"]
    reply = subprocess.check_output(command, input=json.dumps(values[:, 0].tolist()), text=True, cwd=ROOT)
    (means, filtered, seconds), (mean, sd) = (
        json.loads(reply),
        on_a_grid(case.exact, times, values, times[4::4], np.inf),
    )
    return np.sqrt(np.mean(((means[4::4] - mean[:, 0]) / sd[:, 0]) ** 2)), seconds / filtered, seconds


def main(units):
    heading("model", "lag: mean", "sd", "hindsight: mean", "sd", "cost of a lag", "of hindsight", "seconds")
    for name, make in CASES.items():
        lagged, whole, _ = errors(make(), units, 2)
        row(name, *(f"{error:.3f}" for error in (*lagged, *whole)), *(f"{part:.2f}" for part in cost(make(), "")))
    row("linear, exact", *[""] * 4, *(f"{part:.2f}" for part in cost(CASES["linear"](), "exact = true", 3000)))
    error, ratio, seconds = peer(CASES["counts"]())
    row("counts, `particles`", "", "", f"{error:.3f}", "", "", f"{ratio:.1f}", f"{seconds:.1f}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 5000)
