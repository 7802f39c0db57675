"""Draw a signal and its observations."""

import math

import numpy as np

from .arrays import Floats, Integers
from .config import Stream
from .errors import ConfigError
from .estimator.observations import weigh
from .estimator.time_scales import time_scales
from .model.compiled import CompiledModel
from .model.definition import Model
from .units import DT, TIME, VALUES, Unit


class Simulator:
    """Readings come out as the sensor would send them: before `scale` and `offset`, and as totals if `cumulative`."""

    def __init__(self, stream: Stream, model: Model, period: float, start: float, seed: int) -> None:
        self.stream, self.period, self.start = stream, period, start
        self.model = CompiledModel(model)
        self._random = np.random.default_rng(seed % 2**64)
        mean, sd = model.initial_law()
        self.state = mean + sd * self._random.standard_normal(len(mean))
        self._count = 0
        self._totals = np.zeros(len(stream.channels))

    def _longest_step(self, time: float, columns: Integers) -> float:
        nothing = Unit(0, time, time + self.stream.unit, np.empty((0, VALUES + len(self.stream.channels))))
        data = weigh(nothing, columns, self.model, increments=False)
        rate = time_scales(self.model, self.state[:, None], data).signal_rate
        return min(self.stream.unit / 256, max(1 / (64 * rate + 1e-300), self.period / 2**16))

    def draw(self, count: int, *, brownian: bool = False) -> tuple[Floats, Floats]:
        """The next rows, and the true state at each. With `brownian` the data is pure noise, as in the paper."""
        stream, model = self.stream, self.model.model
        columns = stream.columns_of(model)
        times = self.start + (self._count + np.arange(count + 1)) * self.period
        key = int(self._random.integers(2**62))
        states, clean = self.model.path(self.state, times, self._longest_step(times[0], columns), key)
        if not (fine := (abs(states) < 1e100).all(axis=1) & np.isfinite(clean).all(axis=1)).all():
            when = times[fine.argmin()]
            raise ConfigError(f"models.{model.name}: the signal left the model's domain, or blew up, at t = {when:g}")
        self.state, self._count = states[-1], self._count + count
        span = self.period if stream.kind == "increments" else 1.0
        noise = self.model.noise * math.sqrt(span) * self._random.standard_normal((count, len(columns)))
        rows = np.full((count, VALUES + len(stream.channels)), np.nan)
        rows[:, TIME], rows[:, DT] = times[:-1], span if stream.kind == "increments" and not stream.cumulative else 0.0
        rows[:, columns] = noise if brownian else clean[:-1] * span + noise
        for column, channel in enumerate(stream.channels, VALUES):
            rows[:, column] -= stream.reading.offset.get(channel, 0.0) * span
            rows[:, column] /= stream.reading.scale.get(channel, 1.0)
        if stream.cumulative:
            totals = np.cumsum(np.vstack([self._totals, rows[:, VALUES:]]), axis=0)
            rows[:, VALUES:], self._totals = totals[:-1], totals[-1]
        return rows, states[:-1]
