"""Learn from each unit that a model's filter has taken."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ...config import Stream
from ...errors import ConfigError
from ...model.compiled import CompiledModel
from ...model.expressions import names
from ...units import Unit
from ..course import NO_GRID, Passage
from ..distributions import Gaussian, Law, Mixture, initial_law
from ..engine import Engine
from ..engines import engine_named
from ..observations import Observations, no_readings, weigh
from ..result import Step
from .belief import Belief
from .twins import Twins, shifts_for, twin_models

_ASTRAY = 20.0  # Nats by which the twins find a unit less likely than the stream's engine does.
_PARTED = 1e-4  # In nats, or in sd. It is a slope of a hundred over the prior's sd.


@dataclass
class LearningState:
    belief: Belief
    twins: Twins | None = None  # None: they are to start from the engine's law.
    doubted: bool = False  # Whether the last unit was passed over for its sudden information.


def _scores(passages: list[Passage]) -> Floats:
    return np.array([item.scores for item in passages]).reshape(len(passages), -1)


def twin_engine(model: CompiledModel) -> type[Engine]:
    return engine_named("exact" if model.model.linear else "gaussian")


class Learner:
    def __init__(self, stream: Stream, origin: CompiledModel, state: LearningState) -> None:
        self.state, self._origin, self._engine = state, origin, twin_engine(origin)
        self._columns, self._increments = stream.columns_of(origin.model), stream.kind == "increments"
        belief = state.belief
        self._shifts = shifts_for(belief) if state.twins is None else state.twins.shifts
        if (models := twin_models(origin, belief, belief.centre, self._shifts)) is None:
            raise ConfigError(f"models.{origin.model.name}.learn: the model means nothing just above these values")
        self._models = models
        self.is_reported = any(names(item) & {*belief.names, *belief.given} for item in origin.model.report.values())
        self.step = self._still = np.zeros(len(belief.names))  # How the last unit moved the coordinates.
        self.slopes = np.zeros((len(belief.names), origin.states))

    @property
    def model(self) -> CompiledModel:
        """With the values learnt so far."""
        return self._models[0]

    def start(self, time: float, law: Law | None = None) -> None:
        """From a law that does not depend on the parameters; or else from the model's initial one, which may."""
        if law is not None and (self._origin.model.linear or not isinstance(law, Mixture)):
            law = Gaussian(law.mean, law.covariance)  # A mixture is kept, or the twins would part from its engine.
        laws = [initial_law(model) if law is None else law for model in self._models]
        self.state.twins = Twins(list(laws), self._shifts, time)

    def predicted(self, twins: Twins, time: float, inputs: Floats) -> Twins | None:
        """At a later time, with no readings and with the inputs held."""
        laws = []
        for model, law in zip((model.holding(inputs) for model in self._models), twins.laws, strict=True):
            found = self._engine.advance(model, law, no_readings(model, twins.time, time - twins.time), NO_GRID)
            if found is None:
                return None
            laws.append(found.end)
        return Twins(laws, twins.shifts, time)

    def cross_gap(self, data: Observations) -> None:
        if (twins := self.state.twins) is not None:
            self.state.belief.wander(data.start - twins.time)
            self.state.twins = (
                self.predicted(twins, data.start, data.earlier_inputs) if data.start > twins.time else None
            )

    def _passages(self, unit: Unit, data: Observations, twins: Twins, first: Passage | None) -> list[Passage] | None:
        """`first` stands for the twin that has no parameter shifted."""
        found = [] if first is None else [first]
        for model, law in zip(self._models[len(found) :], twins.laws[len(found) :], strict=True):
            own = weigh(unit, self._columns, model, increments=self._increments, pieces=data.inputs)
            if (passage := self._engine.advance(model, law, own, NO_GRID)) is None:
                return None
            found.append(passage)
        return found

    def _have_parted(self, passages: list[Passage]) -> bool:
        """Now and then the Gaussian engine splits a term in one twin and not in the rest. That is no slope.

        A slight parting shows only as sudden information. If the next unit has as much, it is real.
        """
        if self._origin.model.linear:
            return False
        first, state = passages[0], self.state
        state.doubted = not state.doubted and state.belief.is_sudden(_scores(passages), self._shifts)
        if state.doubted:
            return True
        size = max(abs(first.log_likelihood), 1.0) ** 0.5
        gains = max(abs(item.log_likelihood - first.log_likelihood) for item in passages)
        apart = abs(np.array([item.end.mean for item in passages]) - first.end.mean)
        sds = np.sqrt(abs(first.end.covariance.diagonal()))
        return gains > _PARTED * size or bool((apart > _PARTED * np.where(sds > 0, sds, np.inf)).any())

    def learn(self, engine: Engine, unit: Unit, data: Observations, step: Step, *, lost: bool, held: bool) -> None:
        """The engine has taken the unit. Move the parameters, unless they are `held`; and its state with them."""
        state, belief, own = self.state, self.state.belief, isinstance(engine, self._engine)
        first = Passage(engine.law, step.log_predictive, None, step.scores) if own else None
        passages = self._passages(unit, data, state.twins, first) if state.twins and step.alive else None
        if passages and (
            self._have_parted(passages) or (passages[0].log_likelihood < step.log_predictive - _ASTRAY and not lost)
        ):
            passages = None
        belief.wander(data.length)
        if passages is None or lost:
            self.start(unit.end, engine.posterior)
        else:
            state.twins = Twins([item.end for item in passages], self._shifts, unit.end)
        assert state.twins is not None
        self.slopes, self.step = state.twins.slopes(self._origin), self._still
        if passages is None or not data.readings:
            return
        logs = np.array([item.log_likelihood for item in passages])
        move = belief.step(_scores(passages), logs, self._shifts, held=held)
        if not held and (models := twin_models(self._origin, belief, centre := belief.centre + move, self._shifts)):
            state.twins.move(move @ self.slopes)
            belief.centre, self.step, self._models = centre, move, models
            engine.model = self.model.holding(data.last_inputs)
            if own:
                engine.restart(state.twins.laws[0], unit.end, data)
