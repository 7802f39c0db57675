"""What a step costs under other laws and events, and what keeping the particles in order costs and gains.

The variance is that of the mean over seeds, at one budget. The settings take turns, and compilation is left out.
"""

import contextlib
import os
import time
from unittest import mock

import numpy as np

from tests import menagerie, zoo
from zakai_stream import Filter, parse_config
from zakai_stream.model.definition import Model

from .tables import heading, row

NAMES = ("lognormal", "gamma", "poisson", "binomial", "volatility", "student", "jumps", "regime in the drift", "walls")
NORMAL = {"normal, 10 a unit": zoo.ou(1, 1, 0.3, 10), "normal, 1,024 a unit": zoo.ou(1, 0.5, 1, 1024, "increments")}


def run(case: zoo.Case, columns: dict, estimator: str, patch: dict) -> tuple[float, np.ndarray]:
    """Nanoseconds a particle-step, and the means."""
    with mock.patch.multiple(Model, **patch) if patch else contextlib.nullcontext():
        running = Filter(parse_config("[compute]\nthreads = 1\n" + case.text(estimator)))
        running.feed({key: own[: 10 * case.rate] for key, own in columns.items()})
        began = time.process_time()
        reports = [
            item["models"]["m"] for item in running.feed({key: own[10 * case.rate :] for key, own in columns.items()})
        ]
    cost = 1e9 * (time.process_time() - began) / sum(report["diagnostics"]["particle_steps"] for report in reports)
    return cost, np.array([report["filter"]["x"]["mean"] for report in reports])


def compare(name: str, case: zoo.Case, patches: tuple[dict, dict], units: int = 110, seeds: int = 5) -> None:
    """The patches put the model in order, and out of it."""
    times, values = case.data(units, 1)
    columns, cells = {"t": times, "y": values[:, 0]}, []
    for budget in (1e5, 1e6):
        settings = (f"budget = {budget}\nseed = {seed}" for seed in range(seeds))
        runs = [[run(case, columns, estimator, patch) for patch in patches] for estimator in settings]
        costs = np.median([[own[0] for own in pair] for pair in runs], axis=0)
        variances = np.var([[own[1] for own in pair] for pair in runs], axis=0).mean(axis=1)
        cells += [f"{costs[0]:.1f}", f"{costs[0] / costs[1]:.1f}x", f"{variances[1] / variances[0]:.1f}x"]
    row(name, *cells)


if __name__ == "__main__":
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    columns = ("over that with no order", "the variance falls")
    heading("model", "ns a particle-step, at a budget of 1e5", *columns, "ns, at 1e6", *columns)
    for title in NAMES:
        compare(title, menagerie.CASES[title](), ({}, {"ordered_by": None}))
    for title, normal in NORMAL.items():
        compare(title, normal, ({"plain": False}, {}))
