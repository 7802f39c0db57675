"""An unbiased estimate of the likelihood of whole recordings, as a function of a model's parameters."""

import math
from dataclasses import replace
from typing import NamedTuple

from ..config import Stream
from ..errors import ConfigError, InputError, choices, quote
from ..estimator.course import Course
from ..estimator.engine import IMPOSSIBLE, Effort, Estimate
from ..estimator.engines import engine_named
from ..model.compiled import CompiledModel
from ..model.definition import Model
from ..units import Unit
from .likelihood import EXACT_STRETCH, STRETCH, Values
from .parameters import NOISE, free_parameters

_TOLERANCE = 0.1  # The base step's bias in the log. The corrections remove it, but their variance goes by its square.
_AIM = 0.1  # For `se`.
_PILOT, _FEWEST, _MOST = 512, 256, 2**16  # Draws.
_PILOT_SEED = 2**63  # The seeds that a user gives stay below this.
_MOST_WORK = 2e8  # Draws times steps, unless a `budget` is given.


class Plan(NamedTuple):
    """How to estimate the likelihood near some values. Any plan is unbiased at any values."""

    engine: str
    course: Course
    effort: Effort

    def estimate(self, model: CompiledModel | None, seed: int) -> Estimate:
        if model is None:
            return IMPOSSIBLE
        return engine_named(self.engine).likelihood(model, self.course, self.effort, seed)


def plan_for(engine: str, model: CompiledModel, course: Course, aim: float, threads: int) -> Plan:
    """A grid, and as many draws as give an `se` of about `aim`. A pilot run measures that, and is thrown away."""
    if not engine_named(engine).gridded:
        return Plan(engine, course, Effort())
    stream, settings = course.stream, course.stream.estimator
    course = (
        course.regridded(model, _TOLERANCE)
        if settings.base_level is None
        else course.at_level(model, settings.base_level)
    )
    pilot = Plan(engine, course, Effort(_PILOT, None, threads))
    variance = min(pilot.estimate(model, _PILOT_SEED).se ** 2, 1e9) * _PILOT
    draws = min(variance / aim**2, _MOST, _MOST_WORK / course.steps)
    if settings.budget is not None:
        span = sum(item.unit.end - item.unit.start for item in course.stretches if not item.is_gap)
        draws = min(settings.budget * math.ceil(span / stream.unit) / course.steps, 64 * _MOST)
    draws = max(int(draws), _FEWEST)
    return Plan(engine, course, Effort(draws, variance / draws, threads))


def unbiased_engine(stream: Stream, model: Model) -> str:
    """The stream's engine; or if that approximates, the one that it is checked against."""
    name = stream.engine_of(model)
    return engine_named(name).reference or name


class UnbiasedLikelihood:
    """What `zakai_stream.likelihood` returns. The same parameters and seed always give the same answer."""

    def __init__(self, stream: Stream, model: Model, devices: list[list[Unit]], threads: int) -> None:
        model = free_parameters(replace(model, bounds={}), [], [])[0]  # A noise that is a plain number gets a name.
        self._engine, self._threads, self._model = unbiased_engine(stream, model), threads, CompiledModel(model)
        self._course = Course.of(
            stream, model, devices, STRETCH if engine_named(self._engine).gridded else EXACT_STRETCH
        )
        self._last: tuple[dict[str, float], Plan] | None = None

    def _checked(self, parameters: Values) -> dict[str, float]:
        known = self._model.model.parameters
        values: dict[str, float] = {}
        for name, value in parameters.items():
            every = [other for other in known if other.startswith(NOISE)] if name == "noise" else []
            if name not in known and not every:
                model = quote(self._model.model.name)
                raise ConfigError(f"model {model} has no parameter {quote(name)}; {choices(str(name), known)}")
            try:
                values |= dict.fromkeys([name] if name in known else every, float(value))
            except (TypeError, ValueError):
                raise InputError(f"the parameter {quote(name)} must be a number, not {quote(value)}") from None
        return values

    def __call__(self, parameters: Values | None = None, seed: int = 0) -> Estimate:
        """The `parameters` override the model's. Where they are not allowed, the likelihood is 0."""
        if not (hasattr(seed, "__index__") and 0 <= seed < _PILOT_SEED):
            raise InputError(f"the seed must be a whole number from 0, not {quote(seed)}")
        values = self._checked(parameters or {})
        try:
            model = self._model.with_parameters(values)
        except ConfigError:
            return IMPOSSIBLE
        if not all(map(math.isfinite, values.values())):
            return IMPOSSIBLE
        if (last := self._last) is None or last[0] != values:
            last = self._last = values, plan_for(self._engine, model, self._course, _AIM, self._threads)
        return last[1].estimate(model, int(seed))
