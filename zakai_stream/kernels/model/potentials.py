"""The log-potential of a point (see `points`) under each law, on lanes: its log density less `Law.log_constant`.

Each gives a term, and a factor whose log is to be added times -(dof + 1) / 2. Only Student's law has factors: they let
many readings share one logarithm. A potential is NaN where the mean is outside the law's range.
"""

import math

from ..runtime.elementary import cos, exp, log
from ..runtime.lanes import Lanes, Pointer, count_true, inlined, magnitude, nearest, select, splat
from .records import READINGS, SCATTER, VALUE, WEIGHT

Parts = tuple[Lanes, ...]  # The mean, its log, the noise, its log, and the reciprocal of its square.
Potential = tuple[Lanes, Lanes]
_WILDEST = 1e200  # A squared residual. Past it, all particles are equally far from the reading.
_NARROW, _WIDE = 1 / 20, 1 / 4  # Noises, in periods: other turns add nothing; and Fourier's series is the shorter.


@inlined
def known_noise(point: Pointer, parts: Parts, shape: float, period: float) -> Potential:
    return point[WEIGHT] * parts[0] * (point[VALUE] - 0.5 * parts[0]), splat(1.0)


@inlined
def _squares(point: Pointer, centre: Lanes, parts: Parts) -> Potential:
    residual = point[VALUE] - centre
    squares = point[SCATTER] + point[WEIGHT] * residual * residual
    return -0.5 * squares * parts[4] - point[READINGS] * parts[3], splat(1.0)


@inlined
def normal(point: Pointer, parts: Parts, shape: float, period: float) -> Potential:
    return _squares(point, parts[0], parts)


@inlined
def lognormal(point: Pointer, parts: Parts, shape: float, period: float) -> Potential:
    return _squares(point, parts[1] - 0.5 * parts[2] * parts[2], parts)


@inlined
def _student_factor(residual: Lanes, precision: Lanes, dof: float) -> Lanes:
    square = residual * residual * (precision * (1.0 / dof))
    return 1.0 + select(square > _WILDEST, _WILDEST, square)


@inlined
def student(point: Pointer, parts: Parts, shape: float, period: float) -> Potential:
    return 0.0 - parts[3], _student_factor(point[VALUE] - parts[0], parts[4], shape)


@inlined
def _distance(point: Pointer, mean: Lanes, period: float) -> Lanes:
    residual = point[VALUE] - mean
    return magnitude(residual - period * nearest(residual * (1.0 / period)))


@inlined
def wrapped_normal(point: Pointer, parts: Parts, shape: float, period: float) -> Potential:
    distance, noise = _distance(point, parts[0], period), magnitude(parts[2])
    scale = -0.5 * parts[4]
    value = distance * distance * scale - parts[3]
    if count_true(noise > _NARROW * period):
        turns = exp(scale * period * (period - 2.0 * distance)) + exp(scale * period * (period + 2.0 * distance))
        value += log(1.0 + turns)
    if count_true(noise > _WIDE * period):
        decay, first = exp((math.pi / period) ** 2 / scale), cos(distance * (math.tau / period))
        fourth = decay * decay * decay * decay
        third = fourth * fourth * decay * first * (4.0 * first * first - 3.0)
        series = 1.0 + 2.0 * (decay * first + fourth * (2.0 * first * first - 1.0) + third)
        value = select(noise > _WIDE * period, log(series * (math.sqrt(math.tau) / period)), value)
    return value, splat(1.0)


@inlined
def wrapped_student(point: Pointer, parts: Parts, shape: float, period: float) -> Potential:
    """The nearest three turns, and the tails beyond them as an even spread."""
    distance, noise, power = _distance(point, parts[0], period), parts[2], -0.5 * (shape + 1.0)
    nearest_factor, edge = _student_factor(distance, parts[4], shape), 1.5 * period
    others = exp(power * log(_student_factor(period - distance, parts[4], shape) / nearest_factor))
    others += exp(power * log(_student_factor(period + distance, parts[4], shape) / nearest_factor))
    tails = 2.0 * (noise * noise + edge * edge / shape) / (edge * period)  # Over the density at the edge.
    others += tails * exp(power * log(_student_factor(splat(edge), parts[4], shape) / nearest_factor))
    return log(1.0 + others) - parts[3], nearest_factor


@inlined
def _times_log(amount: float, size: Lanes, logarithm: Lanes) -> Lanes:
    """With 0 log 0 = 0."""
    return select(size >= 0.0, 0.0, math.nan) if amount == 0.0 else amount * logarithm


@inlined
def gamma(point: Pointer, parts: Parts, shape: float, period: float) -> Potential:
    return -shape * point[WEIGHT] * (point[VALUE] / parts[0] + parts[1]), splat(1.0)


@inlined
def poisson(point: Pointer, parts: Parts, shape: float, period: float) -> Potential:
    return point[WEIGHT] * (_times_log(point[VALUE], parts[0], parts[1]) - parts[0]), splat(1.0)


@inlined
def negative_binomial(point: Pointer, parts: Parts, shape: float, period: float) -> Potential:
    gained = _times_log(point[VALUE], parts[0], parts[1])
    return point[WEIGHT] * (gained - (point[VALUE] + shape) * log(parts[0] + shape)), splat(1.0)


@inlined
def binomial(point: Pointer, parts: Parts, shape: float, period: float) -> Potential:
    misses = _times_log(shape - point[VALUE], shape - parts[0], log(shape - parts[0]))
    return point[WEIGHT] * (_times_log(point[VALUE], parts[0], parts[1]) + misses), splat(1.0)
