"""The guide that a Gaussian filter's pass through a unit gives."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .....arrays import Floats
from .....kernels.proposals.foresight import foresee_jumps
from .....kernels.proposals.guide import build_guide
from .....kernels.runtime.cache import native
from .....model.compiled import CompiledModel
from ....approximation import Approximation, approximate
from ....distributions import Gaussian
from ....observations import Observations
from ..bank.ensembles import NO_GUIDE
from .alerts import alerts
from .straightness import straight_steps


@dataclass
class Guiding:
    rough: Approximation
    informed: bool  # The unit has readings.

    @cached_property
    def _guides(self) -> list[Floats]:
        """By regime. Unless the model is plain, each starts with a step of no length."""
        model, size = self.rough.model, self.rough.model.states + self.rough.model.noises + 1
        if not (model.model.linear_sensor or model.model.cautious):
            laws = self.rough.trace[0, 1:, size + model.states : -1][..., [*range(model.states), -1]]
            laws = np.concatenate([laws, np.column_stack([self.rough.end.root(), self.rough.end.mean])[None]])
            bent = ~straight_steps(model, self.rough.start, laws)
            self.rough.trace[0, bent, :size] = 0.0  # The guide passes over those readings.
        return [native(build_guide)(model.code, trace, model.shape.cautious) for trace in self.rough.trace]

    @cached_property
    def guide(self) -> Floats:
        """With no rows if there is none."""
        if not self.informed:
            return NO_GUIDE
        guide = (np.hstack(self._guides) if len(self.rough.trace) > 1 else self._guides[0])[1 - len(self.rough.nodes) :]
        if self.rough.model.model.has_events:
            guide[:, -1] = alerts(self.rough.scores, self.rough.steps, len(guide))
        if self.rough.model.sizes.jumps and not self.rough.model.sizes.regimes:
            self._foresee_jumps(guide)
        return guide if math.isfinite(guide.sum()) else NO_GUIDE

    def _foresee_jumps(self, guide: Floats) -> None:
        code, trace = self.rough.model.code, self.rough.trace[0, 1:]
        native(foresee_jumps)(code, self.rough.model.constants, trace, native(build_guide)(code, trace, False), guide)

    def tilted(self, start: Gaussian) -> Gaussian:
        """As the likeliest regime would have it."""
        size, moving = len(start.mean), len(self.rough.model.model.state)
        first = self._guides[int(self.rough.end.mean[moving:].argmax()) if moving < size else 0][0]
        slope, curvature = first[size : 2 * size].copy(), first[2 * size : size * (size + 2)].reshape(size, size).copy()
        slope[moving:] = curvature[moving:] = curvature[:, moving:] = 0.0
        return replace(start, tilt=(slope, curvature)) if math.isfinite(first.sum()) else start


def look_through(model: CompiledModel, data: Observations, nodes: Floats, start: Gaussian) -> Guiding | None:
    """None if that takes the Gaussian filter out of the model's domain."""
    rough = approximate(model, data, nodes, start, traced=True)
    return None if rough is None else Guiding(rough, data.readings > 0)
