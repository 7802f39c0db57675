"""Reduce an ensemble to its weighted moments at the end of a unit.

A block of moments is: the mean weight; then for each reported function phi, the weighted means of 1, phi and phi^2
over the particles where phi is finite; then the weighted means of x_i x_j for j < i. Values are taken from `centre`,
which keeps the digits of a small spread about a large mean.
"""

import math

from ..model.moves import BLOWN_UP
from ..model.records import BLOCK, LOG_GROWTH, MOMENTS, WEIGHT_VARIANCE, Code, Ensemble, Scratch, UnitData
from ..runtime.lanes import WIDTH, Pointer, inlined, kernel, load, magnitude, select, splat, store, total
from ..runtime.pointers import call_evaluate, shifted, variable
from .resampling import EXACT, exponentiate, highest


def moments_size(code: Code) -> int:
    return 1 + 3 * (code.states + code.reports) + code.states * (code.states - 1) // 2


_moments_size = inlined(moments_size)


@kernel
def _add_function(values: Pointer, weights: Pointer, count: int, centre: float, scale: float, out: Pointer) -> None:
    mass, first, second = splat(0.0), splat(0.0), splat(0.0)
    for index in range(0, count, WIDTH):
        value = load(values, index) - centre
        defined = magnitude(value) < BLOWN_UP
        weight, value = select(defined, load(weights, index), 0.0), select(defined, value, 0.0)
        mass += weight
        first += weight * value
        second += weight * value * value
    out[0] += scale * total(mass)
    out[1] += scale * total(first)
    out[2] += scale * total(second)


@kernel
def _add_leg(
    code: Code,
    rows: Pointer,
    stride: int,
    unit: UnitData,
    centre: Pointer,
    scale: float,
    scratch: Scratch,
    out: Pointer,
) -> None:
    end = unit.start + unit.nodes[len(unit.nodes) - 1]
    for i in range(code.states):
        _add_function(shifted(rows, i * stride), scratch.weights, stride, centre[i], scale, shifted(out, 1 + 3 * i))
    for first in range(0, stride if code.reports else 0, BLOCK):
        count, weights = min(BLOCK, stride - first), shifted(scratch.weights, first)
        call_evaluate(code.report, (shifted(rows, first), stride, count, unit.constants, end, scratch.noise, count))
        for report in range(code.reports):
            i = code.states + report
            values = shifted(scratch.noise, report * count)
            _add_function(values, weights, count, centre[i], scale, shifted(out, 1 + 3 * i))
    at = 1 + 3 * (code.states + code.reports)
    for i in range(code.states):
        for j in range(i):
            products = splat(0.0)
            for index in range(0, stride, WIDTH):
                weight = load(scratch.weights, index)
                product = (load(rows, i * stride + index) - centre[i]) * (load(rows, j * stride + index) - centre[j])
                products += select(weight > 0.0, weight * product, 0.0)
            out[at] += scale * total(products)
            at += 1


@kernel
def summarise(
    code: Code, ensemble: Ensemble, unit: UnitData, centre: Pointer, scratch: Scratch, result: Pointer
) -> float:
    """Write the moments, and move the weights' common factor to the result. Return the last leg's sum of weights."""
    stride, legs = ensemble.stride, ensemble.legs
    leg_size = (code.states + 1) * stride
    top = -math.inf
    for leg in range(legs):
        top = max(top, highest(shifted(ensemble.rows, leg * leg_size + code.states * stride), stride))
    result[LOG_GROWTH] = top
    if top == -math.inf:
        return 0.0
    mass = squares = 0.0
    for leg in range(legs):
        rows = shifted(ensemble.rows, leg * leg_size)
        log_weights = shifted(rows, code.states * stride)
        mass, squares = exponentiate(log_weights, stride, top, scratch.weights, variable(EXACT))
        for index in range(0, stride, WIDTH):
            store(log_weights, index, load(log_weights, index) - top)
        coarse = leg > 0 and leg == legs - 1
        scale = (1.0 if coarse else 1.0 / max(1, legs - 1)) / ensemble.particles
        out = shifted(result, MOMENTS + coarse * _moments_size(code))
        out[0] += scale * mass
        _add_leg(code, rows, stride, unit, centre, scale, scratch, out)
    if mass > 0.0:
        result[WEIGHT_VARIANCE] += squares * ensemble.particles / (mass * mass) - 1.0
    return mass
