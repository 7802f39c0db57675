"""Where a curved h may be guided by.

A guide is one linear model for the whole cloud. Where that is wrong it starves part of the posterior of particles, and
the weights show no trace of it, so this is checked on h itself.
"""

import math

import numpy as np

from .....arrays import Floats
from .....model.compiled import CompiledModel
from ....observations import Observations

_REACH = 4.0  # Posterior standard deviations.
_BEND = 0.3  # How far h may leave its tangent there, against the tangent's own rise.
_GATHERED = 0.82  # The length of the mean direction of angles whose sd is a tenth of a turn.


def _changes(model: CompiledModel, centres: Floats, moves: Floats, time: float) -> Floats:
    """How h changes from `centres` (component, point) along `moves` (component, direction, point)."""
    moved = model.observe((centres[:, None] + moves).reshape(model.states, -1), time)
    changes = moved.reshape(model.channels, *moves.shape[1:]) - model.observe(centres, time)[:, None]
    for row, channel in zip(changes, model.model.observe.values(), strict=True):
        if period := model.model.value(channel.wrap):
            row -= period * np.rint(row / period)
    return np.asarray(changes)


def straight_steps(model: CompiledModel, time: float, laws: Floats) -> np.ndarray:
    """By step: whether h keeps near its tangent across the posterior. Where it flattens, there is a long tail.

    `laws` has, for the end of each step, the columns of a root of the covariance and then the mean.
    """
    laws = np.moveaxis(laws, 0, -1)
    roots, centres = laws[:, :-1], laws[:, -1]
    tangent = _changes(model, centres, 1e-3 * roots, time) * (_REACH / 1e-3)
    allowed = _BEND * np.sqrt((tangent**2).sum(axis=1, keepdims=True)) + 1e-6 * model.noise[:, None, None]
    up, down = (abs(_changes(model, centres, side * _REACH * roots, time) - side * tangent) for side in (1, -1))
    return np.asarray((np.maximum(up, down) <= allowed).all(axis=(0, 1)))


def is_monotone(model: CompiledModel, data: Observations, nodes: Floats, cloud: Floats, key: int) -> bool:
    """Whether h slopes the same way wherever the state is or could go in the unit. If not, there may be many modes."""
    reached = model.propagate(cloud, data.start, data.start + data.length, 2 * float(np.diff(nodes).max()), key)
    probes = np.hstack([cloud, reached])
    nudges = np.diag(1e-3 * probes.std(axis=1))[:, : len(model.model.state), None] * np.ones(probes.shape[1])
    slopes = _changes(model, probes, nudges, data.start)
    directions = np.nan_to_num(slopes / np.sqrt((slopes**2).sum(axis=1, keepdims=True)))
    agreement = (directions * directions.sum(axis=2, keepdims=True)).sum(axis=1)  # 0 if as many slope each way.
    return not ((agreement < 1e-9) & directions.any(axis=1)).any()


def may_wind(model: CompiledModel, data: Observations, nodes: Floats, cloud: Floats, key: int) -> bool:
    """Whether an angle may reach its next reading by more than one way round. A guide knows of the nearest alone."""
    times = np.concatenate([nodes[:1], data.times])
    reached = model.propagate(
        cloud, data.start, data.start + float(np.diff(times).max()), float(np.diff(nodes).max()), key
    )
    for states in (cloud, reached):
        for row, channel in zip(model.observe(states, data.start), model.model.observe.values(), strict=True):
            period = model.model.value(channel.wrap)
            if period and not abs(np.exp(1j * math.tau / period * row).sum()) > _GATHERED * len(row):
                return True
    return False
