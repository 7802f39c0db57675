"""Take particles across a long gap.

They are run through as much of its end as they need to forget the rest. What never forgets is first moved to that
point in one stride (see `strides`). So the cost stops growing with the gap.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....arrays import Floats
from ....kernels.model.records import LOG_GROWTH
from ....model.compiled import CompiledModel
from ...approximation import approximate
from ...distributions import Cloud, gaussian_for, initial_law, systematic
from ...forgetting import in_sds
from ...grid import RICHARDSON, STEP_FRACTION, halved
from ...observations import Observations, no_readings
from ...time_scales import time_scales
from .bank.ensembles import NO_GUIDE, Group, Job
from .bank.local import LocalBank
from .carriers import shapes_of
from .strides import free_components, stride

_FEWEST_STEPS, _MOST_STEPS = 128, 4096
_AT_FIRST, _AT_A_TIME = 4, 128  # Steps between two looks at the time scales.
_OF_A_LAYER = 0.005
_PROBES, _WIDENING = 2048, 4.0
_FORGOTTEN = 4 / math.sqrt(_PROBES)  # A correlation.
_FEWEST_SURVIVORS = 64  # With fewer left in the model's domain, the initial law is the better guess.
_UNFOLLOWED = 10.0  # The error, in sd, that is put down to a gap that was too long to follow.


class Crossing(NamedTuple):
    group: Group  # The same ensembles, after the gap.
    cloud: Cloud  # Equally weighted draws, of each in turn.
    doubt: Floats  # The covariance of the error that this has added to their mean.


def _step_at_walls(model: CompiledModel, states: Floats, time: float) -> float:
    """A drift that holds a component against a wall leaves it in a thin layer there, which a step must resolve."""
    if model.walls is None:
        return math.inf
    drift, sigma = model.coefficients(states, time)
    layer = (sigma**2).sum(axis=1) / drift**2
    arrival = (np.where(drift > 0, model.walls[1, :, None], model.walls[0, :, None]) - states) / drift
    steps = np.where((layer > 0) & (drift != 0), np.maximum(_OF_A_LAYER * layer, abs(arrival) / 4), math.inf)
    return float(np.sort(steps.min(axis=0))[states.shape[1] // 10])


def _step(model: CompiledModel, states: Floats, data: Observations) -> float:
    """Short enough for the tails too, where the next reading may lie."""
    mean = states.mean(axis=1, keepdims=True)
    rates = (time_scales(model, mean + wider * (states - mean), data).signal_rate for wider in (1.0, 1.5))
    return min(0.5 * STEP_FRACTION / max(*rates, 1e-300), _step_at_walls(model, states, data.start))


def _features(model: CompiledModel, states: Floats, rows: list[int]) -> Floats:
    """Standard scores of some components; for an angle, of its sine and cosine."""
    found = []
    for row in rows:
        period = model.model.periods.get(model.model.components[row])
        turned = states[row] * (math.tau / (period or math.tau))
        found += [np.sin(turned), np.cos(turned)] if period else [states[row], abs(states[row] - states[row].mean())]
    centred = np.array(found) - np.mean(found, axis=1, keepdims=True)
    return np.asarray(centred / np.maximum(centred.std(axis=1, keepdims=True), 1e-300))


def _time_to_forget(
    model: CompiledModel, cloud: Floats, bound: list[int], data: Observations, gap: float, random: np.random.Generator
) -> float:
    """How long the `bound` components take to forget where they were; infinite if that is not seen within the gap.

    The probes start from all over, since those of the posterior alone might all lie in one well of several.
    """
    sources = (cloud, initial_law(model).draw(_PROBES, random)[:-1])
    probes = np.hstack([source[:, random.integers(source.shape[1], size=_PROBES // 2)] for source in sources])
    centres = np.repeat([source[bound].mean(axis=1) for source in sources], _PROBES // 2, axis=0).T
    probes[bound] = random.permutation(
        centres + (probes[bound] - centres) * random.uniform(1, _WIDENING, _PROBES), axis=1
    )
    states, elapsed, taken = probes, 0.0, 0
    while taken < _MOST_STEPS:
        start, step, steps = data.start - gap + elapsed, _step(model, states, data), max(taken // 2, _AT_FIRST)
        elapsed, taken = elapsed + steps * step, taken + steps
        if 2 * elapsed > gap:
            break
        states, alive = model.moved(states, start, start + steps * step, step, int(random.integers(2**62)))
        probes, states = probes[:, alive], states[:, alive]
        if alive.sum() < _PROBES // 4:
            break
        if abs(_features(model, probes, bound) @ _features(model, states, bound).T).max() < _FORGOTTEN * alive.sum():
            return 2.5 * elapsed
    return math.inf


def cross_gap(
    model: CompiledModel, particles: Floats, count: int, time: float, data: Observations, random: np.random.Generator
) -> Crossing | None:
    """From `time` to the unit's start. `particles` has `count` ensembles end to end, and a row of log-weights."""
    model, gap = model.holding(data.earlier_inputs), max(data.start - time, 0.0)
    data, free = no_readings(model, data.start, data.length), free_components(model.model)
    bound, cloud = [at for at in range(len(model.model.state)) if at not in free], _likely(particles, random)
    needed = min(_time_to_forget(model, cloud, bound, data, gap, random), gap) if bound else 0.0
    span = min(needed, 2 * _MOST_STEPS * _step(model, cloud, data))
    if span < gap:
        particles = stride(model, particles, free, gap - span, random)
    last = replace(data, start=data.start - span, length=span)
    return _run(model, particles, count, last, data, random, remembering=needed == gap, followed=span == needed)


