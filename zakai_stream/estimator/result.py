"""What a filter makes of one unit, and the small interface that every filter has."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypedDict

from ..arrays import Floats
from ..model.compiled import CompiledModel
from .distributions import Law
from .engines.particles.bank.ensembles import Group
from .innovations import Innovations
from .observations import Observations
from .time_scales import TimeScales


def finite(value: float) -> float | None:
    """What is unknown is published as null."""
    return float(value) if math.isfinite(value) else None


@dataclass(slots=True)
class Moments:
    """By reported function: the state's components, then the `report` functions."""

    mean: list[float]
    se: list[float]  # Of the mean, from simulation alone.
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


class Diagnostics(TypedDict):
    particle_steps: int
    base_steps: int
    guided: bool
    left_domain: int


@dataclass(slots=True)
class Result:
    moments: Moments
    gamma: Gamma
    log_predictive: float  # The density of this unit's data, given all that came before.
    total_log_likelihood: float
    innovations: Innovations | None  # None if the unit has no data, or they could not be worked out.
    precise: bool  # The simulation's error is small beside the posterior's spread.
    alive: bool  # False if the posterior has left the model's domain altogether.
    diagnostics: Diagnostics


class Posterior(NamedTuple):
    """What any filter can start from, when its settings have changed too much for it to carry on."""

    law: Law
    time: float  # That `law` holds at.
    usual_variance: Floats | None = None
    total_log_likelihood: float = 0.0

    def posterior(self, groups: dict[int, Group]) -> "Posterior":
        return self


class SavedState(Protocol):
    def posterior(self, groups: dict[int, Group]) -> Posterior: ...


class ModelFilter(Protocol):
    """A unit is one `update`, then either `accept` or `reacquire`. `tick` counts the stream's units."""

    model: CompiledModel
    advice: dict[str, str]  # What it has found wrong with its settings, by kind, until the caller takes it out.

    @property
    def law(self) -> Law:
        """The last posterior."""

    def start(self, data: Observations, window: int, scales: TimeScales, origin: Posterior | None) -> None:
        """Get ready for a first unit. With no `origin`, the model's initial law holds at its start."""

    def save(self) -> tuple[SavedState, dict[int, Group]]: ...

    def resume(self, state: SavedState, groups: dict[int, Group]) -> bool:
        """In place of `start`, carry on from `save`. False if that was another kind of filter, or otherwise set."""

    def cross_gap(self, data: Observations, tick: int) -> None:
        """The clock has jumped to this unit. Move the posterior there, and start the windows again."""

    def update(self, data: Observations, tick: int) -> Result:
        """Filter a unit."""

    def accept(self, result: Result) -> Result:
        """The data fits the model: go on from the posterior."""

    def reacquire(self, result: Result) -> Result:
        """The data contradicts the model: find the state from the data alone, and go on from there."""

    def quantiles(self, levels: tuple[float, ...]) -> list[dict[str, float | None]]:
        """Of the last posterior, by reported function."""

    def forecast(self, horizons: tuple[float, ...], levels: tuple[float, ...], tick: int) -> list[dict[str, Any]]:
        """The law of every reported function at each horizon, if no more data came."""

    def close(self) -> None: ...
