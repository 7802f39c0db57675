"""Describe a reported function by its values at equally weighted states."""

from typing import Any

import numpy as np

from ..arrays import Floats
from ..model.compiled import CompiledModel
from .angles import about_mean
from .result import finite

SAMPLE = 2**14
Described = dict[str, dict[str, Any]]  # By reported function: `mean`, `sd` and any `quantiles`.


def describe(values: Floats, levels: tuple[float, ...], period: float = 0.0) -> dict[str, Any]:
    """The mean, standard deviation and quantiles of the finite values. With a `period`, they are angles."""
    values = values[np.isfinite(values)]
    if not len(values):
        return {"mean": None, "sd": None} | ({"quantiles": dict.fromkeys(map(repr, levels))} if levels else {})
    values, mean, sd = about_mean(values, period) if period else (values, values.mean(), values.std())
    found: dict[str, Any] = {"mean": finite(mean), "sd": finite(sd)}
    if levels:
        values = np.sort(values) % period if period else np.sort(values)
        found["quantiles"] = {repr(level): float(values[int(level * len(values))]) for level in levels}
    return found


def describe_all(model: CompiledModel, states: Floats, time: float, levels: tuple[float, ...]) -> Described:
    values = zip(model.model.functions, model.functions(states, time), strict=False)
    return {name: describe(row, levels, model.model.periods.get(name, 0.0)) for name, row in values}
