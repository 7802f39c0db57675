"""The smoother against exact passes, its cost, and `particles` beside it: `python -m benchmarks.smoothing`."""

import sys
import time
from collections import deque

import numpy as np

from tests.exact.smoothers import on_a_grid
from tests.smoothing import CASES, errors
from zakai_stream.replaying import replayed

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


def peer(case, units=300, size=4096):
    """Backward sampling by MCMC after a bootstrap filter, on the counts, with the exact transition."""
    from particles import SMC, distributions, state_space_models

    class Counts(state_space_models.StateSpaceModel):
        def PX0(self):
            return distributions.Normal(scale=0.5)

        def PX(self, t, xp):
            return distributions.Normal(np.exp(-0.25) * xp, np.sqrt((1 - np.exp(-0.5)) / 2))

        def PY(self, t, xp, x):
            return distributions.Poisson(3 * np.exp(x))

    times, values = case.data(units, 1)
    SMC(fk=state_space_models.Bootstrap(ssm=Counts(), data=values[:9, 0]), N=size).run()
    began = time.process_time()
    (run := SMC(fk=state_space_models.Bootstrap(ssm=Counts(), data=values[:, 0]), N=size, store_history=True)).run()
    filtered = time.process_time() - began
    paths = np.array(run.hist.backward_sampling_mcmc(size))[4::4]
    seconds, (mean, sd) = time.process_time() - began, on_a_grid(case.exact, times, values, times[4::4], np.inf)
    return np.sqrt(np.mean(((paths.mean(axis=1) - mean[:, 0]) / sd[:, 0]) ** 2)), seconds / filtered, seconds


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
