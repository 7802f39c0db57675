"""What the two smoothers share: the past times that they keep track of, and how a unit is cut at those."""

import math
from dataclasses import dataclass, field
from typing import Any

from ...arrays import Floats, Integers
from ..distributions import Law

Place = tuple[int, float]  # A unit's index, and the share of a unit by which the time lies before that unit's end.
Described = dict[str, dict[str, Any]]  # By reported function: `mean` and `sd`.


@dataclass(slots=True)
class Mark:
    """A past time. On particles, `values` and `ancestors` last for as long as later data can tell more of it."""

    key: int  # Marks are numbered as they are made.
    place: Place
    time: float
    inputs: Floats
    settled: Described | None = None
    values: Floats | None = None  # By reported function and particle, as they were then.
    ancestors: Integers | None = None  # Of each present particle, among those.


@dataclass
class SmoothingState:
    functions: list[str]
    next_index: int | None = None
    marks: list[Mark] = field(default_factory=list)  # Oldest first.
    law: Law | None = None  # On particles: at the last mark.
    own: bool = False  # That law is the smoother's own particles, rather than one to draw them from.
    since: int = 0  # The key of the first mark since the clock last stepped back.
    moments: list[Floats] = field(default_factory=list)  # Of a linear model, by mark: means, covariances and gains.


def place_of(lag: float, unit: float) -> Place:
    """Of the time `lag` before the end of unit 0."""
    whole = math.floor(lag / unit + 1e-9)
    return -whole, max(round(lag / unit - whole, 9), 0.0)