def _run(
    model: CompiledModel, particles: Floats, count: int, span: Observations, usual: Observations,
    random: np.random.Generator, *, remembering: bool, followed: bool,
) -> Crossing | None:  # fmt: skip
    """If they are `remembering` the span's start, they remember its steps' bias too. `usual` is a unit."""
    bank, each, cloud = LocalBank(), particles.shape[1] // count, _likely(particles, random)
    bank.add(0, group := Group.start(0, shapes_of(count, each, 0), particles))
    centre, slips = np.zeros(model.states + model.reports), np.zeros(model.states)
    left, steps, shortest = span.length, _AT_FIRST, span.length / _MOST_STEPS
    while True:
        wanted = _step(model, cloud, usual)
        step = max(min(wanted / (4 if remembering else 1), span.length / _FEWEST_STEPS), shortest)
        length, followed = min(steps * step, left), followed and step < 4 * wanted
        nodes = np.linspace(0.0, length, math.ceil(length / step - 1e-9) + 1) if length else np.zeros(2)
        data = replace(span, start=span.start + span.length - left, length=length)
        if remembering and length:
            slips += _slip(model, data, nodes, Cloud(cloud))
        output = bank.advance(Job(model.shape, data, nodes, NO_GUIDE, centre, int(random.integers(2**62)), (0, each)))
        alive = np.flatnonzero(output.results[:, LOG_GROWTH] > -math.inf)
        if len(alive) * each < _FEWEST_SURVIVORS:
            return None
        cloud, left, steps = output.states(alive), left - length, min(2 * steps, _AT_A_TIME)
        if left <= 1e-9 * span.length:
            error = (float(slips.max()) if followed else _UNFOLLOWED) ** 2 * Cloud(cloud).covariance
            return Crossing(group.select(np.resize(alive, count)), Cloud(cloud), error)


def _likely(particles: Floats, random: np.random.Generator) -> Floats:
    """Some equally weighted states."""
    weights = np.nan_to_num(np.exp(particles[-1] - np.nanmax(particles[-1])))
    return particles[:-1, systematic(weights, _PROBES, random)]


def _slip(model: CompiledModel, data: Observations, nodes: Floats, law: Cloud) -> Floats:
    """The step's bias over a stretch, in sd, by the rough filter at that step and at half of it."""
    coarse, fine = (approximate(model, data, halved(nodes, more), gaussian_for(model, law)) for more in (0, 1))
    if coarse is None or fine is None:
        return np.zeros(model.states)
    moving = np.arange(model.states) < len(model.model.state)
    return RICHARDSON * in_sds((coarse.end.mean - fine.end.mean) ** 2, fine.end.covariance.diagonal()) * moving
