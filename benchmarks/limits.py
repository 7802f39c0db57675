"""Limits: how near they are to exact answers, whether their intervals hold, and what they cost."""

import time

import numpy as np

from tests.estimator.test_limits import CASES, ENGINES, WEAR, coverage, inverse_gaussian, misses, outlook_from
from tests.exact.first_passage import crossed_by
from tests.learners import run
from tests.references import stream

from .tables import heading, row

STATES = {
    "closed form": "state.x = { drift = 0.01, diffusion = 0.1, initial = 0 }",
    "grid": 'state.x = { drift = "-0.1 * x", diffusion = 0.5, initial = 0 }',
    "paths": 'state.x = { drift = "v", diffusion = 0.1, initial = 0 }\n'
    "state.v = { drift = 0, diffusion = 1e-3, initial = 0.01 }",
}


def accuracy() -> None:
    heading("model", "engine", "error in probability", "worst error in time")
    exact = {"Brownian": (("0.002", 0.3, 2, 10, 1e3, ""), 0, inverse_gaussian(2e-3, 0.3, 8, 1e3))}
    for name, (*given, keys) in CASES.items():
        exact[name] = (
            given,
            0.1,
            crossed_by(diffusion=given[1], level=given[3], mean=given[2], sd=0.1, horizon=given[4], **keys),
        )
    for name, (given, sd, answer) in exact.items():
        for estimator in ENGINES:
            row(
                name,
                estimator,
                *map(str.format, ("{:.4f}", "{:.1%}"), misses(outlook_from(*given, estimator, sd), *answer)),
            )
    print(f"\nOf 1,000 devices that learn their wear, the 90% interval holds the life of {coverage(WEAR, 1000):.1%}.")


def cost() -> None:
    heading("way", "engine", "ms a unit", "with a limit")
    times = np.arange(3000.0)
    values = np.random.default_rng(1).normal(0, 0.5, len(times))
    for way, state in STATES.items():
        for estimator in ("exact = true", ""):
            spent = []
            for limit in ("", 'limits.high = { when = "x > 4", horizon = 1e5 }') * 3:
                model, began = (
                    f'[models.m]\n{state}\nobserve.y = {{ mean = "x", noise = 0.5 }}\n{limit}',
                    time.process_time(),
                )
                spent.append(
                    1e3 / len(run(model + stream(10, estimator), times, values)) * (time.process_time() - began)
                )
            row(way, estimator or "particles", f"{min(spent[::2]):.2f}", f"{min(spent[1::2]):.2f}")


if __name__ == "__main__":
    accuracy()
    cost()
