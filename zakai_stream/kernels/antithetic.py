"""One unit of the `antithetic` scheme: a particle filter (one leg) or a coupled ensemble (three).

The legs (see `coupling`) are resampled together from the mixture q = (fine + swapped + 2 coarse) / 4, and each keeps
its ratio to q, so that they never decouple.
"""

from .coupling import move_coupled
from .elementary import log
from .generator import uniform
from .lanes import WIDTH, Pointer, kernel, load, select, splat, store, total
from .lattice import COORDINATES
from .ordering import systematic_in_order
from .pointers import shifted
from .proposing import move_alone
from .records import BLOCK, DIED, RESAMPLINGS, SUMS, W_LEFT, W_RIGHT, WEIGHT_VARIANCE, Code, Ensemble, Scratch, UnitData
from .resampling import exponentiate, highest, inherit, systematic
from .steering import guide_layout, lookahead

_RESAMPLE_BELOW = 0.5  # Of the particles, as effective sample size.
_GLANCE = 512  # Particles that are looked at first. Only if their weights are uneven are the rest.
_HOPELESS, _SPARED = 1e-9, 0.25  # Of the mean weight. With events, one between the two is resampled as the second.
_CACHED, _SMALLEST_BLOCK = 3584, 64  # The numbers that a first-level cache has room for; and particles.
_FEWEST_IN_ORDER, _ORDER_EVERY = 32, 3  # Particles that are worth putting in order; and steps between two times.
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
    mass, squares = exponentiate(scores, size, highest(scores, size), weights)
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
def _resample(code: Code, ensemble: Ensemble, mass: float, uneven: bool, in_order: bool, scratch: Scratch) -> None:
    rows, stride, count = ensemble.rows, ensemble.stride, ensemble.particles
    if code.draws > code.noises:
        mass = _spare(scratch.weights, stride, mass / count, not uneven)
    for index in range(0, stride, WIDTH):
        offspring = load(scratch.weights, index) * (count / mass)
        log_offspring = select(offspring > 0.0, log(offspring), 0.0)
        for leg in range(ensemble.legs):
            at = (leg * (code.states + 1) + code.states) * stride + index
            store(rows, at, load(rows, at) - log_offspring)
    if in_order:
        systematic_in_order(code, ensemble, mass, uniform(scratch.generator), scratch)
    else:
        systematic(scratch.weights, count, mass, count, uniform(scratch.generator), scratch.ancestors)
    inherit(rows, ensemble.legs * (code.states + 1), stride, count, scratch.ancestors, scratch.spare)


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


@kernel
def run_antithetic(code: Code, ensemble: Ensemble, unit: UnitData, scratch: Scratch, result: Pointer) -> None:
    guide_size, ahead = guide_layout(code)[6] * max(code.regimes, 1), unit.guided and not code.cautious
    steps, block_size = len(unit.nodes) - 1, BLOCK
    while block_size > _SMALLEST_BLOCK and block_size * (code.states + code.noises + 1) > _CACHED:
        block_size >>= 1
    next_test, last_test, last_fraction, last_precision = 0, -1, 1.0, 0.0
    in_order = code.ordered_by >= 0 and ensemble.legs == 1 and ensemble.particles >= _FEWEST_IN_ORDER
    glance = ensemble.stride if in_order else min(ensemble.stride, _GLANCE)
    for step in range(steps):
        guide = shifted(unit.guide, step * guide_size)
        if step >= next_test:
            mass, fraction = _mix_weights(code, ensemble, guide, ahead, glance, scratch)
            if ensemble.stride > glance and not fraction > _RESAMPLE_BELOW:
                mass, fraction = _mix_weights(code, ensemble, guide, ahead, ensemble.stride, scratch)
            if not mass > 0.0:
                return
            # The test costs as much as a step, so wait until the weights may have half-way decayed to the threshold.
            decay = max(last_fraction - fraction, 1e-9) / (step - last_test)
            if fraction < _RESAMPLE_BELOW or in_order:
                _resample(code, ensemble, mass, fraction < _RESAMPLE_BELOW, in_order, scratch)
                result[WEIGHT_VARIANCE] += 1.0 / fraction - 1.0
                result[RESAMPLINGS] += 1.0
                fraction = 1.0
            wait = min(0.5 * (fraction - _RESAMPLE_BELOW) / decay, 2.0 * (step - last_test), _LONGEST_WAIT)
            wait = _ORDER_EVERY if in_order else wait
            next_test, last_test, last_fraction = step + max(1, int(wait)), step, fraction
        t, dt = unit.start + unit.nodes[step], unit.nodes[step + 1] - unit.nodes[step]
        sums = shifted(unit.sums, step * code.width)
        precision = _precision(code, ensemble, unit, step)
        if precision > 4.0 * last_precision:  # A reading that follows a stretch without any may be sharp.
            next_test = step + 1
        if code.cautious:  # Any reading may upset the weights. Until it comes, they would only undo the guide.
            next_test = step + 1 if precision > 0.0 else steps
        last_precision, ordered_for = precision, step - last_test if in_order else COORDINATES
        for first in range(0, ensemble.stride, block_size):
            count = min(block_size, ensemble.stride - first)
            block = Ensemble(shifted(ensemble.rows, first), count, ensemble.stride, ensemble.legs, ensemble.depth)
            if ensemble.legs > 1:
                result[DIED] += move_coupled(code, block, unit, step, guide, scratch)
            else:
                result[DIED] += move_alone(code, block, unit, sums, guide, t, dt, scratch, ordered_for)
