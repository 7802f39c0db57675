"""What a channel's readings say of its scale, before any model has learnt it."""

import math
import statistics
from dataclasses import dataclass, field
from itertools import pairwise

from .candidates import Guess

_ENOUGH, _KEPT = 8, 16  # Changes of the reading, after which the guess stands; and times between readings.
_FINEST = 1e-9  # A rounding step, over the reading's size. A filter loses its digits below that.


def _last_digit(value: float) -> float:
    digits, _, exponent = f"{value:.9g}".partition("e")
    return float(f"1e{int(exponent or 0) - len(digits.partition('.')[2])}")


@dataclass
class Guessing:
    last: list[float] = field(default_factory=list)  # The last reading's time and value.
    changes: list[float] = field(default_factory=list)  # The sizes of the first few.
    spans: list[float] = field(default_factory=list)
    least: float = math.inf  # Of all the changes so far.
    digit: float = math.inf  # The finest place that the first readings have a digit in.
    readings: int = 0

    @property
    def settled(self) -> bool:
        return len(self.changes) >= _ENOUGH

    def take(self, times: list[float], values: list[float]) -> None:
        rows = [self.last, *zip(times, values, strict=True)] if self.last else list(zip(times, values, strict=True))
        changes = [abs(later[1] - earlier[1]) for earlier, later in pairwise(rows) if later[1] != earlier[1]]
        if not self.settled:
            self.digit = min(self.digit, *map(_last_digit, values[:_KEPT]))
            self.spans = [*self.spans, *(b[0] - a[0] for a, b in pairwise(rows) if b[0] > a[0])][-_KEPT:]
            self.changes += changes[: 8 * _ENOUGH]
        self.least, self.last, self.readings = min([self.least, *changes]), list(rows[-1]), self.readings + len(values)

    def guess(self, unit: float) -> Guess:
        """One change may have been a leap, so it is not yet taken for the rounding."""
        value = self.last[1] if self.last else 0.0
        step = self.least if self.settled else min(self.least, self.digit, max(abs(value), 1.0))
        step = min(max(step, _FINEST * abs(value), 1e-30), 1e30)
        change = min(max(statistics.median(self.changes or [step]), 2 * step), 1e30)
        return Guess(value, change, step, statistics.median(self.spans or [unit]))
