"""Find the state again from data that the model cannot explain."""

import itertools
import math

import numpy as np

from ..arrays import Floats
from ..kernels.gaussian import reacquisition
from ..kernels.runtime.cache import native
from ..model.compiled import CompiledModel
from .approximation import approximate, approximate_by_mixture
from .distributions import Gaussian
from .innovations import Innovations, empty_tally
from .observations import Observations

_WIDEST = 25.0  # A re-acquired variance is at most this many times the usual, or unobserved components would explode.
_WANDERS = 16.0 ** np.arange(5)  # How far the state may wander in a unit, in its usual variances.
_FAR_WANDERS = 16.0 ** np.arange(13)  # For a filter that cannot jump.
_HANDICAP = 10.0  # Nats by which a later start must explain the data better.
_FREE_JUMPS, _JUMP_PENALTY = 2, 3.0  # A state that has to jump at every step explains nothing.
_PLAUSIBLE = 2.0  # An oddity below this ends the search.


def find_state(
    model: CompiledModel, data: Observations, nodes: Floats, starts: tuple[Gaussian, ...], usual_variance: Floats | None
) -> Gaussian:
    """The state at the end of the unit, from the first of `starts` that leads anywhere.

    The last start's mean should be inside the model's domain.
    """
    search = _first_to_follow if model.model.plain else _likeliest_wander
    return search(model, data, nodes, starts, usual_variance) or _predicted(model, data, nodes, starts[0])


def _predicted(model: CompiledModel, data: Observations, nodes: Floats, start: Gaussian) -> Gaussian:
    """By the model alone, if it can be. A state that cannot be read, and is left as it is, would be lost for good."""
    rough = approximate(model, data.without_data(), nodes, start)
    return start if rough is None else rough.end


def _first_to_follow(
    model: CompiledModel, data: Observations, nodes: Floats, starts: tuple[Gaussian, ...], usual_variance: Floats | None
) -> Gaussian | None:
    for start in starts:
        usual = start.covariance.diagonal() if usual_variance is None else usual_variance
        if (found := _follow_data(model, data, nodes, start, np.maximum(usual, 0.0), starts[-1].mean)) is not None:
            return found
    return None


def _narrowed(law: Gaussian, usual: Floats) -> Gaussian:
    shrink = np.sqrt(np.minimum(1.0, _WIDEST * usual / np.maximum(law.covariance.diagonal(), 1e-300)))
    return Gaussian(law.mean, law.covariance * np.outer(shrink, shrink))


def _likeliest_wander(
    model: CompiledModel, data: Observations, nodes: Floats, starts: tuple[Gaussian, ...], usual_variance: Floats | None
) -> Gaussian | None:
    """Let the state wander as freely as explains the data best. A heavy tail would explain it all without moving."""
    found, best, moving = None, -math.inf, np.arange(model.states) < len(model.model.state)
    for place, start in enumerate(starts):
        usual = np.maximum(start.covariance.diagonal() if usual_variance is None else usual_variance, 0.0)
        for wander in _FAR_WANDERS / data.length:
            rough = approximate_by_mixture(model, data, nodes, start, wander * usual * moving)
            if rough is not None and (merit := rough.log_likelihood - place * _HANDICAP) > best:
                found, best = _narrowed(rough.end, np.where(moving, usual, 1.0)), merit
    return found


def _follow_data(
    model: CompiledModel, data: Observations, nodes: Floats, start: Gaussian, usual: Floats, anchor: Floats
) -> Gaussian | None:
    """Let the state jump, and wander more and more freely until the data is unsurprising.

    The model's own dynamics are tried first. They may be what is wrong, so each freedom is tried without them too.
    """
    constants, sums, run = data.constants, data.sums(model.code, nodes), native(reacquisition.reacquire)
    found, fewest = None, math.inf
    for wander, frozen in itertools.product(_WANDERS / data.length, (False, True)):
        end = start.copy()
        tally = empty_tally(model.channels)
        law = end.mean, end.covariance
        jumps = run(model.code, constants, data.start, nodes, sums, *law, tally, usual, anchor, wander, frozen)
        if jumps < 0 or not np.isfinite(end.mean.sum() + end.covariance.sum() + tally.sum()):
            continue
        oddity = Innovations.of(tally, data).contradiction() + _JUMP_PENALTY * max(jumps - _FREE_JUMPS, 0)
        if oddity < fewest:
            found, fewest = _narrowed(end, usual), oddity
        if oddity < _PLAUSIBLE:
            break
    return found
