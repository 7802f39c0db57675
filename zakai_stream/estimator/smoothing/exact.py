"""The smoother of a linear model. Each step's Kalman filter also carries a copy of the state that it started from."""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...model.compiled import CompiledModel
from ..exact.functions import GaussianFunctions
from ..exact.kalman import filter_exactly
from ..laws import Gaussian, Law
from ..observations import Observations
from ..result import ModelFilter, finite
from .marks import Described, Mark, SmoothingState, with_constants


class _Link(NamedTuple):
    """The state at a mark, given the data up to the next: its law, and its regression on the state there."""

    mark: Mark
    law: Gaussian
    gain: Floats
    later: Gaussian


def _regression(cross: Floats, covariance: Floats) -> Floats:
    """It copes with components of no variance, or of very different sizes."""
    variances = covariance.diagonal()
    if len(variances) == 1:
        return cross / variances if variances[0] > 0 else 0.0 * cross
    sd = np.sqrt(np.where(variances > 0, variances, 1.0))
    return np.asarray(cross / sd @ np.linalg.pinv(covariance / np.outer(sd, sd), 1e-13, hermitian=True) / sd)


class ExactSmoothing:
    def __init__(self, model: CompiledModel, *, keeping: bool) -> None:
        self._model, self._functions = model, GaussianFunctions(model)
        self.stepping = CompiledModel(with_constants(model.model, model.states))
        self._twice = np.tile(np.arange(model.states), 2)
        self._links: list[_Link] | None = [] if keeping else None

    def _add(self, state: SmoothingState, law: Gaussian) -> None:
        new = law.mean[None], law.covariance[None], np.eye(len(law.mean))[None]
        state.moments = list(map(np.concatenate, zip(state.moments, new, strict=True))) if state.moments else list(new)

    def start(self, state: SmoothingState, mark: Mark, law: Law) -> None:
        """Break with the past, and go on from `law` at `mark`, which has just been added."""
        state.law = law = Gaussian(law.mean, law.covariance)
        if state.moments and len(state.moments[0]):
            state.moments[2] = np.zeros_like(state.moments[2])
            last = Gaussian(state.moments[0][-1], state.moments[1][-1])
            if self._links is not None:
                self._links.append(_Link(state.marks[-2], last, 0.0 * last.covariance, law))
        self._add(state, law)

    def step(self, state: SmoothingState, mark: Mark, data: Observations, source: ModelFilter) -> bool:
        """Take a piece of a unit, up to `mark`, which has just been added. False if that cannot be done."""
        assert state.law is not None
        size, twice, before = self._model.states, self._twice, state.law
        found = filter_exactly(
            self.stepping, data, Gaussian(before.mean[twice], before.covariance[twice].take(twice, 1))
        )
        if found is None:
            return False
        mean, covariance = found.end.mean, found.end.covariance
        then, now = (
            Gaussian(mean[size:], covariance[size:, size:]),
            Gaussian(mean[:size], covariance[:size, :size].copy()),
        )
        gain, (means, covariances, gains) = _regression(covariance[size:, :size], now.covariance), state.moments
        state.moments = [
            means + gains @ (then.mean - before.mean),
            covariances + gains @ (then.covariance - before.covariance) @ gains.swapaxes(1, 2),
            gains @ gain,
        ]
        state.law = now
        self._add(state, now)
        if self._links is not None:
            self._links.append(_Link(state.marks[-2], then, gain, now))
        return True

    def _described(self, mark: Mark, law: Gaussian) -> Described:
        found = self._functions.moments(self._model.holding(mark.inputs), law, mark.time)
        entries = zip(self._model.model.functions, found.mean, found.sd, strict=True)
        return {name: {"mean": finite(mean), "sd": finite(sd)} for name, mean, sd in entries}

    def describe(self, state: SmoothingState, at: int) -> Described:
        return self._described(state.marks[at], Gaussian(state.moments[0][at], state.moments[1][at]))

    def forget(self, state: SmoothingState, count: int) -> None:
        state.moments = [part[count:] for part in state.moments]

    def hindsight(self, state: SmoothingState) -> dict[int, Described]:
        """Rauch, Tung and Striebel's pass."""
        law = Gaussian(state.moments[0][-1], state.moments[1][-1])
        found = {state.marks[-1].key: self._described(state.marks[-1], law)}
        for mark, then, gain, later in reversed(self._links or []):
            mean = then.mean + gain @ (law.mean - later.mean)
            law = Gaussian(mean, then.covariance + gain @ (law.covariance - later.covariance) @ gain.T)
            found[mark.key] = self._described(mark, law)
        return found
