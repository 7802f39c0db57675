"""What is believed of a parameter before any data."""

import math
from collections.abc import Callable
from typing import NamedTuple

KEYS = {
    "normal": ("mean", "sd"),
    "lognormal": ("median", "sd"),
    "gamma": ("shape", "rate"),
    "beta": ("a", "b", "low", "high"),
    "uniform": ("low", "high"),
}
_LOG_DENSITIES: dict[str, Callable[..., float]] = {
    "normal": lambda x, mean, sd: -0.5 * ((x - mean) / sd) * ((x - mean) / sd),
    "lognormal": lambda x, median, sd: -0.5 * ((math.log(x) - math.log(median)) / sd) ** 2 - math.log(x),
    "gamma": lambda x, shape, rate: (shape - 1) * math.log(x) - rate * x,
    "beta": lambda x, a, b, low, high: (a - 1) * math.log(x - low) + (b - 1) * math.log(high - x),
    "uniform": lambda x, low, high: 0.0,
}
_CENTRES: dict[str, Callable[..., float]] = {
    "normal": lambda mean, sd: mean,
    "lognormal": lambda median, sd: median,
    "gamma": lambda shape, rate: shape / rate,
    "beta": lambda a, b, low, high: low + (high - low) * a / (a + b),
    "uniform": lambda low, high: (low + high) / 2,
}


class Prior(NamedTuple):
    law: str
    numbers: tuple[float, ...]  # In the order of `KEYS`.

    @property
    def support(self) -> tuple[float, float]:
        if self.law in ("beta", "uniform"):
            return self.numbers[-2], self.numbers[-1]
        return -math.inf if self.law == "normal" else 0.0, math.inf

    @property
    def centre(self) -> float:
        return _CENTRES[self.law](*self.numbers)

    def log_density(self, value: float) -> float:
        """Up to a constant."""
        low, high = self.support
        return _LOG_DENSITIES[self.law](value, *self.numbers) if low < value < high else -math.inf
