"""Recordings' log-likelihood as a function of a model's parameters: by a quick, smooth filter, and by an engine."""

import copy
import math
from collections.abc import Mapping
from functools import partial

import numpy as np

from ..arrays import Floats
from ..config import Stream
from ..errors import ConfigError
from ..estimator.course import Advance, Course, advance_roughly
from ..estimator.engine import IMPOSSIBLE, Effort, Estimate
from ..estimator.engines import engine_named
from ..model.compiled import CompiledModel
from ..model.definition import Model
from ..units import TIME, Unit
from .series import Series

Values = Mapping[str, float]
EXACT_STRETCH, STRETCH = 8192, 128  # Readings.
_TOLERANCE, _A_READING = 0.25, 5e-4  # The step's bias that is left in the smooth log-likelihood: in all, and for each.
_FAR, _FAR_A_READING = 3.0, 0.01  # Likewise, the rough filter's error.


class Likelihood:
    """The grid stays fixed between calls of `regrid`, so that the function is smooth."""

    def __init__(self, stream: Stream, model: Model, devices: list[list[Unit]]) -> None:
        self.model, self.compiled, self.threads = model, CompiledModel(model), 1
        self.engine = engine_named("exact" if model.linear else stream.engine_of(model))
        self._smoothly: Advance = self.engine.advance if model.linear else advance_roughly
        self._scoring: Advance = self.engine.advance if model.linear else partial(advance_roughly, scored=True)
        self.rippled = False  # The Gaussian engine's likelihood jumps a little where its terms split.
        self.course = Course.of(stream, model, devices, EXACT_STRETCH if model.linear else STRETCH)
        gaps = np.concatenate([[], *(np.diff(item.unit.rows[:, TIME]) for item in self.course.stretches)])
        self.spacing = float(np.median(gaps[gaps > 0])) if gaps.any() else stream.unit  # Between readings, as a rule.

    @property
    def exact(self) -> bool:
        """Whether `smooth` is."""
        return self.model.linear or not self.model.state

    @property
    def resolution(self) -> float:
        """How well the top of `smooth` is worth finding."""
        return 2e-3 if self.exact else 0.4 if self.rippled else 0.05

    def is_far_out(self, trials: list[tuple[CompiledModel | None, Estimate]]) -> bool:
        """Whether the rough filter is, and the Gaussian engine is not, by the stream's engine at some values.

        Only those that are about as likely as the first can show that.
        """
        far = _FAR + _FAR_A_READING * self.course.rows
        for model, truth in trials:
            off = abs(self.smooth(model) - truth.log)
            if model is not None and truth.log > trials[0][1].log - far and off > far + 3 * truth.se:
                mixed = engine_named("gaussian").likelihood(model, self.course, Effort(), 0).log
                if abs(mixed - truth.log) < off / 2 + 2 * truth.se:
                    return True
        return False

    def lean_on_a_mixture(self) -> None:
        """From now on, take the Gaussian engine for the smooth filter. It is several times slower."""
        self._smoothly = self._scoring = engine_named("gaussian").advance
        self.rippled = True

    def over(self, course: Course) -> "Likelihood":
        """Of some of the readings."""
        other = copy.copy(self)
        other.course = course
        return other

    def at(self, values: Values) -> CompiledModel | None:
        """None if the model means nothing with these values."""
        try:
            return self.compiled.with_parameters(values)
        except ConfigError:
            return None

    def regrid(self, values: Values, *, finely: bool) -> None:
        """Fit the grid to these values' time scales; or `finely`, to the step's bias. A linear model has none."""
        if not self.model.linear and (model := self.at(values) or self.compiled):
            tolerance = _TOLERANCE + _A_READING * self.course.rows if finely else math.inf
            self.course = self.course.regridded(model, tolerance)

    def fastest_rate(self, model: CompiledModel | None) -> float:
        """Of the drift where the state starts, and of events. A filter's steps must be shorter than this."""
        if model is None:
            return 0.0
        mean = model.model.initial_law()[0]
        nudges = 1e-4 * (abs(mean) + 1e-3)
        probes = mean[:, None] + np.eye(len(mean), len(mean) + 1, 1) * nudges[:, None]
        drift = model.coefficients(probes, self.course.stretches[0].unit.start)[0]
        jacobian = (drift[:, 1:] - drift[:, :1]) / nudges
        return max(float(abs(np.linalg.eigvals(np.where(np.isfinite(jacobian), jacobian, 0))).max()), model.event_rate)

    def smooth(self, model: CompiledModel | None) -> float:
        """By the Kalman filter for a linear model, and otherwise as a rule by the rough Gaussian one."""
        return -math.inf if model is None else self.course.log_likelihood(model, self._smoothly)

    def scored(self, model: CompiledModel | None) -> Floats:
        """`smooth`; and then, if that is finite, every normal score."""
        total, blocks = 0.0, []
        for _, found in [(None, None)] if model is None else self.course.passages(model, self._scoring):
            if found is None:
                return np.array([-math.inf])
            total += found.log_likelihood
            blocks += [] if found.scores is None else [found.scores.ravel()]
        scores = np.concatenate([[total], *blocks])
        return np.where(np.isfinite(scores), scores, 0.0)

    def by_engine(self, model: CompiledModel | None, draws: int, seed: int) -> Estimate:
        """By the stream's engine. If that runs on the grid, the bias that the rough filter has there is taken off."""
        if model is None:
            return IMPOSSIBLE
        found = self.engine.likelihood(model, self.course, Effort(draws, None, self.threads), seed)
        rough = self.engine.gridded and not self.rippled
        return found._replace(log=found.log + self.course.step_bias(model)) if rough else found

    def scores(self, values: Values) -> list[Series]:
        """By channel, the smooth filter's normalised innovations, as far as it gets."""
        times, blocks = [np.empty(0)], [np.empty((0, len(self.course.columns)))]
        for data, found in self.course.passages(self.at(values) or self.compiled, self._scoring):
            if found is not None and found.scores is not None and found.times is not None:
                times.append(data.start + found.times)
                blocks.append(found.scores)
        every = np.concatenate(times)
        return [Series(every[np.isfinite(own)], own[np.isfinite(own)]) for own in np.vstack(blocks).T]

    def readings(self) -> list[Series]:
        """By channel."""
        rows = np.concatenate([item.unit.rows for item in self.course.stretches])
        return [Series(rows[~np.isnan(own), TIME], own[~np.isnan(own)]) for own in rows.T[self.course.columns]]
