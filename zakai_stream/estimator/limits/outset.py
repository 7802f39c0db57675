"""Where the paths to a limit set out from, and the law of the time that they take."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Floats
from ...model.compiled import CompiledModel
from ..distributions import GOLDEN, Cloud, Law, mixture_for
from ..functions import even_states
from ..learning.learner import Learner
from ..reports import even_normals

POINTS, GROUP = 4096, 32  # Draws; and paths that share their parameters.
SPARE = 3  # Normals that each draw has for a method's own use.


class Passing(NamedTuple):
    """The chance that the condition has held by each time, from 0 on. The times stop where no more is known."""

    times: Floats
    chances: Floats

    def by(self, time: float) -> float:
        return float(np.interp(time, self.times, self.chances, right=math.nan))

    def time_of(self, level: float) -> float:
        """Infinite if it is beyond the last time."""
        if (at := int(self.chances.searchsorted(level))) in (0, len(self.times)):
            return math.inf if at else 0.0
        return float(np.interp(level, self.chances[at - 1 : at + 1], self.times[at - 1 : at + 1]))


@functools.cache
def _places(size: int) -> np.ndarray:
    """Evenly spread over a sample, in an order that has nothing to do with the sample's own."""
    return np.argsort(np.arange(POINTS) * GOLDEN % 1) * size // POINTS


class Outset:
    """Evenly spread draws of the state and of any learnt parameters. So are the first few, for any power of two."""

    def __init__(self, model: CompiledModel, law: Law, time: float, learner: Learner | None) -> None:
        self.model, self.time, self.learner = model, time, learner
        self._size = size = len(learner.step) if learner else 0
        self._normals = even_normals(size + model.states + SPARE)[:, :POINTS]
        self.spare, own = self._normals[-SPARE:], self._normals[size:-SPARE]
        if isinstance(law, Cloud):
            self.states = law.states[:, _places(law.states.shape[1])]
        else:
            mixture = mixture_for(model, law)
            self.states = even_states(mixture, own)
            self.states = self.states if len(mixture.weights) == 1 else self.states[:, _places(POINTS)]

    def with_parameters(self, count: int, each: int = 1) -> tuple[Floats, Floats]:
        """The first `count` states, moved as their parameters would have it; and those, shared by `each` so many."""
        if (learner := self.learner) is None:
            return self.states[:, :count], np.empty((0, count // each))
        belief, normals = learner.state.belief, self._normals[: self._size, : count // each]
        if each > 1:  # So few would otherwise be lopsided.
            normals = np.hstack([normals[:, 1 : count // each // 2 + 1], -normals[:, 1 : count // each // 2 + 1]])
            normals = normals / np.sqrt((normals**2).mean(axis=1, keepdims=True))
        centres = belief.confined(belief.centre[:, None] + belief.root() @ normals)
        moves = np.repeat(centres - belief.centre[:, None], each, axis=1)
        return self.states[:, :count] + learner.slopes.T @ moves, centres

    def values(self) -> dict[str, Any]:
        """Of every name, by draw."""
        definition, (states, centres) = self.model.model, self.with_parameters(POINTS)
        found: dict[str, Any] = {**definition.parameters, "t": self.time}
        found |= zip(definition.inputs, self.model.constants[self.model.input_places].tolist(), strict=True)
        found |= self.learner.state.belief.arrays(centres) if self.learner else {}
        return found | dict(zip(definition.state, states, strict=False))
