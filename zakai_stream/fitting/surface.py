"""A likelihood over the free parameters' unbounded coordinates. It holds the best point so far."""

import math
import time
from collections.abc import Callable

import numpy as np

from ..arrays import Floats
from ..compute import Answer, Compute
from ..model.compiled import CompiledModel
from .likelihood import Likelihood
from .parameters import Free

Progress = Callable[[str, float], None]  # Takes the stage, and the fraction done.
_WORTH_THREADS = (
    0.015  # Seconds for one pass. The kernels are compiled again for that, and a short pass is mostly Python.
)


class Surface:
    def __init__(self, likelihood: Likelihood, free: list[Free], threads: int, progress: Progress) -> None:
        self.likelihood, self.free, self.threads, self._progress = likelihood, free, threads, progress
        self.start = np.array([item.coordinate(item.start) for item in free])
        self.bounded = np.array([item.bounded for item in free])
        self.best, self.top = self.start, -math.inf
        self.stage, self.done = "Kalman filter" if likelihood.model.linear else "Gaussian filter", 0.0
        self._seconds = 0.0  # That the last pass took.

    def values(self, point: Floats) -> dict[str, float]:
        return {item.name: item.value(place) for item, place in zip(self.free, point.tolist(), strict=True)}

    def model_at(self, point: Floats) -> CompiledModel | None:
        return self.likelihood.at(self.values(point))

    def reach(self, point: Floats) -> Floats:
        """How far each coordinate may sensibly move at a time."""
        return np.where(self.bounded, 1.0, np.maximum(abs(point), np.where(self.start, abs(self.start), 1.0)))

    def note(self, point: Floats, value: float) -> None:
        """From here on, only a better point is kept."""
        self.best, self.top = point, value

    def regrid(self, point: Floats, *, finely: bool) -> None:
        self.likelihood.regrid(self.values(point), finely=finely)

    def tell(self) -> None:
        self._progress(self.stage, self.done)

    def each(self, function: Callable[[CompiledModel | None], Answer], points: Floats) -> list[Answer]:
        """A function of the model at each row. Long passes are shared between threads."""
        self.tell()
        shared = self.threads > 1 and len(points) > 1 and self._seconds > _WORTH_THREADS

        @np.errstate(all="ignore")
        def one(point: Floats) -> tuple[Answer, float]:
            began, model = time.perf_counter(), self.model_at(point)
            if model is not None:
                model.unlocked = shared
            return function(model), time.perf_counter() - began

        found = list(Compute(self.threads if shared else 1).map(one, list(points)))
        self._seconds = min(seconds for _, seconds in found) if len(found) > 1 else self._seconds
        return [answer for answer, _ in found]

    def smooth(self, points: Floats) -> Floats:
        return np.array(self.each(self.likelihood.smooth, points))
