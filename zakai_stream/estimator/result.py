"""What an engine makes of one unit, and what the driver adds to that."""

import math
from dataclasses import dataclass

from ..arrays import Floats
from .distributions import Gaussian
from .innovations import Innovations


def finite(value: float) -> float | None:
    """What is unknown is published as null."""
    return float(value) if math.isfinite(value) else None


@dataclass(slots=True)
class Moments:
    """By reported function: the state's components, then the `report` functions."""

    mean: list[float]
    se: list[float]  # Of the mean, from simulation alone. NaN if the engine's error is not measured.
    sd: list[float]


@dataclass(slots=True)
class Gamma:
    """The unnormalised filter over the window that began at `start`."""

    start: float
    log_mass: float  # Of gamma(1), in magnitude.
    sign: int
    relative_se: float
    log_likelihood: float
    ratios: list[float]  # gamma(F) / gamma(1), by reported function.


@dataclass(slots=True)
class Step:
    log_predictive: float  # The density of this unit's data, given all that came before.
    innovations: Innovations | None  # None if the unit has no data, or they could not be worked out.
    scores: Floats | None  # Each reading's normal score, by channel. Only heavy-tailed channels need them.
    variances: Floats  # Of the state's posterior.
    precise: bool  # The engine's own error is small beside the posterior's spread.
    alive: bool  # False if the posterior has left the model's domain altogether.
    diagnostics: dict[str, int]
    moments: Moments | None = None  # If the engine has better than those of its `posterior`.
    gamma: Gamma | None = None  # Over the oldest window, if it has better than the product of the units' densities.
    fallback: Gaussian | None = None  # What to go on from, if it has missed data that fits the model.


@dataclass(slots=True)
class Result:
    step: Step
    moments: Moments
    gamma: Gamma
    total_log_likelihood: float
