"""Smoothing by regression. Each step's filter also carries a copy of the state that it started from.

Every earlier time is revised through its linear regression on that copy. For a linear model, that is exact.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...kernels.gaussian.smoothing import revise
from ...kernels.runtime.cache import native
from ...model.compiled import CompiledModel
from ..distributions import Cloud, Gaussian, Law
from ..functions import Functions, functions_of
from ..observations import Observations
from ..samples import Described
from .marks import Mark, SmoothingState

# Filter some data from a law. Return the law at its end; and that of the state there, then at its start. Or None.
Carry = Callable[[CompiledModel, Law, Observations], tuple[Law, Law] | None]


class _Link(NamedTuple):
    """The state at a mark, given the data up to the next: its law, and its regression on the state there."""

    mark: Mark
    law: Gaussian
    gain: Floats
    later: Law


class Regression:
    def __init__(self, model: CompiledModel, carry: Carry, *, keeping: bool) -> None:
        self._model, self._carry, self._functions = model, carry, functions_of(model)
        self._links: list[_Link] | None = [] if keeping else None

    def follow(self, model: CompiledModel) -> None:
        self._model, self._functions = model, self._functions if model.model.template else Functions(model)

    def start(self, state: SmoothingState, mark: Mark, law: Law, tick: int) -> None:
        state.law = law = law if not isinstance(law, Cloud) else Gaussian(law.mean, law.covariance)
        new = [law.mean[None].copy(), law.covariance[None].copy(), np.eye(len(law.mean))[None]]
        if state.moments and len(state.moments[0]):
            means, covariances, gains = state.moments
            new = list(map(np.concatenate, zip((means, covariances, np.zeros_like(gains)), new, strict=True)))
            if self._links is not None:
                self._links.append(_Link(state.marks[-2], Gaussian(means[-1], covariances[-1]), 0.0 * gains[-1], law))
        state.moments = new

    def step(self, state: SmoothingState, mark: Mark, data: Observations, tick: int) -> bool:
        assert state.law is not None
        if (found := self._carry(self._model, state.law, data)) is None:
            return False
        (state.law, joint), (means, covariances, gains) = found, state.moments
        state.moments = moments = list(native(revise)(means, covariances, gains, joint.mean, joint.covariance))
        if self._links is not None:
            means, covariances, gains = (part[-2:].copy() for part in moments)
            then, now = map(Gaussian, means, covariances)
            self._links.append(_Link(state.marks[-2], then, gains[0], now))
        return True

    def _described(self, mark: Mark, law: Gaussian) -> Described:
        return self._functions.describe(self._model.holding(mark.inputs), law, mark.time, ())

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
