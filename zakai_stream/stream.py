"""All the models of one stream, side by side: a unit in, one message out."""

import contextvars
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from . import message
from .auto.folding import AutoState
from .auto.panel import Panel, expanded, watched
from .compute import Compute
from .config import Stream
from .estimator.approximation import first_time_scales, initial_time_scales
from .estimator.driver import ModelFilter, Posterior
from .estimator.engines import engine_named
from .estimator.observations import Observations, weigh
from .estimator.samples import Described
from .estimator.smoothing.marks import SmoothingState
from .estimator.smoothing.smoother import Smoother
from .estimator.windows import suggest_window, window_opens
from .kernels.runtime.ahead import compile_ahead
from .model.definition import title_of
from .monitor import limits
from .monitor.comparison import Comparison
from .monitor.incidents import Incidents, IncidentState
from .monitor.surprise import assess
from .units import DT, TIME, Unit


@dataclass
class StreamState:
    tick: int = 0  # Units so far.
    next_index: int | None = None  # Of the unit that follows, unless the clock jumps.
    window: int | None = None
    comparison: Comparison = field(default_factory=Comparison)
    incidents: IncidentState = field(default_factory=IncidentState)
    smoothing: dict[str, SmoothingState] = field(default_factory=dict)  # By model.
    auto: dict[str, AutoState] = field(default_factory=dict)  # Likewise.
    warnings: dict[str, list[str]] = field(default_factory=dict)  # By model: the limits that have one.


