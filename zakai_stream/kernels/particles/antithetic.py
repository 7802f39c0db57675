"""One unit of the `antithetic` scheme: a particle filter (one leg) or a coupled ensemble (three).

The legs (see `coupling`) are resampled together from the mixture q = (fine + swapped + 2 coarse) / 4, and each keeps
its ratio to q, so that they never decouple.
"""

from ..model.records import (
    BLOCK,
    DIED,
    OPENING_VARIANCE,
    RESAMPLINGS,
    SUMS,
    W_LEFT,
    W_RIGHT,
    WEIGHT_VARIANCE,
    Code,
    Ensemble,
    Scratch,
    UnitData,
)
from ..proposals.lattice import COORDINATES
from ..proposals.proposing import move_alone
from ..proposals.steering import guide_layout, lookahead
from ..runtime.elementary import log
from ..runtime.generator import uniform
from ..runtime.lanes import WIDTH, Pointer, inlined, kernel, load, select, splat, store, total
from ..runtime.pointers import shifted, variable
from .coupling import move_coupled
from .ordering import systematic_in_order
from .resampling import ROUGH, exponentiate, highest, inherit, systematic
from .strata import FEWEST_STRATIFIED, stratify

# Of the particles, as effective sample size. Mirrored noise cancels only between like weights, so where resampling is
# rare it pays to do it sooner.
_RESAMPLE_BELOW, _CALM_RESAMPLE_BELOW = 0.5, 0.75
_GLANCE = 256  # Particles that are looked at first. Only if their weights are uneven are the rest.
_HOPELESS, _SPARED = 1e-9, 0.25  # Of the mean weight. With events, one between the two is resampled as the second.
_CACHED, _SMALLEST_BLOCK = 3584, 64  # The numbers that a first-level cache has room for; and particles.
_FEWEST_IN_ORDER, _ORDER_EVERY = 32, 3  # Particles that are worth putting in order; and steps between two times.
_STEEP = 0.3  # Of the effective sample size, lost in a step. Then even those in order are resampled at every one.
_LONGEST_WAIT = 16  # Steps between two tests of the effective sample size.


@kernel
def _mix_weights(
    code: Code, ensemble: Ensemble, guide: Pointer, guided: bool, length: int, scratch: Scratch
) -> tuple[float, float]:
    """Write q, up to a factor, for `length` evenly spread particles. Return its sum and their effective fraction."""
    stride, weights, skip = ensemble.stride, scratch.weights, ensemble.stride // length
    scores = shifted(ensemble.rows, code.states * stride)
    if guided or ensemble.legs > 1 or skip > 1:
        scores = weights
        for leg in range(ensemble.legs):
            rows = shifted(ensemble.rows, leg * (code.states + 1) * stride)
            for index in range(0, length, WIDTH):
                score = load(rows, code.states * stride + index * skip)
                if guided:
                    score += lookahead(code, guide, rows, stride, index * skip)
                store(scores, leg * length + index, score)
    size = ensemble.legs * length
    mass, squares = exponentiate(scores, size, highest(scores, size), weights, variable(ROUGH))
    if ensemble.legs > 1:
        mixed_mass, mixed_squares = splat(0.0), splat(0.0)
        for index in range(0, length, WIDTH):
            mixed = load(weights, index) + load(weights, length + index) + 2.0 * load(weights, 2 * length + index)
            store(weights, index, mixed)
            mixed_mass += mixed
            mixed_squares += mixed * mixed
        mass, squares = total(mixed_mass), total(mixed_squares)
    return mass, mass * mass / (squares * min(length, ensemble.particles))


@kernel
def _spare(weights: Pointer, stride: int, mean: float, everyone: bool) -> float:
    """An event that was proposed has a small weight, until the data bears it out. Raise such weights; return the sum.

    If the particles are only being put in order, `everyone` that has any weight is given the same.
    """
    mass = splat(0.0)
    for index in range(0, stride, WIDTH):
        weight = load(weights, index)
        if everyone:
            weight = select(weight > 0.0, 1.0, weight)
        else:
            weight = select((weight > _HOPELESS * mean) & (weight < _SPARED * mean), _SPARED * mean, weight)
        store(weights, index, weight)
        mass += weight
    return float(total(mass))


@kernel
def _resample(
    code: Code, ensemble: Ensemble, mass: float, uneven: bool, in_order: bool, boost: float | None, scratch: Scratch
) -> None:
    """`boost` is the unit's."""
    rows, stride, count = ensemble.rows, ensemble.stride, ensemble.particles
    if boost is not None and code.draws > code.noises:
        mass = _spare(scratch.weights, stride, mass / count, not uneven)
    for index in range(0, stride, WIDTH):
        offspring = load(scratch.weights, index) * (count / mass)
        log_offspring = select(offspring > 0.0, log(offspring), 0.0)
        for leg in range(ensemble.legs):
            at = (leg * (code.states + 1) + code.states) * stride + index
            store(rows, at, load(rows, at) - log_offspring)
    if boost is not None and in_order:
        systematic_in_order(code, ensemble, mass, uniform(scratch.generator), scratch)
    else:
        systematic(scratch.weights, count, mass, count, uniform(scratch.generator), scratch.ancestors)
    inherit(rows, ensemble.legs * (code.states + 1), stride, count, scratch.ancestors, scratch.spare)


