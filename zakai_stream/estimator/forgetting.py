"""How an error in a filter fades. The rough Gaussian filter says how far it has forgotten a unit's start by its end."""

import numpy as np

from ..arrays import Floats
from ..kernels.gaussian.sensitivity import sensitivity
from ..kernels.runtime.cache import native
from .approximation import Approximation

TOLERATED = 0.1  # An error from earlier units, in posterior sd, above which the status is `uncertain`.
_BLIND_FADING = 0.7  # What is taken to be left of an error after a unit that the rough filter could not follow.
FADED, _WORST = 1e-4, 100.0  # In sd: an error that is no longer followed; and the most that one is taken to be.


def carry_over(rough: Approximation | None, size: int, steps: int) -> Floats:
    """The slopes of the mean after the first `steps` of a traced pass, by the mean before them."""
    if rough is not None and len(rough.trace):
        model = rough.model
        moving = len(model.model.state)
        trace = rough.trace[int(rough.end.mean[moving:].argmax()) if moving < size else 0]
        slopes = native(sensitivity)(model.code, trace[: steps + len(trace) + 1 - len(rough.nodes)])
        for name in model.model.accumulators if len(rough.steps) else ():
            slopes[model.model.components.index(name)] = 0.0
        if np.isfinite(slopes.sum()):
            return slopes
    return _BLIND_FADING * np.eye(size)


def in_sds(squares: Floats, variances: Floats) -> Floats:
    """Squared errors, as errors in sd. A component that is known exactly has none."""
    return np.sqrt(np.where(variances > 0, np.abs(squares) / variances, 0.0))


def faded(error: Floats | None, slopes: Floats, variances: Floats) -> Floats | None:
    """The covariance of an error in the mean, after a unit with these `carry_over` slopes. None once it has gone."""
    if error is None:
        return None
    error = slopes @ error @ slopes.T
    sizes = in_sds(error.diagonal(), variances)
    shrink = 1 / np.maximum(sizes / _WORST, 1.0)
    return np.nan_to_num(error * shrink * shrink[:, None], posinf=0.0, neginf=0.0) if sizes.max() > FADED else None


def raised(error: Floats | None, least: Floats, covariance: Floats) -> Floats:
    """The covariance of an error, made up to so many sd of each component of a state."""
    error = 0 * covariance if error is None else error
    more = np.sqrt(np.maximum(least**2 - in_sds(error.diagonal(), covariance.diagonal()) ** 2, 0.0))
    return np.nan_to_num(error + covariance * more * more[:, None])