def _slow_kernels(stream: Stream) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Those that the stream needs, the slowest first; and what only a lost model does."""
    engines = [(stream.engine_of(model), model) for model in stream.models]
    engines += [("gaussian", model) for model in stream.models if model.learn and not model.linear]
    kinds = [name for engine, model in engines for name in engine_named(engine).slow_kernels(stream, model)]
    rare = ("gaussian.reacquisition.reacquire",) * any(model.plain for model in stream.models)
    watching = ["monitor.symptoms.watch_channels", *["monitor.relations.watch_relations"] * (len(stream.sensors) > 1)]
    return tuple(dict.fromkeys([*kinds[:1], *watching, *kinds[1:]])), rare


class StreamFilter:
    def __init__(
        self,
        stream: Stream,
        compute: Compute,
        advise: Callable[[str, str, str, str], None],
        *,
        hindsight: bool = False,
    ) -> None:
        self._published = stream.models
        self._panels = {model.name: Panel(stream, model) for model in stream.models if model.template}
        self._limited = [model.name for model in stream.models if model.limits]
        self._comparable = len({frozenset(model.observe) for model in stream.models}) == 1
        self.stream, self.state, self._advise = (stream := expanded(stream)), StreamState(), advise
        compile_ahead(*_slow_kernels(stream))
        self.filters = {model.name: ModelFilter(stream, model, compute) for model in stream.models}
        # Those that have yet to see a unit, each with what an earlier configuration left for it.
        self.unstarted: dict[str, Posterior | None] = dict.fromkeys(self.filters)
        self._channels, self._increments = stream.sensors, stream.kind == "increments"
        self._columns = {model.name: stream.columns_of(model) for model in stream.models}
        self._incidents, self._driven = Incidents(watched(stream)), bool(stream.inputs)
        self._alarm_above = -math.log10(stream.alarm_rate)
        self._quietly = contextvars.Context().run  # NumPy keeps its settings there. `errstate` costs more to enter.
        self._quietly(np.seterr, all="ignore")
        smoothed = self.filters.items() if stream.smooth or hindsight else ()
        self._smoothers = {name: Smoother(stream, item.engine, hindsight=hindsight) for name, item in smoothed}

    def advance(self, unit: Unit) -> message.Estimate:
        return self._quietly(self._advance, unit)

    def _advance(self, unit: Unit) -> message.Estimate:
        state = self.state
        data, reports, log_predictive = {}, {}, {}
        for name, panel in self._panels.items():
            for restarted in panel.prepare(state.auto.setdefault(name, AutoState()), unit, self.filters):
                self.unstarted[restarted] = None
                if past := state.smoothing.get(restarted):
                    past.next_index = None
        for name, item in self.filters.items():
            data[name] = weigh(unit, self._columns[name], item.model, increments=self._increments)
        if self.unstarted:
            self._start(data)
        if state.next_index is not None and unit.index != state.next_index:
            state.comparison.spans.clear()
            for own in state.auto.values():
                own.windows.clear()
            for name, item in self.filters.items():
                item.cross_gap(data[name], state.tick)

        for name, item in self.filters.items():
            reports[name], log_predictive[name] = self._filter_unit(item, data[name], unit)
        published = log_predictive
        if self._panels:
            reports, published = self._fold(reports, log_predictive, unit)
        if len(reports) > 1:
            self._compare(reports, list(published.values()))
        events = state.comparison.events(reports)
        events += self._incidents.conclude(state.incidents, unit.start, log_predictive, has_data=len(unit.rows) > 0)
        for model in self._limited:
            events += self._watch_limits(self.filters[model], reports[model])
        state.tick, state.next_index = state.tick + 1, unit.index + 1
        estimate = {
            "schema": message.SCHEMA,
            "stream": self.stream.name,
            "start": unit.start,
            "end": unit.end,
            "observations": len(unit.rows),
            "observed": message.observed(unit, self._channels, increments=self._increments),
            "alarm_rate": self.stream.alarm_rate,
            "models": reports,
            "incident": state.incidents.open and dict(state.incidents.open),
        }
        if self._driven:
            estimate["inputs"] = {
                key: value
                for name, item in self.filters.items()
                for key, value in message.last_inputs(item.model.model, data[name]).items()
            }
        if events:
            estimate["events"] = events
        return estimate

    def now(self, pending: list[Unit]) -> dict[str, Any] | None:
        """A provisional estimate at the latest reading, given the units that are still open. None before any."""
        return self._quietly(self._now, pending)

    def _now(self, pending: list[Unit]) -> dict[str, Any] | None:
        while pending and not len(pending[-1].rows):
            pending = pending[:-1]
        if pending:
            time = min(float(pending[-1].rows[-1, TIME] + pending[-1].rows[-1, DT]), pending[-1].end)
        elif self.state.next_index is None or self.unstarted:
            return None
        else:
            time = self.state.next_index * self.stream.unit
        found = {}
        for name, item in self.filters.items():
            data = [weigh(unit, self._columns[name], item.model, increments=self._increments) for unit in pending]
            found[name] = item.now(data, time, self.unstarted.get(name), started=name not in self.unstarted)
        for name, panel in self._panels.items():
            found[name] = panel.now(self.state.auto.get(name, AutoState()), found), 0.0
        models = {model.name: {"filter": found[model.name][0]} for model in self._published}
        return {"schema": message.SCHEMA, "stream": self.stream.name, "time": time, "models": models}

    def hindsight(self) -> dict[str, list[Described]]:
        """By model and unit: the state at its end, given all the units so far."""
        found = {name: self._smoothers[name].hindsight(past) for name, past in self.state.smoothing.items()}
        return found | {name: self._panels[name].hindsight(own, found) for name, own in self.state.auto.items()}

    def _fold(
        self, reports: dict[str, dict[str, Any]], logs: dict[str, float], unit: Unit
    ) -> tuple[dict[str, dict[str, Any]], dict[str, float]]:
        """With each `auto` model in the place of its candidates."""
        state, names = self.state, [model.name for model in self._published]
        for name, panel in self._panels.items():
            own, logs = state.auto[name], dict(logs)
            reports[name], logs[name] = panel.fold(
                own, reports, logs, unit, state.tick, state.window or 0, self._alarm_above
            )
        return {name: reports[name] for name in names}, {name: logs[name] for name in names}

    def _start(self, data: dict[str, Observations]) -> None:
        stream, state = self.stream, self.state
        scales = {}
        for name, origin in self.unstarted.items():
            model, first = self.filters[name].model, data[name]
            scales[name] = first_time_scales(model, first, origin.law) if origin else initial_time_scales(model, first)
        if stream.estimator.window is not None:
            state.window = stream.estimator.window
        elif state.window is None:
            state.window = min(suggest_window(found, stream.unit) for found in scales.values())
        for name, found in scales.items():
            self.filters[name].start(data[name], state.window, found, self.unstarted[name])
        self.unstarted = {}

    def _filter_unit(self, item: ModelFilter, data: Observations, unit: Unit) -> tuple[dict[str, Any], float]:
        """One model's report, and its log predictive density."""
        stream, tick, name, before = self.stream, self.state.tick, item.model.model.name, item.engine.law
        result = item.update(data, tick)
        assessment = assess(result.step, self._alarm_above)
        self._incidents.watch(self.state.incidents, name, unit.rows, result.step, assessment)
        if assessment.status == "lost":
            item.reacquire(result)
        else:
            item.accept(result)
        lost, smoothed = assessment.status == "lost", None
        if smoother := self._smoothers.get(name):
            if (past := self.state.smoothing.get(name)) is None:
                past = self.state.smoothing[name] = SmoothingState(item.model.model.functions)
            smoother.advance(past, unit, data, before, tick, lost=lost)
            smoothed = smoother.lagged(past, unit.index)
        if item.learner:
            item.learn(unit, result, lost=lost, held=self._incidents.is_troubled(self.state.incidents))
        report = message.model_report(item.model, item.engine_name, result, assessment, data, unit.end)
        if item.learner:
            report["parameters"] = item.learner.state.belief.described()
        if smoothed:
            report["smoothed"] = smoothed
        while item.engine.advice:
            self._advise(stream.name, title_of(name), *item.engine.advice.popitem())
        if stream.quantiles:
            for entry, quantiles in zip(report["filter"].values(), item.quantiles(stream.quantiles), strict=True):
                entry["quantiles"] = quantiles
        if stream.forecast:
            report["forecast"] = item.forecast(stream.forecast, stream.quantiles)
        return report, result.step.log_predictive

    def _watch_limits(self, item: ModelFilter, report: dict[str, Any]) -> list[dict[str, Any]]:
        """Add them to the report, and return the events."""
        model, before = item.definition, self.state.warnings.get(item.definition.name, [])
        found = report["limits"] = {
            name: limits.judge(model.limits[name], passing, warned=name in before)
            for name, passing in item.passings().items()
        }
        self.state.warnings[model.name] = [name for name, entry in found.items() if entry["warning"]]
        return limits.events_of(model.name, before, found)

    def _compare(self, reports: dict[str, dict[str, Any]], log_predictive: list[float]) -> None:
        state = self.state
        assert state.window is not None
        together = len({report["window_start"] for report in reports.values()}) == 1
        own = [
            report["log_likelihood"] if together and report["status"] == "ok" else None for report in reports.values()
        ]
        priors, opening = [model.prior for model in self._published], window_opens(state.window, state.tick)
        found = state.comparison.probabilities(log_predictive, own, priors, state.window, opening)
        for report, probability in zip(reports.values(), found, strict=True):
            report["probability"] = probability if self._comparable else None
