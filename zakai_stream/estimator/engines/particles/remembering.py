"""Follow the errors that outlast a window, unit by unit."""

import math

import numpy as np

from ....arrays import Floats
from ....model.compiled import CompiledModel
from ....model.definition import Model
from ...approximation import Approximation, approximate
from ...forgetting import in_sds, raised
from ...innovations import Innovations
from ...observations import Observations
from ...result import Moments
from .combination import Combined
from .memory import small_sample_bias, step_bias
from .state import State

_HEALTHY = 0.1  # A small-sample bias, in sd, below which the carriers' variance is believed before the rough filter's.
_LASTING_BIAS = 0.02  # And one that is worth carrying on.
_EDGE_BIAS = 0.004  # In sd: what is left at a root's edge, where the levels stop early. Measured against exact steps.
_MOST_GROWTH = 1.25  # In a unit, of an error beside the rough filter's.


def _fitted(slopes: Floats, before: Floats, variances: Floats, rough: Approximation | None) -> Floats:
    """The rough filter's slopes, put right by the particles' variances.

    It cannot learn all that they do, and an error shrinks as the variance does. Nor can the start of a unit account for
    more than all the variance at its end, though the rough filter may take a state that has died out to be growing.
    """
    slopes = slopes * (before.diagonal() > 0)
    learnt = 1.0 if rough is None else np.fmin(variances / rough.end.covariance.diagonal(), _MOST_GROWTH)
    factors = np.fmin(np.sqrt(variances / ((slopes @ before) * slopes).sum(axis=1)), learnt)
    return np.asarray(slopes * factors[:, None])


def remember(
    model: CompiledModel, state: State, data: Observations, nodes: Floats, rough: Approximation | None,
    slopes: Floats | None, combined: Combined, innovations: Innovations | None,
) -> list[float]:  # fmt: skip
    """Take in a unit that the particles have run along `nodes`. Return each component's carried error, in sd.

    `slopes` is from `forgetting.carry_over`; or None while the memory rests.
    """
    assert state.carriers is not None
    errors = small_sample_bias(combined.kept, len(combined.healthy), model.states)
    if slopes is None:
        state.memory.echoes = None
        return errors
    memory, anchor, posterior = state.memory, state.anchor, combined.kept.gaussian()
    variances, twinned = posterior.covariance.diagonal(), not state.renewing and (memory.is_long or anchor is not None)
    if rough is not None and len(nodes) < len(rough.nodes):  # It has gone further than the particles.
        rough = approximate(model, data, nodes, state.moments, traced=bool(model.model.walled)) if twinned else None
    if not (model.model.conjugate or combined.collapsed) and max(errors) < _HEALTHY:
        slopes = _fitted(slopes, state.moments.covariance, variances, rough)
    memory.advance(slopes, state.moments.covariance, posterior.covariance)
    if twinned or memory.bias is not None:
        added = step_bias(data, state.moments, rough, posterior) if rough is not None and twinned else None
        memory.add_bias(added, state.tuning.grid.rule.halvings, variances)
    if not memory.is_long or state.renewing or model.model.has_events:  # An event explains a pull, and has its stratum.
        memory.pulls = []
    elif innovations is not None and innovations.shifts:
        lag = memory.lag((innovations.tamed or innovations).shifts, state.carriers.particles)
        errors = [max(error, lag) for error in errors]
    if max(errors) > _LASTING_BIAS:  # It fades as an error does, and so more slowly than the spread that shows it.
        memory.doubt = raised(memory.doubt, np.array(errors), posterior.covariance)
    if (error := memory.error()) is not None:
        errors = np.maximum(errors, in_sds(error.diagonal(), variances)).tolist()
    if anchor is not None and state.renewing:
        errors = np.hypot(errors, anchor.error()).tolist()
    return errors


def note_collapse(state: State, rough: Approximation | None, combined: Combined, *, stopped: bool) -> None:
    """The carriers may all be out by an sd; and, unless they `stopped` short of it, by their distance from `rough`."""
    posterior = combined.kept.gaussian()
    apart, wider = (posterior.mean, 0.0) if rough is None else (rough.end.mean, rough.end.covariance)
    apart = np.nan_to_num(apart - posterior.mean) * (not stopped)
    state.memory.add_doubt(np.nan_to_num(posterior.covariance) + wider + np.outer(apart, apart))


def widened(model: Model, state: State, moments: Moments, errors: list[float]) -> Moments:
    """With the components' carried `errors` in each `se`. Any other function is given the worst of them.

    Particles that all agree have no spread, but may lack a rare value. That is a chance of one in their number for a
    comparison; and for a component that has died out, about the `se` that its last few survivors gave.
    """
    assert state.carriers is not None
    shares, last = [*errors, *[max(errors)] * (len(moments.se) - len(errors))], state.memory.last_errors
    ses = [math.hypot(se, share * sd) for se, share, sd in zip(moments.se, shares, moments.sd, strict=True)]
    for at, name in enumerate(model.functions) if model.rooted or model.report else ():
        if name in model.rooted:
            fading = last.get(name, 0.0) * (0.5 if moments.sd[at] > 0 else 1.0)
            ses[at] = last[name] = max(math.hypot(ses[at], _EDGE_BIAS * moments.sd[at]), fading)
        elif name in model.report and name in model.probabilities:
            ses[at] = max(ses[at], 1 / state.carriers.total)
    return Moments(moments.mean, ses, moments.sd)
