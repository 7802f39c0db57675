"""The Kalman filter of `kernels.gaussian.kalman`, as the exact filter and `fit` use it."""

from typing import Any, NamedTuple

import numpy as np

from ....arrays import Floats
from ....kernels.gaussian.central import EXPLAINED, LOG_SPREAD
from ....kernels.gaussian.kalman import kalman_filter
from ....kernels.runtime.cache import native
from ....model.compiled import CompiledModel
from ...distributions import Gaussian
from ...innovations import Innovations, empty_tally
from ...observations import Observations, no_readings

_NO_SCORES = np.empty((0, 0))


class Filtered(NamedTuple):
    end: Gaussian
    log_likelihood: float
    innovations: Innovations


def kalman_arguments(model: CompiledModel, data: Observations) -> tuple[Any, ...]:
    """The first arguments of `kalman_filter`."""
    autonomous, fixed_sensors = model.model.autonomous_signal, model.model.autonomous and not model.sizes.inputs
    return (
        model.code, model.coefficients_address, model.sigma_entries, autonomous, fixed_sensors, model.only_ramps,
        data.constants, float(data.start), float(data.length), data.times, data.a, data.w, data.inputs,
    )  # fmt: skip


def _run(
    model: CompiledModel, data: Observations, law: Gaussian, step: float = 0.0, scores: Floats = _NO_SCORES
) -> tuple[Gaussian | None, Floats]:
    end, tally = law.copy(), empty_tally(model.channels)
    run: Any = native(kalman_filter)
    finite = run(*kalman_arguments(model, data), step, end.mean, end.covariance, tally, scores)
    return end if finite else None, tally


def filter_exactly(
    model: CompiledModel, data: Observations, law: Gaussian, step: float = 0.0, scores: Floats = _NO_SCORES
) -> Filtered | None:
    """One unit. None if a number overflows, or an expression is undefined.

    `step` only groups the innovations. `scores`, if given, takes each reading's, by channel.
    """
    end, tally = _run(model, data, law, step, scores)
    if end is None:
        return None
    tally[EXPLAINED] = data.squares  # Every reading has had an update of its own.
    innovations = Innovations.of(tally, data)
    return Filtered(end, -0.5 * (innovations.squares + tally.item(LOG_SPREAD) + data.log_variances), innovations)


def predict(model: CompiledModel, law: Gaussian, start: float, seconds: float) -> Gaussian | None:
    """With the inputs held."""
    return _run(model, no_readings(model, start, seconds), law)[0]
