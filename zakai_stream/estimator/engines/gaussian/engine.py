"""The filter of `kernels.gaussian_sum`, as an engine."""

import math
from dataclasses import replace

import numpy as np

from ....config import Stream
from ....kernels.gaussian_sum.filtering import filter_sum
from ....kernels.runtime.cache import native
from ....kernels.runtime.special import special_addresses
from ....model.compiled import CompiledModel
from ....model.definition import Model
from ...distributions import Law, Mixture, mixture_for
from ...innovations import Innovations
from ...observations import Observations, no_readings
from ..recursive import Filtered, RecursiveEngine

_MOST_TERMS, _FEWEST_TERMS = 16, 3  # In a small model; and in each regime of any.
_MOST_WORK = 32  # Terms times components. In many dimensions a few more terms cost much, and gain little.
_MOST_DOUBT = 0.05  # The share of the weight that may be unresolved in a unit that is `ok`.
_NO_WALLS = np.empty((2, 0))


def _most_terms(model: CompiledModel) -> int:
    """In each regime."""
    regimes = model.sizes.regimes
    return max(min(_MOST_TERMS, _MOST_WORK // max(model.states - regimes, 1)) // max(regimes, 1), _FEWEST_TERMS)


class GaussianEngine(RecursiveEngine):
    title, unmeasured, reference = "Gaussian-sum filter", math.nan, "particles"

    adopt = staticmethod(mixture_for)

    @staticmethod
    def filter(model: CompiledModel, law: Mixture, data: Observations, pooling: float | None) -> Filtered | None:
        walls, scores = _NO_WALLS if model.walls is None else model.walls, np.empty(data.a.shape)
        varying = walls is model.walls or not model.model.constant_diffusion
        log_likelihood, doubt, steps, weights, terms, whole = native(filter_sum)(
            model.code, special_addresses(), model.coefficients_address, model.sigma_entries, varying, walls,
            _most_terms(model), data.constants, float(data.start), float(data.length), data.times, data.a, data.w,
            data.inputs, law.weights, law.terms, scores,
        )  # fmt: skip
        if not math.isfinite(log_likelihood):
            return None
        innovations = None
        if pooling is not None and data.readings:
            groups = (data.times / pooling).astype(np.int64) if pooling else np.arange(len(scores))
            innovations = Innovations.of_scores(model, data, scores, groups)
        log_likelihood += data.log_constant - 0.5 * data.log_variances
        end, precise = Mixture(weights, terms, whole, model.walls), law.resolved and doubt < _MOST_DOUBT
        return Filtered(end, log_likelihood, innovations, scores, precise, steps)

    def cross_gap(self, law: Law, time: float, data: Observations, key: int) -> Law | None:
        """However long it is. If it cannot all be followed, the unit after it is `uncertain`."""
        model = self.model.holding(data.earlier_inputs)
        found = self.filter(model, self.adopt(model, law), no_readings(model, time, data.start - time), None)
        return found and replace(found.end, resolved=found.precise)

    def describe(self) -> list[str]:
        each = " in each regime" * bool(self.model.sizes.regimes)
        return [
            f"gaussian (a sum of up to {_most_terms(self.model)} Gaussians{each})",
            "it is an approximation, and publishes no `se`; `check --sample` and `fit` measure it on a recording",
        ]

    @classmethod
    def slow_kernels(cls, stream: Stream, model: Model) -> list[str]:
        return ["gaussian_sum.filtering.filter_sum"]


ENGINE = GaussianEngine
