"""The Gaussian filter of `kernels.gaussian`, as the estimator uses it."""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Floats
from ...kernels import gaussian, guide, innovations
from ...kernels.cache import native
from ...model.compiled import CompiledModel
from ..bank.ensembles import NO_GUIDE
from ..innovations import Innovations
from ..laws import POOL, Gaussian, Law
from ..observations import Observations
from ..time_scales import PROBE_PARTICLES, TimeScales, time_scales
from .straightness import straight_steps

_NO_TRACE = np.empty((0, 0, 0))


@dataclass(frozen=True)
class Approximation:
    nodes: Floats
    end: Gaussian
    log_likelihood: float
    information: float  # Twice the nats that the data is expected to tell of the state.
    innovations: Innovations
    guide: Floats

    def tilted(self, start: Gaussian) -> Gaussian:
        size = len(start.mean)
        slope, curvature = self.guide[0, size : 2 * size], self.guide[0, 2 * size : size * (size + 2)]
        return Gaussian(start.mean, start.covariance, (slope, curvature.reshape(size, size)))


def approximate(
    model: CompiledModel, data: Observations, nodes: Floats, start: Gaussian, *, guided: bool = False
) -> Approximation | None:
    """Filter one unit. None if that takes the Gaussian filter out of the model's domain."""
    end, tally = (
        Gaussian(start.mean.copy(), start.covariance.copy()),
        np.zeros(gaussian.BY_CHANNEL + 2 * model.channels),
    )
    size = model.states + model.noises + 1
    trace = np.zeros((len(nodes) - 1, size + 2 * model.states, size)) if guided else _NO_TRACE
    constants, sums = model.constants(data.reference), data.sums(nodes)
    run = native(gaussian.filter_forward)
    if not run(model.code, constants, data.start, nodes, sums, end.mean, end.covariance, tally, trace):
        return None
    if guided and not model.model.linear_sensor and np.isfinite(end.covariance).all():
        laws = trace[1:, size + model.states :, [*range(model.states), -1]]
        laws = np.concatenate([laws, np.column_stack([end.root(), end.mean])[None]])
        trace[~straight_steps(model, data.start, laws), :size] = 0.0  # The guide passes over those readings.
    steering = native(guide.build_guide)(model.code, trace) if guided else NO_GUIDE
    if not np.isfinite(tally.sum() + steering.sum() + end.covariance.sum()):
        return None
    innovations = Innovations.of(tally, data)
    deviance = innovations.squares + float(tally[gaussian.LOG_SPREAD]) + data.log_variances
    return Approximation(nodes, end, -0.5 * deviance, float(tally[gaussian.LOG_SPREAD]), innovations, steering)


def first_time_scales(
    model: CompiledModel, data: Observations, initial: Gaussian, random: np.random.Generator
) -> TimeScales:
    """Where the state starts, and then where the first unit takes it: a fixed start alone may be a quiet spot."""
    scales = time_scales(model, initial.draw(PROBE_PARTICLES, random)[:-1], data)
    for _ in range(2):
        if (rough := approximate(model, data, scales.rule.nodes(data), initial)) is not None:
            scales = time_scales(model, rough.end.draw(PROBE_PARTICLES, random)[:-1], data)
    return scales


def innovations_of(
    model: CompiledModel, data: Observations, reference: Approximation | None, log_predictive: float, law: Law,
    random: np.random.Generator, key: int,
) -> Innovations | None:  # fmt: skip
    """The best that can be had. `law` is the posterior before the unit, and `log_predictive` is the particles'."""
    if not data.count:
        return None
    if reference is None:
        return Innovations.at_least(log_predictive, data)
    if model.model.linear:
        return reference.innovations
    rough = reference.innovations.relieved(log_predictive - reference.log_likelihood)
    return _particle_innovations(model, data, reference.nodes, law.draw(POOL, random), key, rough) or rough


def _particle_innovations(
    model: CompiledModel, data: Observations, nodes: Floats, particles: Floats, key: int, rough: Innovations
) -> Innovations | None:
    """`rough` with the state's part judged by particles. None where the data is too sharp or too odd for them."""
    tally = np.zeros(gaussian.BY_CHANNEL + 2 * model.channels)
    scratch = innovations.innovation_scratch(model.noises, model.channels, particles.shape[1])
    constants, run = model.constants(data.reference), native(innovations.tally_innovations)
    if not run(model.code, constants, data.start, nodes, data.sums(nodes), key, particles, tally, *scratch):
        return None
    return replace(Innovations.of(tally, data), scatter=rough.scatter)
