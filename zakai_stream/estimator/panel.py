"""All the models of one stream, side by side: a unit in, one message out."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..config import Stream
from ..units import DT, VALUES, Unit
from .bank import Bank
from .comparison import Comparison
from .outlook import finite
from .report import write_report
from .rolling import RollingEstimator
from .tuning import suggest_window, window_opens

SCHEMA = 1


@dataclass
class PanelState:
    tick: int = 0
    next_index: int | None = None
    window: int | None = None
    comparison: Comparison = field(default_factory=Comparison)


class Panel:
    def __init__(self, stream: Stream, make_bank: Callable[[], Bank]) -> None:
        self.stream = stream
        self.estimators = {model.name: RollingEstimator(stream, model, make_bank()) for model in stream.models}
        self.state = PanelState()
        self.unprepared = set(self.estimators)
        self._channels = stream.channels
        self._comparable = len({frozenset(model.observe) for model in stream.models}) == 1

    def _observed(self, unit: Unit) -> dict[str, dict[str, float | None]]:
        """Each channel's count, mean and range, in the units of h."""
        observed = {}
        for column, name in enumerate(self._channels, VALUES):
            values, spans = unit.rows[:, column], unit.rows[:, DT]
            if (absent := np.isnan(values)).any():
                values, spans = values[~absent], spans[~absent]
            entry: dict[str, float | None] = {"count": len(values), "mean": None, "min": None, "max": None}
            if len(values) and self.stream.kind == "increments":
                entry["mean"] = finite(values.sum() / spans.sum())
            elif len(values):
                entry |= {"mean": finite(values.mean()), "min": float(values.min()), "max": float(values.max())}
            observed[name] = entry
        return observed

    @np.errstate(all="ignore")
    def advance(self, unit: Unit) -> dict[str, Any]:
        stream, state = self.stream, self.state
        points = {name: estimator.weigh(unit) for name, estimator in self.estimators.items()}
        if self.unprepared:
            surveys = {name: self.estimators[name].survey(points[name]) for name in self.unprepared}
            if stream.estimator.window is not None:
                state.window = stream.estimator.window
            elif state.window is None:
                state.window = min(suggest_window(found, stream.unit) for found in surveys.values())
            for name, found in surveys.items():
                self.estimators[name].begin(points[name], state.window, found)
            self.unprepared = set()
        assert state.window is not None
        jumped = state.next_index is not None and unit.index != state.next_index
        if jumped:
            state.comparison.spans.clear()

        reports, predictive = {}, []
        for name, estimator in self.estimators.items():
            verdict = estimator.advance(points[name], state.tick, jumped=jumped)
            report = write_report(verdict, estimator.model, unit.end, stream.quantiles, -math.log10(stream.alarm_rate))
            if stream.forecast:
                report["forecast"] = estimator.forecast(verdict.sample, state.tick)
            reports[name] = report
            predictive.append(verdict.predictive)
        if len(reports) > 1:
            self._compare(reports, predictive, state.window)
        state.tick, state.next_index = state.tick + 1, unit.index + 1
        message = {
            "schema": SCHEMA,
            "stream": stream.name,
            "start": unit.start,
            "end": unit.end,
            "observations": len(unit.rows),
            "observed": self._observed(unit),
            "models": reports,
        }
        if events := state.comparison.events(reports):
            message["events"] = events
        return message

    def _compare(self, reports: dict[str, dict[str, Any]], predictive: list[float], window: int) -> None:
        together = len({report["window_start"] for report in reports.values()}) == 1
        own = [
            report["log_likelihood"] if together and report["status"] == "ok" else None for report in reports.values()
        ]
        opening = window_opens(window, self.state.tick)
        priors = [model.prior for model in self.stream.models]
        found = self.state.comparison.probabilities(predictive, own, priors, window, opening)
        for report, probability in zip(reports.values(), found, strict=True):
            report["probability"] = probability if self._comparable else None
