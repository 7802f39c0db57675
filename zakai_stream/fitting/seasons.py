"""Find daily and weekly cycles in a series, as a few harmonics of each."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from .series import Series

_PERIODS = {"day": 86_400, "week": 604_800}
_MOST_HARMONICS = 3
_FEWEST_CYCLES = 2
_EVIDENCE = 20.0  # Twice the log-likelihood that a harmonic must gain. Chance gives that once in 20,000.
_MEMORIES = (1, 2, 4, 16, 64)  # Readings, whose means stand in for whatever else the series remembers.


class Harmonic(NamedTuple):
    season: str
    order: int
    cosine: float = 0.0
    sine: float = 0.0

    @property
    def period(self) -> int:
        return _PERIODS[self.season] // self.order

    def waves(self, times: Floats) -> Floats:
        angles = math.tau * (times % self.period) / self.period
        return np.column_stack([np.cos(angles), np.sin(angles)])


def _regress(columns: list[Floats], values: Floats) -> tuple[Floats, float]:
    design = np.column_stack(columns)
    weights = np.asarray(np.linalg.lstsq(design, values)[0])
    return weights, float(np.sum((values - design @ weights) ** 2))


def _recent_means(values: Floats) -> list[Floats]:
    sums, places = np.append(0.0, values.cumsum()), np.arange(len(values))
    sizes = [size for size in _MEMORIES if 8 * size <= len(values)]
    return [(sums[:-1] - sums[np.maximum(places - size, 0)]) / places.clip(1, size) for size in sizes]


def find_seasons(series: Series) -> list[Harmonic]:
    """A harmonic must predict a reading better than the readings before it do: any slow wander resembles a wave."""
    times, values = series.times, series.values.clip(*np.quantile(series.values, [0.01, 0.99]))
    values = values - values.mean()
    covered = float(np.minimum(np.diff(times), 10 * series.period).sum()) + series.period
    known = [np.ones(len(times)), *_recent_means(values)]
    found: list[Harmonic] = []
    squares = _regress(known, values)[1]
    for season, period in _PERIODS.items():
        for order in range(1, _MOST_HARMONICS + 1) if covered >= _FEWEST_CYCLES * period else ():
            harmonic = Harmonic(season, order)
            if harmonic.period < 4 * series.period:
                break
            fewer = _regress([*known, harmonic.waves(times)], values)[1]
            if fewer < squares * math.exp(-_EVIDENCE / max(len(times) - len(known) - 2, 1)):
                known, found, squares = [*known, harmonic.waves(times)], [*found, harmonic], fewer
    weights = _regress([known[0], *(item.waves(times) for item in found)], values)[0][1:].reshape(-1, 2).tolist()
    return [item._replace(cosine=cosine, sine=sine) for item, (cosine, sine) in zip(found, weights, strict=True)]


def seasonal_part(harmonics: list[Harmonic], times: Floats) -> Floats:
    return sum((item.waves(times) @ [item.cosine, item.sine] for item in harmonics), np.zeros(len(times)))