@inlined
def _stratified(
    code: Code, ensemble: Ensemble, unit: UnitData, boost: float | None, mass: float, fraction: float, scratch: Scratch
) -> tuple[float, float]:
    """Numba leaves this out of a plain model, whose `boost` is None."""
    if boost is None:
        return mass, fraction
    return stratify(code, unit.constants, ensemble, mass, fraction, scratch)


@kernel
def _precision(code: Code, ensemble: Ensemble, unit: UnitData, step: int) -> float:
    """How much the data of one base step weighs. A point counts for 1."""
    weight = 0.0
    for part in range(step << ensemble.depth, (step + 1) << ensemble.depth):
        for at in range(part * code.width, part * code.width + SUMS * code.channels, SUMS):
            weight += unit.sums[at + W_LEFT] + unit.sums[at + W_RIGHT]
        for at in range(SUMS * code.channels + 1, code.forcings_at, 2):
            weight += unit.sums[part * code.width + at]
    return weight


@inlined
def _guide_at(code: Code, unit: UnitData, step: int) -> Pointer:
    return shifted(unit.guide, step * guide_layout(code).length * max(code.regimes, 1))


@kernel
def _next_test(code: Code, ensemble: Ensemble, unit: UnitData, first: int, wait: int) -> int:
    """The step before which the weights are next tested: after `wait`, unless the data calls for another time."""
    steps = len(unit.nodes) - 1
    if unit.calm:
        return steps
    # For a cautious model any reading may upset the weights. Until it comes, they would only undo the guide.
    end = steps if code.cautious else min(first + wait, steps)
    last = _precision(code, ensemble, unit, first - 1) if first and not code.cautious else 0.0
    for step in range(first, end):
        precision = _precision(code, ensemble, unit, step)
        if precision > 4.0 * last:  # A reading that follows a stretch without any may be sharp.
            return step + 1
        last = precision
    return end


@kernel
def _propagate(
    code: Code, ensemble: Ensemble, unit: UnitData, first: int, end: int, in_order: bool, scratch: Scratch
) -> float:
    """Take each block through all the steps in turn, while it is in the cache. Return how many particles died."""
    size, died = BLOCK, 0.0
    while size > _SMALLEST_BLOCK and size * (code.states + code.noises + 1) > _CACHED:
        size >>= 1
    for at in range(0, ensemble.stride, size):
        count = min(size, ensemble.stride - at)
        block = Ensemble(shifted(ensemble.rows, at), count, ensemble.stride, ensemble.legs, ensemble.depth)
        for step in range(first, end):
            guide = _guide_at(code, unit, step)
            if ensemble.legs > 1:
                died += move_coupled(code, block, unit, step, guide, scratch)
            else:
                died += move_alone(code, block, unit, step, guide, scratch, step - first if in_order else COORDINATES)
    return died


@kernel
def run_antithetic(code: Code, ensemble: Ensemble, unit: UnitData, scratch: Scratch, result: Pointer) -> None:
    in_order = code.ordered_by >= 0 and ensemble.legs == 1 and ensemble.particles >= max(_FEWEST_IN_ORDER, code.regimes)
    in_strata = code.draws > code.noises and ensemble.legs == 1 and ensemble.particles >= FEWEST_STRATIFIED
    glance = ensemble.stride if in_order or in_strata else min(ensemble.stride, _GLANCE)
    ahead = unit.guided and not code.cautious
    step, last_test, last_fraction = variable(0), -1, 1.0
    least = _CALM_RESAMPLE_BELOW if unit.calm else _RESAMPLE_BELOW
    while step < len(unit.nodes) - 1:
        guide = _guide_at(code, unit, step)
        mass, fraction = _mix_weights(code, ensemble, guide, ahead, glance, scratch)
        if ensemble.stride > glance and not fraction > least:
            mass, fraction = _mix_weights(code, ensemble, guide, ahead, ensemble.stride, scratch)
        if not mass > 0.0:
            return
        if in_strata:
            mass, fraction = _stratified(code, ensemble, unit, unit.boost, mass, fraction, scratch)
        decay, uneven = max(last_fraction - fraction, 1e-9) / (step - last_test), fraction < least
        if uneven or in_order:
            _resample(code, ensemble, mass, uneven, in_order, unit.boost, scratch)
            result[WEIGHT_VARIANCE] += 1.0 / fraction - 1.0
            result[OPENING_VARIANCE] += 0.0 if step else 1.0 / fraction - 1.0
            result[RESAMPLINGS] += 1.0
            fraction = 1.0
        # The test costs as much as a step, so wait until the weights may have half-way decayed to the threshold.
        wait = min(0.5 * (fraction - least) / decay, 2.0 * (step - last_test), _LONGEST_WAIT)
        wait = (_ORDER_EVERY if decay < _STEEP else 1.0) if in_order else wait
        end = _next_test(code, ensemble, unit, step, max(1, int(wait)))
        result[DIED] += _propagate(code, ensemble, unit, step, end, in_order, scratch)
        step, last_test, last_fraction = end, step, fraction
