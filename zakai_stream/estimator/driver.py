"""The filter for one model, on any engine: windows, gaps, finding a lost state, quantiles and forecasts."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ..arrays import Floats
from ..compute import Compute
from ..config import Stream
from ..model.compiled import CompiledModel
from ..model.definition import Model
from .distributions import Gaussian, Law, gaussian_for, initial_law
from .engine import EngineState
from .engines import engine_named
from .functions import functions_of
from .observations import Observations
from .outliers import extend_run
from .randomness import FORECAST, GAP
from .reacquisition import find_state
from .result import Gamma, Moments, Result, Step
from .time_scales import TimeScales
from .windows import Window, window_opens


class Posterior(NamedTuple):
    """What any engine can start from, when the settings or the parameters have changed too much to carry on."""

    law: Law
    time: float  # That `law` holds at.
    usual_variance: Floats | None = None
    total_log_likelihood: float = 0.0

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

    def posterior(self) -> Posterior:
        assert self.engine is not None
        return Posterior(*self.engine.origin(), self.usual_variance, self.total_log_likelihood)


class ModelFilter:
    """A unit is one `update`, then either `accept` or `reacquire`. `tick` counts the stream's units."""

    state: FilterState

    def __init__(self, stream: Stream, model: Model, compute: Compute) -> None:
        self.stream, self.engine_name = stream, stream.engine_of(model)
        self.engine = engine_named(self.engine_name)(stream, model, compute)
        self._initial, self._functions = initial_law(self.model), functions_of(self.model)

    @property
    def model(self) -> CompiledModel:
        return self.engine.model

    def start(self, data: Observations, window: int, scales: TimeScales, origin: Posterior | None) -> None:
        """Get ready for a first unit. With no `origin`, the model's initial law holds at its start."""
        law, time, usual_variance, total = origin or Posterior(self._initial, data.start)
        self.state = FilterState(window, data.length, usual_variance, total)
        self.engine.random.turn_to(-1)
        self.engine.start(self._across(law, time, data) if origin else law, data, window, scales)

    def _across(self, law: Law, time: float, data: Observations) -> Law:
        return self.engine.cross_gap(law, time, data, self.engine.random.key(GAP)) or self._initial

    def cross_gap(self, data: Observations, tick: int) -> None:
        """The clock has jumped to this unit. Move the posterior there, and start the windows again."""
        self.engine.random.turn_to(tick)
        self._restart(self._across(self.engine.law, self.engine.law_time, data), data.start, data)

    def _restart(self, law: Law, time: float, data: Observations) -> None:
        self._close_windows()
        self.state.wild_runs = []
        self.engine.restart(law, time, data)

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

        step = engine.step(data, tick, windows)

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
        return Result(step, moments, gamma, state.total_log_likelihood)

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
        if step.fallback is not None:
            return self._go_on_from(step.fallback, result)
        if step.precise:
            state.usual_variance = step.variances
        closing = state.windows[0] if state.windows[0].age == state.window else None
        if self.engine.accept(step, closing):
            self._close_windows()
        elif closing is not None:
            self._close_windows(1)

    def reacquire(self, result: Result) -> None:
        """The data contradicts the model: find the state from the data alone, and put that in the result."""
        data, nodes, start, variances = self.engine.reject()
        usual = variances if self.state.usual_variance is None else self.state.usual_variance
        self._go_on_from(find_state(self.model, data, nodes, (start, self._initial), usual), result)

    def _go_on_from(self, law: Gaussian, result: Result) -> None:
        self._restart(gaussian_for(self.model, law), self._time, self._data)
        result.moments = self._moments()

    def quantiles(self, levels: tuple[float, ...]) -> list[dict[str, float | None]]:
        """Of the last posterior, by reported function."""
        described = self._functions.describe(self.model, self.engine.posterior, self._time, levels)
        return [entry["quantiles"] for entry in described.values()]

    def forecast(self, horizons: tuple[float, ...], levels: tuple[float, ...]) -> list[dict[str, Any]]:
        """The law of every reported function at each horizon, if no more data came."""
        law: Law | None = self.engine.posterior
        forecasts, reached, key = [], self._time, self.engine.random.key(FORECAST)
        for index, horizon in enumerate(horizons):
            start, reached = reached, self._time + horizon
            law = law and self.engine.predict(self.model, law, start, reached, key ^ index)
            forecasts.append({"horizon": horizon, "filter": self._functions.describe(self.model, law, reached, levels)})
        return forecasts

    def save(self) -> FilterState:
        return replace(self.state, engine=self.engine.save())

    def resume(self, saved: FilterState) -> bool:
        """In place of `start`, carry on from what the same engine saved. False if its settings were too unlike."""
        same = math.isclose(saved.length, self.stream.unit, rel_tol=1e-3)
        if not (same and self.stream.estimator.window in (None, saved.window) and self.engine.resume(saved.engine)):
            return False
        self.state = replace(saved, engine=None)
        return True
