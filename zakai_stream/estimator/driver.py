"""The filter for one model, on any engine: windows, gaps, finding a lost state, quantiles and forecasts."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats
from ..compute import Compute
from ..config import Stream
from ..model.compiled import CompiledModel
from ..model.definition import Model
from ..units import Unit
from .distributions import Gaussian, Law, gaussian_for, initial_law
from .engine import EngineState, Rejected
from .engines import engine_named
from .functions import Functions, functions_of
from .grid import halved
from .learning.belief import Belief
from .learning.learner import Learner, LearningState
from .learning.widening import widened_quantiles, widening
from .limits.outlook import outlook_of
from .limits.outset import Outset, Passing
from .observations import Observations, no_readings
from .outliers import extend_run
from .randomness import FORECAST, GAP
from .reacquisition import find_state
from .result import Gamma, Moments, Result, Step
from .samples import Described
from .time_scales import TimeScales
from .windows import Window, window_opens

_BLOWN_UP = 1e3  # A value that one unit has made this many times larger is the work of too long a step.
_INSTANT = 1e-9  # Of a unit.
_STIFF_STEPS = 1024  # So the unit is gone through again with about this many.


class Posterior(NamedTuple):
    """What any engine can start from, when the settings or the parameters have changed too much to carry on."""

    law: Law
    time: float  # That `law` holds at.
    usual_variance: Floats | None = None
    total_log_likelihood: float = 0.0
    learning: LearningState | None = None

    def posterior(self) -> "Posterior":
        return self


@dataclass
class FilterState:
    """Exactly what a checkpoint holds."""

    window: int  # The age at which a window closes.
    length: float  # Of a unit.
    usual_variance: Floats | None  # Of the state's posterior, when last the filter was following it.
    total_log_likelihood: float
    windows: list[Window] = field(default_factory=list)  # Oldest first.
    wild_runs: list[float] = field(default_factory=list)  # By heavy-tailed channel. See `outliers`.
    engine: EngineState | None = None  # Only in what `save` returns.
    learning: LearningState | None = None  # Likewise.

    def posterior(self) -> Posterior:
        assert self.engine is not None
        return Posterior(*self.engine.origin(), self.usual_variance, self.total_log_likelihood, self.learning)


class ModelFilter:
    """A unit is one `update`, then either `accept` or `reacquire`. `tick` counts the stream's units."""

    state: FilterState

    def __init__(self, stream: Stream, model: Model, compute: Compute) -> None:
        self.stream, self.definition, self.engine_name = stream, model, stream.engine_of(model)
        self.engine = engine_named(self.engine_name)(stream, model, compute)
        self._origin, self._initial, self._functions = self.model, initial_law(self.model), functions_of(self.model)
        self.learner: Learner | None = None
        self._unknown: list[float] = []  # By reported function: the variance that the parameters' has added.
        if model.learn:
            self.believe(LearningState(Belief.of(model)))

    def believe(self, learning: LearningState) -> None:
        """Take its values for the parameters."""
        self.learner = Learner(self.stream, self._origin, learning)
        self.engine.model = self.learner.model
        self._follow_values()
        self._initial = initial_law(self.model if self.definition.template else self._origin)

    def recall(self, learning: LearningState | None, *, exactly: bool) -> None:
        """Take up what was stored. Unless the model is `exactly` the same, its twins start again."""
        if learning is not None and self.learner is not None:
            old = learning.belief
            belief = old if self.definition.template else Belief.of(self.definition).inherit(old)
            same = exactly and (belief.names, belief.logs) == (old.names, old.logs)
            self.believe(replace(learning, belief=belief, twins=learning.twins if same else None))

    def _follow_values(self) -> None:
        if self.learner and self.learner.is_reported:
            self._functions = Functions(self.model)

    @property
    def model(self) -> CompiledModel:
        return self.engine.model

    def start(self, data: Observations, window: int, scales: TimeScales, origin: Posterior | None) -> None:
        """Get ready for a first unit. With no `origin`, the model's initial law holds at its start."""
        law, time, usual_variance, total, _ = origin or Posterior(self._initial, data.start)
        self.state = FilterState(window, data.length, usual_variance, total)
        self.engine.random.turn_to(-1)
        if origin:
            law = self.engine.cross_gap(law, time, data, self.engine.random.key(GAP)) or self._initial
        self.engine.start(law, data, window, scales)
        if self.learner:
            self.learner.start(data.start, law if origin else None)

    def cross_gap(self, data: Observations, tick: int) -> None:
        """The clock has jumped to this unit. Move the posterior there, and start the windows again."""
        self.engine.random.turn_to(tick)
        self._break_off()
        self.engine.skip_to(data, self.engine.random.key(GAP), self._initial)
        if self.learner:
            self.learner.cross_gap(data)

    def _break_off(self) -> None:
        self._close_windows()
        self.state.wild_runs = []

    def _close_windows(self, count: int | None = None) -> None:
        """The oldest `count`, or all."""
        for window in self.state.windows[:count]:
            self.engine.release(window)
        del self.state.windows[:count]

    def update(self, data: Observations, tick: int) -> Result:
        state, engine, windows = self.state, self.engine, self.state.windows
        self._data, self._time, engine.model = data, data.start + data.length, engine.model.holding(data.last_inputs)
        engine.random.turn_to(tick)
        if not windows or window_opens(state.window, tick):
            windows.append(Window(data.start))
        for window in windows:
            window.age += 1

        while (step := engine.step(data, tick, windows)) is None:
            self._close_windows()
            windows.append(Window(data.start, age=1))

        state.total_log_likelihood += step.log_predictive if math.isfinite(step.log_predictive) else 0.0
        for window in windows:
            window.log_likelihood += step.log_predictive
            window.log_gamma += step.log_predictive - data.likelihood_offset + data.gamma_offset
        if engine.model.model.heavy_tailed:
            self._follow_wild_runs(step)
        moments, oldest = step.moments or self._moments(), windows[0]
        gamma = step.gamma or Gamma(
            oldest.start, oldest.log_gamma, int(step.alive), engine.unmeasured, oldest.log_likelihood, moments.mean
        )
        self._largest = self._largest_sound() if self._is_suspect(step) else None
        if self._has_blown_up(moments):
            step.precise = False
        if self._largest is not None and self._has_blown_up(replace(moments, mean=gamma.ratios)):
            gamma.ratios = [math.nan] * len(gamma.ratios)
        return Result(step, moments, gamma, state.total_log_likelihood)

    def _is_suspect(self, step: Step) -> bool:
        """Under a curved drift, one path can explode while the rest are sound and agree."""
        usual = self.state.usual_variance
        if not step.precise or usual is None or not self.model.model.curved_drift:
            return not step.precise
        return bool((step.variances > _BLOWN_UP**2 * usual).any())

    def _largest_sound(self) -> Floats:
        """By component, from its size before the unit. One that has only ever been 0 has no limit."""
        laws, usual = (self.engine.law, self._initial), self.state.usual_variance
        sizes = np.sum([abs(law.mean) + np.sqrt(abs(law.covariance.diagonal())) for law in laws], axis=0)
        sizes += 0.0 if usual is None else np.sqrt(abs(usual))
        return np.where(sizes > 0, _BLOWN_UP * sizes, math.inf)[: len(self.model.model.state)]

    def _has_blown_up(self, found: Moments | Gaussian) -> bool:
        if self._largest is None:
            return False
        sds = found.sd if isinstance(found, Moments) else np.sqrt(abs(found.covariance.diagonal()))
        return bool((np.maximum(np.abs(found.mean), sds)[: len(self._largest)] > self._largest).any())

    def _moments(self) -> Moments:
        means, sds = self._functions.moments(self.model, self.engine.posterior, self._time)
        return Moments(means, [self.engine.unmeasured * sd for sd in sds], sds)

    def _follow_wild_runs(self, step: Step) -> None:
        """A run of wild readings may go on from unit to unit."""
        if step.innovations is not None and step.scores is not None:
            state, channels = self.state, self.model.model.heavy_tailed
            runs = zip(state.wild_runs or [0.0] * len(channels), channels, strict=True)
            state.wild_runs = [extend_run(run, step.scores[:, channel]) for run, channel in runs]
            step.innovations.wild_run = max(map(abs, state.wild_runs))

    def accept(self, result: Result) -> None:
        """The data fits the model: go on from the posterior."""
        state, step = self.state, result.step
        if step.fallback is not None or self._has_blown_up(result.moments):
            return self._recover(result)
        if step.precise:
            state.usual_variance = step.variances
        closing = state.windows[0] if state.windows[0].age == state.window else None
        if self.engine.accept(step, closing):
            self._close_windows()
        elif closing is not None:
            self._close_windows(1)

    def reacquire(self, result: Result) -> None:
        """The data contradicts the model: find the state from the data alone, and put that in the result."""
        self._go_on_from(self._find_state(self.engine.reject(contradicted=True)), result)

    def _find_state(self, unit: Rejected) -> Gaussian:
        usual = unit.variances if self.state.usual_variance is None else self.state.usual_variance
        return find_state(self.model, unit.data, unit.nodes, (unit.start, self._initial), usual)

    def _recover(self, result: Result) -> None:
        """The engine has failed on data that fits. If all that could stand in has blown up too, nothing is known."""
        law, unit = result.step.fallback, self.engine.reject(contradicted=False)
        if law is None or self._has_blown_up(result.moments) or self._has_blown_up(law):
            finer = halved(unit.nodes, max(0, (_STIFF_STEPS // len(unit.nodes)).bit_length() - 1))
            law = self._find_state(unit._replace(nodes=finer))
        self._go_on_from(unit.start if (failed := self._has_blown_up(law)) else law, result)
        if failed:
            result.moments = Moments(*[[math.nan] * len(result.moments.mean)] * 3)

    def _go_on_from(self, law: Gaussian, result: Result) -> None:
        self._break_off()
        self.engine.restart(gaussian_for(self.model, law), self._time, self._data)
        result.moments = self._moments()

    def learn(self, unit: Unit, result: Result, *, lost: bool, held: bool) -> None:
        """After `accept` or `reacquire`. The result is moved to the new parameters, and takes in their variance."""
        assert self.learner is not None
        learner, moments = self.learner, result.moments
        law = self.engine.posterior if self.definition.report else self._initial
        learner.learn(self.engine, unit, self._data, result.step, lost=lost, held=held)
        self._follow_values()
        offsets, self._unknown = widening(self.model, learner, law, learner.slopes, learner.step, self._time)
        for at, (offset, variance) in enumerate(zip(offsets, self._unknown, strict=True)):
            if result.gamma.ratios is not moments.mean:
                result.gamma.ratios[at] += offset
            moments.mean[at] += offset
            moments.sd[at] = math.sqrt(max(moments.sd[at] ** 2 + variance, 0.0))

    def _widen(self, described: Described, variances: list[float]) -> None:
        stepped = [False] * self.model.states + self.definition.stepped_reports
        for entry, variance, has_step in zip(described.values(), variances, stepped, strict=False):
            if entry["sd"] is not None:
                entry["sd"] = math.sqrt(max(entry["sd"] ** 2 + variance, 0.0))
            widened_quantiles(entry.get("quantiles", {}), entry["mean"], 0.0 if has_step else variance)

    def quantiles(self, levels: tuple[float, ...]) -> list[dict[str, float | None]]:
        """Of the last posterior, by reported function."""
        described = self._functions.describe(self.model, self.engine.posterior, self._time, levels)
        self._widen(described, self._unknown)
        return [entry["quantiles"] for entry in described.values()]

    def forecast(self, horizons: tuple[float, ...], levels: tuple[float, ...]) -> list[dict[str, Any]]:
        """The law of every reported function at each horizon, if no more data came."""
        law: Law | None = self.engine.posterior
        forecasts, reached, key, learner = [], self._time, self.engine.random.key(FORECAST), self.learner
        twins = learner and learner.state.twins
        for index, horizon in enumerate(horizons):
            start, reached = reached, self._time + horizon
            law = law and self.engine.predict(self.model, law, start, reached, key ^ index)
            if learner:
                twins = twins and learner.predicted(twins, reached, self._data.last_inputs)
                law = law if twins else None
            described = self._functions.describe(self.model, law, reached, levels)
            if learner and twins and law:
                offsets, variances = widening(
                    self.model, learner, law, twins.slopes(self.model), 0.0 * learner.step, reached
                )
                self._widen(described, variances)
                for entry, offset in zip(described.values(), offsets, strict=True):
                    entry["mean"] = None if entry["mean"] is None else entry["mean"] + offset
            forecasts.append({"horizon": horizon, "filter": described})
        return forecasts

    def now(
        self, pending: list[Observations], time: float, origin: Posterior | None, *, started: bool
    ) -> tuple[Described, float]:
        """At a `time` within the units that are still open, given their data; and its log density. Nothing changes."""
        law: Law | None
        law, since, *_ = (
            (self.engine.law, self.engine.law_time) if started else origin or (self._initial, pending[0].start)
        )
        log, model = 0.0, self.model
        for data in pending or [no_readings(model, time, 0.0)]:
            since, end = min(since, data.start), min(time, data.start + data.length)
            span = data.between(
                since - data.start, max(end - data.start, since - data.start + _INSTANT * self.stream.unit)
            )
            found = law and self.engine.preview(law, span)
            law, log, since, model = (
                found and found.end,
                log + (found.log_likelihood if found else -math.inf),
                end,
                model.holding(data.last_inputs),
            )
        described = self._functions.describe(model, law, time, ())
        self._widen(described, self._unknown)
        return described, log

    def passings(self) -> dict[str, Passing]:
        """By limit: the law of the time until it is reached, with the inputs held."""
        law = self.engine.posterior
        if not np.isfinite(law.mean).all():
            return dict.fromkeys(self.definition.limits, Passing(np.zeros(1), np.full(1, math.nan)))
        outset = Outset(self.model, law, self._time, self.learner)
        return {name: outlook_of(self._origin, name).passing(outset) for name in self.definition.limits}

    def save(self) -> FilterState:
        return replace(self.state, engine=self.engine.save(), learning=self.learner.state if self.learner else None)

    def resume(self, saved: FilterState) -> bool:
        """In place of `start`, carry on from what the same engine saved. False if its settings were too unlike."""
        same = math.isclose(saved.length, self.stream.unit, rel_tol=1e-3)
        if not (same and self.stream.estimator.window in (None, saved.window) and self.engine.resume(saved.engine)):
            return False
        self.state = replace(saved, engine=None, learning=None)
        return True
