"""Describe a reported function by its values at equally weighted states."""

from typing import Any

import numpy as np

from ..arrays import Floats
from .result import finite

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
