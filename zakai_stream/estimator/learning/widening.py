"""Put what is not yet known of the parameters into the reported functions' spread."""

import math

import numpy as np
from scipy.special import ndtri

from ...arrays import Floats
from ...model.compiled import CompiledModel
from ...model.expressions import values_of
from ..distributions import Gaussian, Law
from ..reports import even_normals
from .learner import Learner

_NUDGE, _POINTS = 1e-4, 2048  # In sd; and for a function with a step in it.


def _reports(model: CompiledModel, learner: Learner, states: Floats, centres: Floats, time: float) -> Floats:
    """The `report` functions, for columns of states and of coordinates."""
    definition, belief = model.model, learner.state.belief
    if not learner.is_reported:
        return model.functions(states, time)[model.states : len(definition.functions)]
    known = dict(zip(definition.inputs, model.constants[model.input_places].tolist(), strict=True))
    learnt = belief.arrays(centres)
    values = {
        **definition.parameters,
        **known,
        **dict(zip(definition.state, states, strict=False)),
        **learnt,
        "t": time,
    }
    return np.array([np.broadcast_to(values_of(item, values), states.shape[1]) for item in definition.report.values()])


def widening(
    model: CompiledModel, learner: Learner, law: Law, slopes: Floats, step: Floats, time: float
) -> tuple[list[float], list[float]]:
    """By reported function: what to add to its mean, and to its variance.

    `law` is the state's under the parameters as they were a `step` ago, and `slopes` those of its mean.
    """
    belief, stepped = learner.state.belief, model.model.stepped_reports
    offsets, variances = (step @ slopes).tolist(), (belief.covariance @ slopes * slopes).sum(axis=0).tolist()
    if not stepped:
        return offsets, variances

    def at(states: Floats, moves: Floats) -> Floats:
        return _reports(model, learner, states + slopes.T @ moves, (belief.centre - step)[:, None] + moves, time)

    root, size = belief.root(), len(step)
    near = at(law.mean[:, None], np.column_stack([0 * step, step, step[:, None] + _NUDGE * root]))
    found = np.array([near[:, 1] - near[:, 0], (((near[:, 2:] - near[:, 1:2]) / _NUDGE) ** 2).sum(axis=1)])
    if any(stepped):
        normals = even_normals(size + model.states)[:, :_POINTS]
        states = law.mean[:, None] + Gaussian(law.mean, law.covariance).root() @ normals[size:]
        moves = step[:, None] + root @ normals[:size]
        sure, unsure = at(states, 0 * moves), at(states, moves)
        found[:, stepped] = np.array([(unsure - sure).mean(axis=1), unsure.var(axis=1) - sure.var(axis=1)])[:, stepped]
    more_offsets, more_variances = np.where(np.isfinite(found), found, 0.0).tolist()
    return offsets + more_offsets, variances + more_variances


def widened_quantiles(quantiles: dict[str, float | None], middle: float | None, variance: float) -> None:
    """In place, as if a normal error of that variance had been added to a normal function."""
    for level, value in quantiles.items() if middle is not None and variance > 0 else ():
        if value is not None and middle is not None and (score := float(ndtri(float(level)))):
            reach = math.hypot(value - middle, score * math.sqrt(variance))
            quantiles[level] = value + math.copysign(reach - abs(value - middle), score)
