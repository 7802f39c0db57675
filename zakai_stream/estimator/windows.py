"""Windows: the runs of units that gamma and the likelihood are published over.

All the models of a stream open theirs together, so that their likelihoods can be compared.
"""

from dataclasses import dataclass
from typing import Any

from .time_scales import TimeScales


@dataclass(slots=True)
class Window:
    start: float
    age: int = 0  # In units.
    log_likelihood: float = 0.0  # The sum of the units' log predictive densities.
    log_gamma: float = 0.0
    corrections: Any = None  # What an engine keeps for it, to do better than those sums.


def window_stride(window: int) -> int:
    """Units between the openings of two windows."""
    return (window + 1) // 2


def window_opens(window: int, tick: int) -> bool:
    """`tick` counts the stream's units."""
    return window > 0 and tick % window_stride(window) == 0


def windows_open(window: int) -> float:
    """How many are open at once, on average."""
    return window / window_stride(window) if window else 1.0


def suggest_window(scales: TimeScales, length: float) -> int:
    """Long enough to forget where it opened; no longer, since the error of gamma grows with the information in it."""
    time_constants = scales.filter_rate * length  # Of the filter's forgetting, in one unit.
    return 8 if time_constants < 2 else 4 if time_constants < 8 else 2
