"""Draws that cover their range evenly, for particles that are in order (sequential quasi-Monte Carlo).

Particle i gets the fractional part of shift + i step. The shift is random, so each particle's own draw has just the law
that it should, and the filter stays unbiased. But neighbours get very different draws, whose effects then cancel.
Each row of draws since the particles were put in order is one *coordinate* of the lattice, with a step of its own.
"""

import numpy as np

from ..runtime.generator import fill_mirrored, fill_uniforms, minus_two_log, random_bits, to_uniform
from ..runtime.lanes import (
    WIDTH,
    Lanes,
    Pointer,
    inlined,
    kernel,
    lane_numbers,
    low_half,
    magnitude,
    polynomial,
    reinterpret,
    store,
    to_double,
    to_single,
)
from ..runtime.pointers import shifted

# The golden ratio. Each of the others was searched for, to cover 128 to 4,096 points best beside those before it.
_STEPS = tuple(
    int(step * 2**64) - 2**64 * (step >= 0.5) for step in (0.6180339887, 0.2741482534, 0.2108927929, 0.1216955721)
)
COORDINATES = len(_STEPS)  # Past these a lattice is no better than chance, and rows are drawn at random.
# A least-squares fit of z / erf(z / root 2), in the variable of `_normal_at`. It gives z to 1e-6.
_QUANTILE = (
    3.2334924, 2.5421395, 0.50966137, 0.13768811, 0.27349287, -0.0015464704, -0.06111914,
    0.081466639, 0.031008273, -0.046112862, -0.0027831003, 0.021026897, 0.00012694293, -0.0040969053,
)  # fmt: skip


@inlined
def _first_points(generator: Pointer, coordinate: int) -> tuple[Lanes, int]:
    """As fractions of 2^64; and what to add for the next sixteen."""
    return lane_numbers() * _STEPS[coordinate] + np.int64(random_bits(generator)), WIDTH * _STEPS[coordinate]


@inlined
def _normal_at(point: Lanes) -> Lanes:
    """As `point` goes round, the quantile rises from 0 to 1 and falls again, so that the two ends join."""
    bits = low_half(point >> 32)
    tails = magnitude(to_single((bits << 1) | 1)) * 2.0**-31  # The chance of a normal's being further from 0.
    depth = minus_two_log(tails * (2.0 - tails), 0)
    size = (1.0 - tails) * polynomial((2.0 * depth - 24.0) / (depth + 24.0), _QUANTILE)
    return to_double(reinterpret(reinterpret(size) ^ ((bits ^ (bits << 1)) >> 31 << 31)))


@kernel
def spread_normals(generator: Pointer, out: Pointer, rows: int, count: int, coordinate: int) -> None:
    """Rows of `count` standard normals, from this coordinate on."""
    for row in range(rows):
        own = shifted(out, row * count)
        if coordinate + row >= COORDINATES:
            fill_mirrored(generator, own, rows - row, count)
            return
        points, stride = _first_points(generator, coordinate + row)
        for index in range(0, count, WIDTH):
            store(own, index, _normal_at(points))
            points += stride


@kernel
def spread_uniforms(generator: Pointer, out: Pointer, count: int, coordinate: int) -> None:
    """From [0, 1)."""
    if coordinate >= COORDINATES:
        fill_uniforms(generator, out, count)
        return
    points, stride = _first_points(generator, coordinate)
    for index in range(0, count, WIDTH):
        store(out, index, to_uniform(points))
        points += stride
