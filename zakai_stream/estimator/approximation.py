"""A rough Gaussian filter on a given grid (`kernels.gaussian.central` and `mixture`). It is never published.

It gives a model's time scales, starts a fit, finds a lost state, and leaves the trace that a guide is made from.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ..arrays import Floats, Integers
from ..kernels.gaussian import central as gaussian
from ..kernels.gaussian import mixture
from ..kernels.runtime.cache import native
from ..kernels.runtime.special import special_addresses
from ..model.compiled import CompiledModel
from .distributions import Gaussian, Law, gaussian_for, initial_law
from .innovations import Innovations, empty_tally, step_scores
from .observations import Observations, no_readings
from .time_scales import PROBE_DRAWS, TimeScales, time_scales

_NO_TRACE, _NO_SCORES, _NO_STEPS = np.empty((0, 0, 0, 0)), np.empty((0, 0)), np.empty(0, dtype=np.int64)


@dataclass
class Approximation:
    model: CompiledModel
    start: float
    nodes: Floats
    end: Gaussian
    log_likelihood: float
    information: float  # Twice the nats that the data is expected to tell of the state.
    innovations: Innovations
    trace: Floats  # By regime, each step's linear model, if a guide may be wanted.
    scores: Floats  # Each reading's normal score, by channel. A plain model has each step's, if asked.
    steps: Integers  # The step of each of those readings, counted from 1. Empty for a plain model.


def approximate(
    model: CompiledModel, data: Observations, nodes: Floats, start: Gaussian, *, traced: bool = False,
    scored: bool = False,
) -> Approximation | None:  # fmt: skip
    """Filter one unit. None if that takes the Gaussian filter out of the model's domain."""
    if not model.model.plain:
        return approximate_by_mixture(model, data, nodes, start, np.zeros(model.states), traced=traced)
    end, tally = start.copy(), empty_tally(model.channels)
    trace = np.zeros((1, len(nodes) - 1, *model.trace_shape)) if traced else _NO_TRACE
    running = np.zeros((len(nodes) - 1, len(tally))) if scored else _NO_SCORES
    run, sums = native(gaussian.filter_forward, "", model.unlocked), data.sums(model.code, nodes)
    if not run(model.code, data.constants, data.start, nodes, sums, end.mean, end.covariance, tally, trace, running):
        return None
    innovations, information = Innovations.of(tally, data), tally.item(gaussian.LOG_SPREAD)
    log_likelihood = -0.5 * (innovations.squares + information + data.log_variances)
    scores = step_scores(running) if scored else _NO_SCORES
    return Approximation(
        model, data.start, nodes, end, log_likelihood, information, innovations, trace, scores, _NO_STEPS
    )


def approximate_by_mixture(
    model: CompiledModel, data: Observations, nodes: Floats, start: Gaussian, wander: Floats, *, traced: bool = False
) -> Approximation | None:
    """As `approximate`, for a model that is not plain. Each component's variance also grows by `wander` a second."""
    end, constants = gaussian_for(model, start).copy(), data.constants
    code = model.guiding_code if traced else model.code
    trace = np.zeros((max(model.sizes.regimes, 1) * traced, len(nodes), *model.trace_shape))
    table = data.without_data().sums(code, nodes) if not model.sizes.accumulators else data.sums(code, nodes)
    log_likelihood, information, scores, steps = native(mixture.filter_mixture, "", model.unlocked)(
        code, special_addresses(), constants, data.start, nodes, table, data.times, data.a, data.w, data.inputs,
        wander, end.mean, end.covariance, trace,
    )  # fmt: skip
    if not math.isfinite(log_likelihood):
        return None

    innovations = Innovations.of_scores(model, data, scores, steps)
    log_likelihood += data.log_constant - 0.5 * data.log_variances
    return Approximation(model, data.start, nodes, end, log_likelihood, information, innovations, trace, scores, steps)


def is_steady(model: CompiledModel) -> bool:
    """Whether its time scales depend on nothing but the weight of the readings."""
    return model.model.linear and model.model.autonomous and not model.model.inputs


def initial_time_scales(model: CompiledModel, data: Observations) -> TimeScales:
    """From the model's initial law."""
    return steady_time_scales(model, data) if is_steady(model) else first_time_scales(model, data, initial_law(model))


def steady_time_scales(model: CompiledModel, data: Observations) -> TimeScales:
    """Units, and the devices of a fleet, share the answer."""
    return _steady_time_scales(model, data.length, tuple(data.weight.tolist()))


@lru_cache(maxsize=256)
def _steady_time_scales(model: CompiledModel, length: float, weights: tuple[float, ...]) -> TimeScales:
    return first_time_scales(
        model, replace(no_readings(model, 0.0, length), weight=np.array(weights)), initial_law(model)
    )


def first_time_scales(model: CompiledModel, data: Observations, law: Law) -> TimeScales:
    """Where the state starts, and then where the first unit takes it: a fixed start alone may be a quiet spot."""
    initial, random = gaussian_for(model, law), np.random.default_rng(0)
    scales = time_scales(model, initial.draw(PROBE_DRAWS, random)[:-1], data)
    for _ in range(0 if model.model.linear else 2):
        if (rough := approximate(model, data, scales.rule.nodes(data), initial)) is not None:
            scales = time_scales(model, rough.end.draw(PROBE_DRAWS, random)[:-1], data)
    return scales
