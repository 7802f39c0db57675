"""The exact filter for one model. It keeps the particle filter's windows, so that the two can be compared."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from ....arrays import Floats
from ....config import Stream
from ....model.compiled import shared_model
from ....model.definition import Model
from ...distributions import Gaussian, initial_law
from ...functions import GaussianFunctions
from ...grid import GridRule
from ...observations import Observations
from ...reacquisition import find_state
from ...result import Gamma, Posterior, Result, finite
from ...time_scales import TimeScales
from ...windows import window_opens
from ..particles.bank.ensembles import Group
from .kalman import filter_exactly, predict

_MOST_STEPS = 1024  # For re-acquiring the state. A model that needs more is followed without its dynamics.


@dataclass
class ExactWindow:
    start: float
    age: int = 0
    log_likelihood: float = 0.0
    log_gamma: float = 0.0


@dataclass
class ExactState:
    law: Gaussian
    time: float  # That `law` holds at.
    rule: GridRule  # The grid that a particle filter would have. Innovations are grouped by its steps.
    window: int
    length: float  # Of a unit.
    usual_variance: Floats | None  # Of the state's posterior, when last the filter was following it.
    total_log_likelihood: float
    windows: list[ExactWindow] = field(default_factory=list)

    def posterior(self, groups: dict[int, Group]) -> Posterior:
        return Posterior(self.law, self.time, self.usual_variance, self.total_log_likelihood)


class ExactFilter:
    state: ExactState

    def __init__(self, stream: Stream, model: Model) -> None:
        self.stream, self.model = stream, shared_model(model)
        self.advice: dict[str, str] = {}
        self._initial, self._functions = initial_law(self.model), GaussianFunctions(self.model)
        self._unknown = Gaussian(self._initial.mean * math.nan, self._initial.covariance * 0.0)

    @property
    def law(self) -> Gaussian:
        return self.state.law

    def update(self, data: Observations, tick: int) -> Result:
        state, end = self.state, data.start + data.length
        self.model = self.model.holding(data.last_inputs)
        filtered = filter_exactly(self.model, data, state.law, state.rule.pooling(data))
        log_predictive = filtered.log_likelihood if filtered else -math.inf
        state.total_log_likelihood += log_predictive if filtered else 0.0

        if not state.windows or window_opens(state.window, tick):
            state.windows.append(ExactWindow(data.start))
        for window in state.windows:
            window.age += 1
            window.log_likelihood += log_predictive
            window.log_gamma += log_predictive - data.likelihood_offset + data.gamma_offset

        self._data, self._end = data, filtered.end if filtered else self._unknown
        oldest, moments = state.windows[0], self._functions.moments(self.model, self._end, end)
        self._moments = moments
        return Result(
            moments=moments,
            gamma=Gamma(oldest.start, oldest.log_gamma, int(bool(filtered)), 0.0, oldest.log_likelihood, moments.mean),
            log_predictive=log_predictive,
            total_log_likelihood=state.total_log_likelihood,
            innovations=filtered.innovations if filtered and data.readings else None,
            precise=True,
            alive=filtered is not None,
            diagnostics={"particle_steps": 0, "base_steps": 0, "guided": False, "left_domain": 0},
        )

    def accept(self, result: Result) -> Result:
        state = self.state
        state.law, state.time = self._end, self._data.start + self._data.length
        state.usual_variance = state.law.covariance.diagonal()
        if state.windows[0].age == state.window:
            del state.windows[0]
        return result

    def reacquire(self, result: Result) -> Result:
        state, data, usual = self.state, self._data, self.state.usual_variance
        if usual is None and result.alive:
            usual = self._end.covariance.diagonal()
        nodes = replace(state.rule, steps=min(state.rule.steps, _MOST_STEPS)).nodes(data)
        state.law = find_state(self.model, data, nodes, (state.law, self._initial), usual)
        state.time, state.windows = data.start + data.length, []
        self._moments = self._functions.moments(self.model, state.law, state.time)
        return replace(result, moments=self._moments)

    def cross_gap(self, data: Observations, tick: int) -> None:
        state, model = self.state, self.model.holding(data.earlier_inputs)
        state.law = predict(model, state.law, state.time, data.start - state.time) or self._initial
        state.time, state.windows = data.start, []

    def start(self, data: Observations, window: int, scales: TimeScales, origin: Posterior | None) -> None:
        law, time, usual_variance, total = origin or Posterior(self._initial, data.start)
        law = Gaussian(law.mean, law.covariance)
        self.state = ExactState(law, time, scales.rule, window, data.length, usual_variance, total)
        self.cross_gap(data, 0)

    def save(self) -> tuple[ExactState, dict[int, Group]]:
        return self.state, {}

    def resume(self, state: object, groups: dict[int, Group]) -> bool:
        if not isinstance(state, ExactState) or self.stream.estimator.window not in (None, state.window):
            return False
        self.state = state
        return math.isclose(state.length, self.stream.unit, rel_tol=1e-3)

    def quantiles(self, levels: tuple[float, ...]) -> list[dict[str, float | None]]:
        return self._functions.quantiles(self.model, self.state.law, self.state.time, self._moments, levels)

    def forecast(self, horizons: tuple[float, ...], levels: tuple[float, ...], tick: int) -> list[dict[str, Any]]:
        law, now, reached, forecasts = self.state.law, self.state.time, 0.0, []
        for horizon in horizons:
            law, reached = predict(self.model, law, now + reached, horizon - reached) or self._unknown, horizon
            moments = self._functions.moments(self.model, law, now + horizon)
            entries: list[dict[str, Any]] = [
                {"mean": finite(mean), "sd": finite(sd)} for mean, sd in zip(moments.mean, moments.sd, strict=True)
            ]
            if levels:
                quantiles = self._functions.quantiles(self.model, law, now + horizon, moments, levels)
                entries = [entry | {"quantiles": found} for entry, found in zip(entries, quantiles, strict=True)]
            forecasts.append(
                {"horizon": horizon, "filter": dict(zip(self.model.model.functions, entries, strict=True))}
            )
        return forecasts

    def close(self) -> None:
        """It holds no particles."""
