"""Quantiles and forecasts, from a sample of the carriers. They are consistent at the base level, not unbiased."""

import math
from typing import Any

import numpy as np

from ..arrays import Floats
from ..model.compiled import CompiledModel

SAMPLE = 2**14


def describe(values: Floats, levels: tuple[float, ...]) -> dict[str, Any]:
    """The mean, standard deviation and quantiles of the finite values."""
    values = np.sort(values[np.isfinite(values)])
    if not len(values):
        return {"mean": None, "sd": None} | ({"quantiles": dict.fromkeys(map(repr, levels))} if levels else {})
    found: dict[str, Any] = {"mean": finite(values.mean()), "sd": finite(values.std())}
    if levels:
        found["quantiles"] = {repr(level): float(values[int(level * len(values))]) for level in levels}
    return found


def forecast(
    model: CompiledModel, states: Floats, now: float, horizons: tuple[float, ...], levels: tuple[float, ...],
    longest_step: float, key: int,
) -> list[dict[str, Any]]:  # fmt: skip
    """The law of every reported function at each horizon, if no more data came."""
    forecasts, reached = [], 0.0
    for index, horizon in enumerate(horizons):
        states = model.propagate(states, now + reached, now + horizon, longest_step, key + index)
        values = zip(model.model.functions, model.functions(states, now + horizon), strict=True)
        forecasts.append({"horizon": horizon, "filter": {name: describe(row, levels) for name, row in values}})
        reached = horizon
    return forecasts


def finite(value: float) -> float | None:
    """What is unknown is published as null."""
    return float(value) if math.isfinite(value) else None
