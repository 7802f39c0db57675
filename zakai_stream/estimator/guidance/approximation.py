"""The Gaussian filter of `kernels.gaussian`, as the estimator uses it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Floats
from ...kernels import gaussian, innovations
from ...kernels.cache import native
from ...kernels.guide import build_guide
from ...model.compiled import CompiledModel
from ..bank.ensembles import NO_GUIDE
from ..innovations import Innovations, empty_tally
from ..laws import POOL, Gaussian, Law
from ..observations import Observations
from ..randomness import Randomness
from ..time_scales import PROBE_PARTICLES, TimeScales, time_scales
from .straightness import straight_steps

_NO_TRACE = np.empty((0, 0, 0))


@dataclass
class Approximation:
    model: CompiledModel
    start: float
    nodes: Floats
    end: Gaussian
    log_likelihood: float
    information: float  # Twice the nats that the data is expected to tell of the state.
    innovations: Innovations
    trace: Floats  # Each step's linear model, if a guide may be wanted.

    @cached_property
    def guide(self) -> Floats:
        """With no rows if there is none."""
        model, trace = self.model, self.trace
        if not len(trace):
            return NO_GUIDE
        if not model.model.linear_sensor:
            size = model.states + model.noises + 1
            laws = trace[1:, size + model.states :, [*range(model.states), -1]]
            laws = np.concatenate([laws, np.column_stack([self.end.root(), self.end.mean])[None]])
            trace[~straight_steps(model, self.start, laws), :size] = 0.0  # The guide passes over those readings.
        guide = native(build_guide)(model.code, trace)
        return guide if math.isfinite(guide.sum()) else NO_GUIDE

    def tilted(self, start: Gaussian) -> Gaussian:
        size = len(start.mean)
        slope, curvature = self.guide[0, size : 2 * size], self.guide[0, 2 * size : size * (size + 2)]
        return Gaussian(start.mean, start.covariance, (slope, curvature.reshape(size, size)))


def approximate(
    model: CompiledModel, data: Observations, nodes: Floats, start: Gaussian, *, guided: bool = False
) -> Approximation | None:
    """Filter one unit. None if that takes the Gaussian filter out of the model's domain."""
    end = start.copy()
    tally = empty_tally(model.channels)
    size = model.states + model.noises + 1
    trace = np.zeros((len(nodes) - 1, size + 2 * model.states, size)) if guided else _NO_TRACE
    run, sums = native(gaussian.filter_forward), data.sums(model.code, nodes)
    if not run(model.code, data.constants, data.start, nodes, sums, end.mean, end.covariance, tally, trace):
        return None
    innovations, information = Innovations.of(tally, data), tally.item(gaussian.LOG_SPREAD)
    log_likelihood = -0.5 * (innovations.squares + information + data.log_variances)
    return Approximation(model, data.start, nodes, end, log_likelihood, information, innovations, trace)


def first_time_scales(model: CompiledModel, data: Observations, law: Law) -> TimeScales:
    """Where the state starts, and then where the first unit takes it: a fixed start alone may be a quiet spot."""
    initial, random = Gaussian(law.mean, law.covariance), np.random.default_rng(0)
    scales = time_scales(model, initial.draw(PROBE_PARTICLES, random)[:-1], data)
    for _ in range(0 if model.model.linear else 2):
        if (rough := approximate(model, data, scales.rule.nodes(data), initial)) is not None:
            scales = time_scales(model, rough.end.draw(PROBE_PARTICLES, random)[:-1], data)
    return scales


def innovations_of(
    model: CompiledModel, data: Observations, reference: Approximation | None, log_predictive: float, law: Law,
    random: Randomness,
) -> Innovations | None:  # fmt: skip
    """The best that can be had. `law` is the posterior before the unit, and `log_predictive` is the particles'."""
    if not data.readings:
        return None
    if reference is None:
        return Innovations.at_least(log_predictive, data)
    if model.model.linear:
        return reference.innovations
    rough = reference.innovations.relieved(log_predictive - reference.log_likelihood)
    particles = law.draw(POOL, random())
    return _particle_innovations(model, data, reference.nodes, particles, random.innovations_key, rough) or rough


def _particle_innovations(
    model: CompiledModel, data: Observations, nodes: Floats, particles: Floats, key: int, rough: Innovations
) -> Innovations | None:
    """`rough` with the state's part judged by particles. None where the data is too sharp or too odd for them."""
    tally = empty_tally(model.channels)
    scratch = innovations.innovation_scratch(model.sizes, particles.shape[1])
    run, sums = native(innovations.tally_innovations), data.sums(model.code, nodes)
    if not run(model.code, data.constants, data.start, nodes, sums, key, particles, tally, *scratch):
        return None
    return Innovations.of(tally, data)._replace(scatter=rough.scatter)
