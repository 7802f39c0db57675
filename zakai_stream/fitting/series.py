"""One column of a recording, and robust statistics of it: a recording has accidents."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats


def spread(values: Floats) -> float:
    """A standard deviation that a few wild values cannot move, and that coarse rounding does not make zero."""
    distances = abs(values - np.median(values))
    return float(min(np.quantile(distances, 0.75) / 1.15 or math.inf, np.sqrt(np.mean(distances**2))))


@dataclass(frozen=True)
class Series:
    times: Floats
    values: Floats
    least_noise: float = 0.0  # What rounding alone gives.

    @property
    def period(self) -> float:
        steps = np.diff(self.times)
        return float(np.median(steps[steps > 0]))

    def at(self, times: Floats) -> Floats:
        """With each value held until the next."""
        return self.values[np.maximum(self.times.searchsorted(times, side="right") - 1, 0)]

    def change(self, lag: int, order: int = 1) -> float:
        """The variance of differences over `lag` readings."""
        values = self.values
        for _ in range(order):
            values = values[lag:] - values[:-lag]
        return spread(values) ** 2

    @property
    def lags(self) -> list[int]:
        return [2**power for power in range(1, max(2, int(math.log2(len(self.values) / 5)) + 1))]

    def noise_and_rate(self) -> tuple[float, float]:
        """The sd of a reading's noise, and the variance that the signal gains in a second: from the variogram."""
        near = max(self.change(1), 2 * self.least_noise**2, 1e-18 * max(float(np.median(self.values)) ** 2, 1e-12))
        lag = next((lag for lag in self.lags if self.change(lag) > 1.5 * near), self.lags[-1])
        gain = max(self.change(lag) - near, 0.1 * near) / (lag - 1)
        return max(math.sqrt(max(near - gain, 0.1 * near) / 2), 1.2 * self.least_noise), gain / self.period
