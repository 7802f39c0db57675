"""The smoother of a linear model. Each step's Kalman filter also carries a copy of the state that it started from."""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...kernels.gaussian.smoothing import smooth_step
from ...kernels.runtime.cache import native
from ...model.compiled import CompiledModel, shared_model
from ..distributions import Gaussian, Law
from ..engines.exact.kalman import kalman_arguments
from ..functions import GaussianFunctions
from ..observations import Observations
from ..result import ModelFilter, finite
from .marks import Described, Mark, SmoothingState


class _Link(NamedTuple):
    """The state at a mark, given the data up to the next: its law, and its regression on the state there."""

    mark: Mark
    law: Gaussian
    gain: Floats
    later: Gaussian


class ExactSmoothing:
    def __init__(self, model: CompiledModel, *, keeping: bool) -> None:
        self._model, self._functions, self._names = model, GaussianFunctions(model), model.model.functions
        self.stepping = shared_model(model.model, carried=model.states)
        self._links: list[_Link] | None = [] if keeping else None

    def turn_to(self, tick: int) -> None:
        """Begin a unit. This one draws nothing."""

    def start(self, state: SmoothingState, mark: Mark, law: Law) -> None:
        """Break with the past, and go on from `law` at `mark`, which has just been added."""
        law = Gaussian(law.mean, law.covariance)
        new = [law.mean[None].copy(), law.covariance[None].copy(), np.eye(len(law.mean))[None]]
        if state.moments and len(state.moments[0]):
            means, covariances, gains = state.moments
            new = list(map(np.concatenate, zip((means, covariances, np.zeros_like(gains)), new, strict=True)))
            if self._links is not None:
                self._links.append(_Link(state.marks[-2], Gaussian(means[-1], covariances[-1]), 0.0 * gains[-1], law))
        state.moments = new

    def step(self, state: SmoothingState, mark: Mark, data: Observations, source: ModelFilter) -> bool:
        """Take a piece of a unit, up to `mark`, which has just been added. False if that cannot be done."""
        sound, *moments = native(smooth_step)(kalman_arguments(self.stepping, data), *state.moments)
        if not sound:
            return False
        state.moments = moments
        if self._links is not None:
            means, covariances, gains = (part[-2:].copy() for part in moments)
            then, now = map(Gaussian, means, covariances)
            self._links.append(_Link(state.marks[-2], then, gains[0], now))
        return True

    def _described(self, mark: Mark, law: Gaussian) -> Described:
        moments = self._functions.moments(self._model.holding(mark.inputs), law, mark.time)
        return {
            name: {"mean": finite(moments.mean[at]), "sd": finite(moments.sd[at])}
            for at, name in enumerate(self._names)
        }

    def describe(self, state: SmoothingState, at: int) -> Described:
        return self._described(state.marks[at], Gaussian(state.moments[0][at], state.moments[1][at]))

    def forget(self, state: SmoothingState, count: int) -> None:
        means, covariances, gains = state.moments
        state.moments = [means[count:], covariances[count:], gains[count:]]

    def hindsight(self, state: SmoothingState) -> dict[int, Described]:
        """Rauch, Tung and Striebel's pass."""
        law = Gaussian(state.moments[0][-1], state.moments[1][-1])
        found = {state.marks[-1].key: self._described(state.marks[-1], law)}
        for mark, then, gain, later in reversed(self._links or []):
            mean = then.mean + gain @ (law.mean - later.mean)
            law = Gaussian(mean, then.covariance + gain @ (law.covariance - later.covariance) @ gain.T)
            found[mark.key] = self._described(mark, law)
        return found
