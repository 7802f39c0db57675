"""The Gaussian filter of `kernels.gaussian`, as the estimator uses it."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..kernels import gaussian, guide
from ..kernels.cache import native
from ..model.compiled import CompiledModel
from .laws import Gaussian
from .points import Points
from .surprise import Misfit

NO_GUIDE = np.empty((0, 0))
_NO_TRACE = np.empty((0, 0, 0))
_WIDEST = 25.0  # A re-acquired variance is at most this many times the usual, or unobserved components would explode.


@dataclass(frozen=True)
class Approximation:
    end: Gaussian
    log_gamma: float  # Before the points' offsets.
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
    end, tally = Gaussian(start.mean.copy(), start.covariance.copy()), np.zeros(gaussian.BY_CHANNEL + 2 * model.channels)
    size = model.states + model.noises + 1
    trace = np.zeros((len(nodes) - 1, size + 2 * model.states, size)) if guided else _NO_TRACE
    constants, sums = model.constants(points.reference), points.sums(nodes)
    run = native(gaussian.filter_forward)
    if not run(model.code, constants, points.start, nodes, sums, end.mean, end.covariance, tally, trace):
        return None
    steering = native(guide.build_guide)(model.code, trace) if guided else NO_GUIDE
    if not np.isfinite(tally.sum() + steering.sum() + end.covariance.sum()):
        return None
    return Approximation(end, float(tally[gaussian.LOG_GAMMA]), Misfit.of(tally, points), steering)


def reacquire(model: CompiledModel, points: Points, nodes: Floats, start: Gaussian, usual: Floats) -> Gaussian | None:
    """Find the state from the data: let it jump, and wander more and more freely until the data is unsurprising."""
    constants, sums = model.constants(points.reference), points.sums(nodes)
    found = None
    for wander in 16.0 ** np.arange(5) / points.length:
        end = Gaussian(start.mean.copy(), start.covariance.copy())
        tally = np.zeros(gaussian.BY_CHANNEL + 2 * model.channels)
        run = native(gaussian.reacquire)
        inside = run(model.code, constants, points.start, nodes, sums, end.mean, end.covariance, tally, usual, wander)
        if not inside or not np.isfinite(end.mean.sum() + end.covariance.sum()):
            break
        shrink = np.sqrt(np.minimum(1.0, _WIDEST * usual / np.maximum(end.covariance.diagonal(), 1e-300)))
        found = Gaussian(end.mean, end.covariance * np.outer(shrink, shrink))
        if Misfit.of(tally, points).contradiction() < 2:
            break
    return found
