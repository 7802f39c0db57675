"""The Kalman filter of `kernels.gaussian.kalman`, as an engine."""

import functools
import threading

import numpy as np

from ....kernels.gaussian.central import EXPLAINED, LOG_SPREAD, SLOPE_SQUARES, SQUARES
from ....kernels.gaussian.kalman import kalman_filter
from ....kernels.gaussian.transition import make_memory
from ....kernels.runtime.cache import native
from ....model.compiled import CompiledModel
from ...distributions import Gaussian, Law
from ...innovations import Innovations, empty_tally
from ...observations import Observations
from ..recursive import Filtered, RecursiveEngine

_NO_SCORES = np.empty((0, 0))


class _Memories(threading.local):
    """A thread's units share their working memory, by the size of the state."""

    def __init__(self) -> None:
        self.of = functools.lru_cache(maxsize=8)(make_memory)


_memories = _Memories()


class ExactEngine(RecursiveEngine):
    title = "Kalman filter"
    unmeasured = 0.0

    @staticmethod
    def adopt(model: CompiledModel, law: Law) -> Gaussian:
        return law if isinstance(law, Gaussian) else Gaussian(law.mean, law.covariance)

    @staticmethod
    def filter(model: CompiledModel, law: Gaussian, data: Observations, pooling: float | None) -> Filtered | None:
        if carried := len(law.mean) - model.states:
            model = model.variant(carried=carried)
        definition, end, tally = model.model, law.copy(), empty_tally(model.channels)
        scores = np.full(data.a.shape, np.nan) if pooling is None or definition.learn else _NO_SCORES
        if not native(kalman_filter, "", model.unlocked)(
            model.code, model.coefficients_address, model.sigma_entries, definition.autonomous_signal,
            definition.autonomous and not model.sizes.inputs, model.only_ramps, data.constants, float(data.start),
            float(data.length), data.times, data.a, data.w, data.inputs, pooling or 0.0, end.mean, end.covariance,
            tally, scores, *_memories.of(model.states),
        ):  # fmt: skip
            return None
        tally[EXPLAINED] = data.squares  # Every reading has had an update of its own.
        if pooling is None:  # Only the likelihood is wanted.
            squares = tally.item(SQUARES) + tally.item(SLOPE_SQUARES) + tally.item(LOG_SPREAD) + data.log_variances
            return Filtered(end, -0.5 * squares, None, scores)
        innovations = Innovations.of(tally, data)
        log_likelihood = -0.5 * (innovations.squares + tally.item(LOG_SPREAD) + data.log_variances)
        return Filtered(end, log_likelihood, innovations, scores)

    def describe(self) -> list[str]:
        return ["exact (a Kalman filter)"]


ENGINE = ExactEngine
