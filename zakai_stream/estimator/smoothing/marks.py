"""The past times that a smoother keeps track of, how a unit is cut at those, and what a method of smoothing offers."""

import math
from dataclasses import dataclass, field
from typing import Protocol

from ...arrays import Floats, Integers
from ...model.compiled import CompiledModel
from ..distributions import Law
from ..lag import Lag
from ..observations import Observations
from ..samples import Described

Place = tuple[int, float]  # A unit's index, and the share of a unit by which the time lies before that unit's end.


@dataclass(slots=True)
class Mark:
    """A past time. Where ancestors are traced, `values` and `ancestors` last while later data can tell more of it."""

    key: int  # Marks are numbered as they are made.
    place: Place
    time: float
    inputs: Floats
    settled: Described | None = None
    values: Floats | None = None  # By reported function and draw, as they were then.
    ancestors: Integers | None = None  # Of each present draw, among those.


@dataclass
class SmoothingState:
    functions: list[str]
    next_index: int | None = None
    marks: list[Mark] = field(default_factory=list)  # Oldest first.
    law: Law | None = None  # At the last mark.
    own: bool = False  # That law is the method's own draws, rather than one to draw from.
    since: int = 0  # The key of the first mark since the clock last stepped back.
    moments: list[Floats] = field(default_factory=list)  # For a regression, by mark: means, covariances and gains.
    lag: Lag = field(default_factory=Lag)  # If its own draws have stopped short of the last mark.


class Method(Protocol):
    def follow(self, model: CompiledModel) -> None:
        """Its parameters have new values."""

    def start(self, state: SmoothingState, mark: Mark, law: Law, tick: int) -> None:
        """Break with the past, and go on from `law` at `mark`, which has just been added."""

    def step(self, state: SmoothingState, mark: Mark, data: Observations, tick: int) -> bool:
        """Take a piece of a unit, up to `mark`, which has just been added. False if that cannot be done."""

    def describe(self, state: SmoothingState, at: int) -> Described:
        """The state at one of the marks, given the data so far."""

    def forget(self, state: SmoothingState, count: int) -> None:
        """So many of the oldest marks are about to go."""

    def hindsight(self, state: SmoothingState) -> dict[int, Described]:
        """By key, every mark that there has been."""


def place_of(lag: float, unit: float) -> Place:
    """Of the time `lag` before the end of unit 0."""
    whole = math.floor(lag / unit + 1e-9)
    return -whole, max(round(lag / unit - whole, 9), 0.0)
