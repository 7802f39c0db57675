"""Elementary functions on lanes of float64, good to about 1e-14. Outside its domain each gives NaN."""

import math

from .lanes import Lanes, inlined, magnitude, nearest, polynomial, reinterpret, round_down, select, splat, sqrt

BOUND = 200.0  # On a log or a logit.
_ROUNDER = 1.5 * 2.0**52  # Adding this leaves a whole number in the low bits of the mantissa.
_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LN2_LOW = 1.9082149292705877e-10
_PI_HIGH = math.floor(math.pi * 2**18) / 2**18
_PI_MIDDLE = math.floor((math.pi - _PI_HIGH) * 2**38) / 2**38
_PI_LOW = (math.pi - _PI_HIGH - _PI_MIDDLE) + math.sin(math.pi)
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_EXP = tuple(1 / math.factorial(k) for k in range(12))
_EXP2 = tuple(math.log(2) ** k / math.factorial(k) for k in range(4))
_ATANH = tuple(2 / (2 * k + 1) for k in range(9))
_SIN = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10))
_SINH = tuple(1 / math.factorial(2 * k + 1) for k in range(7))
_ATAN = tuple((-1) ** k / (2 * k + 1) for k in range(10))


@inlined
def exp(x: Lanes) -> Lanes:
    rounded = x * (1 / math.log(2.0)) + _ROUNDER
    twos = rounded - _ROUNDER
    rest = x - twos * _LN2_HIGH - twos * _LN2_LOW
    value = polynomial(rest, _EXP) * reinterpret((reinterpret(rounded) + 1023) << 52)
    return select(x < -708.0, 0.0, select(x > 709.0, math.inf, value))


@inlined
def rough_exp(x: Lanes) -> Lanes:
    """Good to 1e-3, for x up to 0."""
    scaled = x * (1 / math.log(2.0))
    rounded = scaled + _ROUNDER
    value = polynomial(scaled - (rounded - _ROUNDER), _EXP2) * reinterpret((reinterpret(rounded) + 1023) << 52)
    return select(x < -708.0, 0.0, value)


@inlined
def log(x: Lanes) -> Lanes:
    biased = (reinterpret(x) + ((1023 << 52) - _ROOT_HALF_BITS)) >> 52
    mantissa = reinterpret(reinterpret(x) - ((biased - 1023) << 52))
    twos = reinterpret(biased | (1075 << 52)) - (2.0**52 + 1023)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    value = twos * _LN2_HIGH + (ratio * polynomial(ratio * ratio, _ATANH) + twos * _LN2_LOW)
    return select(x > 0.0, select(x < math.inf, value, x), select(x == 0.0, -math.inf, math.nan))


@inlined
def _sine(x: Lanes, offset: float) -> Lanes:
    """sin(x + offset pi)."""
    rounded = x * (1 / math.pi) + offset + _ROUNDER
    turns = rounded - _ROUNDER - offset
    rest = x - turns * _PI_HIGH - turns * _PI_MIDDLE - turns * _PI_LOW
    return reinterpret(reinterpret(rest * polynomial(rest * rest, _SIN)) ^ (reinterpret(rounded) << 63))


@inlined
def sin(x: Lanes) -> Lanes:
    return _sine(x, 0.0)


@inlined
def cos(x: Lanes) -> Lanes:
    return _sine(x, 0.5)


@inlined
def tan(x: Lanes) -> Lanes:
    return sin(x) / cos(x)


@inlined
def sinh(x: Lanes) -> Lanes:
    grown = exp(x)
    return select(magnitude(x) < 0.5, x * polynomial(x * x, _SINH), 0.5 * grown - 0.5 / grown)


@inlined
def cosh(x: Lanes) -> Lanes:
    grown = exp(x)
    return 0.5 * grown + 0.5 / grown


@inlined
def tanh(x: Lanes) -> Lanes:
    series = x * polynomial(x * x, (1.0, -1 / 3, 2 / 15, -17 / 315, 62 / 2835))
    return select(magnitude(x) < 0.05, series, 1.0 - 2.0 / (exp(2.0 * x) + 1.0))


@inlined
def atan(x: Lanes) -> Lanes:
    size = magnitude(x)
    small = select(size > 1.0, 1.0 / size, size)
    for _ in range(2):  # Halve the angle twice, so that a short series does.
        small = small / (1.0 + sqrt(1.0 + small * small))
    angle = 4.0 * small * polynomial(small * small, _ATAN)
    return select(size > 1.0, math.pi / 2 - angle, angle) * sign(x)


@inlined
def atan2(y: Lanes, x: Lanes) -> Lanes:
    angle = atan(select(magnitude(x) + magnitude(y) == 0.0, 0.0, y / magnitude(x)))
    return select(x < 0.0, select(y < 0.0, -math.pi, math.pi) - angle, angle)


@inlined
def floor(x: Lanes) -> Lanes:
    return round_down(x)


@inlined
def mod(x: Lanes, period: Lanes) -> Lanes:
    """With the sign of `period`, as in Python."""
    return x - period * round_down(x / period)


@inlined
def sign(x: Lanes) -> Lanes:
    return select(x > 0.0, 1.0, select(x < 0.0, -1.0, x))


@inlined
def minimum(a: Lanes, b: Lanes) -> Lanes:
    return select(a < b, a, select(b <= a, b, math.nan))


@inlined
def maximum(a: Lanes, b: Lanes) -> Lanes:
    return select(a > b, a, select(b >= a, b, math.nan))


@inlined
def below(a: Lanes, b: Lanes) -> Lanes:
    return select(a < b, 1.0, select(a >= b, 0.0, math.nan))


@inlined
def whole_power(x: Lanes, exponent: int) -> Lanes:
    value = splat(1.0)
    for bit in range(7):
        if exponent >> bit & 1:
            value = value * x
        x = x * x
    return value


@inlined
def power(x: Lanes, y: Lanes) -> Lanes:
    size = exp(y * log(magnitude(x)))
    signed = select(nearest(0.5 * y) == 0.5 * y, size, select(nearest(y) == y, 0.0 - size, math.nan))
    return select(y == 0.0, 1.0, select(x < 0.0, signed, size))


@inlined
def bounded(x: Lanes) -> Lanes:
    """So that a mean of 0, as of a counter that is off, still has a finite log."""
    return select(x < -BOUND, -BOUND, select(x > BOUND, BOUND, x))


@inlined
def finite_or_zero(x: Lanes) -> Lanes:
    return select(magnitude(x) < math.inf, x, 0.0)


@inlined
def unless_exploding(x: Lanes, push: Lanes, size: Lanes) -> Lanes:
    """NaN where the drift's change over a step would `push` a component far past its `size`.

    Such a particle overflows within a few steps, and until then would be alive, huge, and in the mean.
    """
    return select(magnitude(push) > 8.0 * size, math.nan, x)
