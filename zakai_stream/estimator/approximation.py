"""The Gaussian filter of `kernels.gaussian`, as the estimator uses it."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..kernels import gaussian, guide, innovations, reacquisition
from ..kernels.cache import native
from ..model.compiled import CompiledModel
from .laws import Gaussian
from .points import Points
from .straightness import straight_steps
from .surprise import Misfit

NO_GUIDE = np.empty((0, 0))
POOL = 512  # States drawn from the carriers every unit, for what needs a sample of the posterior.
_NO_TRACE = np.empty((0, 0, 0))
_WIDEST = 25.0  # A re-acquired variance is at most this many times the usual, or unobserved components would explode.


@dataclass(frozen=True)
class Approximation:
    nodes: Floats
    end: Gaussian
    log_likelihood: float
    information: float  # Twice the nats that the data is expected to tell of the state.
    misfit: Misfit
    guide: Floats

    def tilted(self, start: Gaussian) -> Gaussian:
        size = len(start.mean)
        slope, curvature = self.guide[0, size : 2 * size], self.guide[0, 2 * size : size * (size + 2)]
        return Gaussian(start.mean, start.covariance, (slope, curvature.reshape(size, size)))


def approximate(
    model: CompiledModel, points: Points, nodes: Floats, start: Gaussian, *, guided: bool = False
) -> Approximation | None:
    """Filter one unit. None if that takes the Gaussian filter out of the model's domain."""
    end, tally = (
        Gaussian(start.mean.copy(), start.covariance.copy()),
        np.zeros(gaussian.BY_CHANNEL + 2 * model.channels),
    )
    size = model.states + model.noises + 1
    trace = np.zeros((len(nodes) - 1, size + 2 * model.states, size)) if guided else _NO_TRACE
    constants, sums = model.constants(points.reference), points.sums(nodes)
    run = native(gaussian.filter_forward)
    if not run(model.code, constants, points.start, nodes, sums, end.mean, end.covariance, tally, trace):
        return None
    if guided and not model.model.linear_sensor and np.isfinite(end.covariance).all():
        laws = trace[1:, size + model.states :, [*range(model.states), -1]]
        laws = np.concatenate([laws, np.column_stack([end.root(), end.mean])[None]])
        trace[~straight_steps(model, points.start, laws), :size] = 0.0  # The guide passes over those readings.
    steering = native(guide.build_guide)(model.code, trace) if guided else NO_GUIDE
    if not np.isfinite(tally.sum() + steering.sum() + end.covariance.sum()):
        return None
    misfit = Misfit.of(tally, points)
    deviance = misfit.squares + float(tally[gaussian.LOG_SPREAD]) + points.log_variances
    return Approximation(nodes, end, -0.5 * deviance, float(tally[gaussian.LOG_SPREAD]), misfit, steering)


def particle_misfit(
    model: CompiledModel, points: Points, nodes: Floats, particles: Floats, key: int, rough: Misfit
) -> Misfit | None:
    """`rough` with the state's part judged by particles. None where the data is too sharp or too odd for them."""
    tally = np.zeros(gaussian.BY_CHANNEL + 2 * model.channels)
    scratch = innovations.innovation_scratch(model.noises, model.channels, particles.shape[1])
    constants, run = model.constants(points.reference), native(innovations.tally_innovations)
    if not run(model.code, constants, points.start, nodes, points.sums(nodes), key, particles, tally, *scratch):
        return None
    return replace(Misfit.of(tally, points), scatter=rough.scatter)


def reacquire(model: CompiledModel, points: Points, nodes: Floats, start: Gaussian, usual: Floats) -> Gaussian | None:
    """Find the state from the data: let it jump, and wander more and more freely until the data is unsurprising.

    The model's own dynamics are tried first. They may be what is wrong, so each freedom is tried without them too.
    """
    constants, sums, run = model.constants(points.reference), points.sums(nodes), native(reacquisition.reacquire)
    found, fewest = None, math.inf
    for wander, frozen in itertools.product(16.0 ** np.arange(5) / points.length, (False, True)):
        end = Gaussian(start.mean.copy(), start.covariance.copy())
        tally = np.zeros(gaussian.BY_CHANNEL + 2 * model.channels)
        jumps = run(
            model.code, constants, points.start, nodes, sums, end.mean, end.covariance, tally, usual, wander, frozen
        )
        if jumps < 0 or not np.isfinite(end.mean.sum() + end.covariance.sum() + tally.sum()):
            continue
        oddity = Misfit.of(tally, points).contradiction() + 3 * max(jumps - 2, 0)
        if oddity < fewest:
            shrink = np.sqrt(np.minimum(1.0, _WIDEST * usual / np.maximum(end.covariance.diagonal(), 1e-300)))
            found, fewest = Gaussian(end.mean, end.covariance * np.outer(shrink, shrink)), oddity
        if oddity < 2:
            break
    return found
