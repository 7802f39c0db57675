"""What the engines share that hold the posterior as one law, and draw nothing."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...arrays import Floats
from ...model.compiled import CompiledModel
from ..approximation import approximate
from ..course import Course, Passage
from ..distributions import Gaussian, Law, gaussian_for
from ..engine import IMPOSSIBLE, Effort, Engine, Estimate, Rejected
from ..forgetting import TOLERATED, carry_over, faded, in_sds
from ..grid import GridRule
from ..innovations import Innovations
from ..observations import Observations, no_readings
from ..result import Step
from ..smoothing.marks import Method, SmoothingState
from ..smoothing.regression import Regression
from ..time_scales import TimeScales
from ..windows import Window

_MOST_STEPS = 1024  # For re-acquiring the state. A model that needs more is followed without its dynamics.


class Filtered(NamedTuple):
    end: Any  # A law of the engine's own kind.
    log_likelihood: float
    innovations: Innovations | None
    scores: Floats | None
    precise: bool = True
    steps: int = 0


@dataclass
class RecursiveState:
    law: Law
    time: float  # That `law` holds at.
    rule: GridRule  # The grid that the model's time scales call for. Innovations are grouped by its steps.
    doubt: Floats | None = None  # The covariance of what error is left from units that were not `precise`.

    def origin(self) -> tuple[Law, float]:
        return self.law, self.time


class RecursiveEngine(Engine):
    records: ClassVar = {"recursive": (RecursiveState, "law time rule doubt")}
    state: RecursiveState

    @staticmethod
    @abstractmethod
    def adopt(model: CompiledModel, law: Law) -> Any:
        """Any law, as one of the engine's own kind."""

    @staticmethod
    @abstractmethod
    def filter(model: CompiledModel, law: Any, data: Observations, pooling: float | None) -> Filtered | None:
        """None if a number overflows, or an expression is undefined. Components beyond the model's are carried along.

        Innovations are grouped in steps of `pooling` seconds, or one by one if that is 0. With None there are none.
        """

    def start(self, law: Law, data: Observations, window: int, scales: TimeScales) -> None:
        self.state = RecursiveState(law, data.start, scales.rule)
        self.restart(law, data.start, data)

    def step(self, data: Observations, tick: int, windows: list[Window]) -> Step:
        found = self.filter(self.model, self.state.law, data, self.state.rule.pooling(data))
        alive, size = found is not None, self.model.states
        found = found or Filtered(Gaussian(np.full(size, math.nan), np.zeros((size, size))), -math.inf, None, None)
        self._data, self._end, self._alive = data, found.end, alive
        innovations, variances = found.innovations if data.readings else None, found.end.covariance.diagonal()
        diagnostics = {"particle_steps": 0, "base_steps": found.steps, "guided": False, "left_domain": 0}
        precise = found.precise and not self._in_doubt(data, variances)
        if alive and not found.precise:
            self.state.doubt = found.end.covariance + (0.0 if self.state.doubt is None else self.state.doubt)
        return Step(found.log_likelihood, innovations, found.scores, variances, precise, alive, diagnostics)

    def _in_doubt(self, data: Observations, variances: Floats) -> bool:
        """Let any earlier error fade through a unit. True if too much of it is left."""
        state = self.state
        if state.doubt is not None:
            nodes = self._nodes(data)
            rough = approximate(self.model, data, nodes, gaussian_for(self.model, state.law), traced=True)
            state.doubt = faded(state.doubt, carry_over(rough, self.model.states, len(nodes) - 1), variances)
        return state.doubt is not None and in_sds(state.doubt.diagonal(), variances).max() > TOLERATED

    def _nodes(self, data: Observations) -> Floats:
        return replace(self.state.rule, steps=min(self.state.rule.steps, _MOST_STEPS)).nodes(data)

    def accept(self, step: Step, closing: Window | None) -> bool:
        self.state.law, self.state.time = self._end, self._data.start + self._data.length
        return False

    def reject(self, *, contradicted: bool) -> Rejected:
        law, variances = self.state.law, self._end.covariance.diagonal() if self._alive else None
        self.state.doubt = None if contradicted else self.state.doubt
        return Rejected(self._data, self._nodes(self._data), Gaussian(law.mean, law.covariance), variances)

    def restart(self, law: Law, time: float, data: Observations) -> None:
        self._end = self.state.law = self.adopt(self.model, law)
        self.state.time = time

    @property
    def law(self) -> Law:
        return self.state.law

    @property
    def law_time(self) -> float:
        return self.state.time

    @property
    def posterior(self) -> Law:
        found: Law = self._end
        return found

    def predict(self, model: CompiledModel, law: Law, start: float, end: float, key: int) -> Law | None:
        found = self.filter(model, self.adopt(model, law), no_readings(model, start, end - start), None)
        return found.end if found and found.precise else None

    @classmethod
    def likelihood(cls, model: CompiledModel, course: Course, effort: Effort, seed: int) -> Estimate:
        log = course.log_likelihood(model, cls.advance)
        return Estimate(log, 1, 0.0) if math.isfinite(log) else IMPOSSIBLE

    @classmethod
    def advance(cls, model: CompiledModel, law: Law, data: Observations, nodes: Floats) -> Passage | None:
        found = cls.filter(model, cls.adopt(model, law), data, None)
        return found and Passage(found.end, found.log_likelihood, data.times, found.scores)

    @classmethod
    def carry(cls, model: CompiledModel, law: Law, data: Observations) -> tuple[Law, Law] | None:
        """For a `Regression`."""
        found = cls.filter(model, cls.adopt(model, law).doubled(), data, None)
        return found and (found.end.leading(model.states), found.end)

    def smoothing(self, past: SmoothingState, *, keeping: bool) -> Method:
        return Regression(self.model, self.carry, keeping=keeping)

    def save(self) -> RecursiveState:
        return self.state

    def resume(self, state: Any) -> bool:
        self.state = state
        return True
