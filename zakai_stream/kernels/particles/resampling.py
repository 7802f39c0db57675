"""Weights and ancestors: systematic resampling, and the paper's multinomial and maximal-coupling resampling."""

import math

from ..runtime.elementary import exp, rough_exp
from ..runtime.generator import uniform
from ..runtime.lanes import WIDTH, Pointer, inlined, kernel, largest, load, select, splat, store, total

EXACT, ROUGH = True, False  # For `exponentiate`.


@kernel
def highest(values: Pointer, size: int) -> float:
    top = splat(-math.inf)
    for index in range(0, size, WIDTH):
        value = load(values, index)
        top = select(value > top, value, top)
    return float(largest(top))


@inlined
def exponentiate(log_weights: Pointer, size: int, top: float, weights: Pointer, exact: bool) -> tuple[float, float]:
    """Write exp(log_weights - top), and return the sum and the sum of squares.

    It need not be `exact` to resample by, where each particle keeps the ratio of its weight to this.
    """
    mass, squares = splat(0.0), splat(0.0)
    for index in range(0, size, WIDTH):
        below = load(log_weights, index) - top
        weight = exp(below) if exact else rough_exp(below)
        store(weights, index, weight)
        mass += weight
        squares += weight * weight
    return total(mass), total(squares)


@kernel
def systematic(weights: Pointer, count: int, mass: float, draws: int, offset: float, ancestors: Pointer) -> None:
    """Draw k is the particle whose share of the weight covers (k + offset) / draws. No zero weight is ever drawn.

    Each particle marks the first draw that could be its own, and a running maximum fills in the rest: no branch
    depends on the weights. `ancestors` needs one spare element.
    """
    last = count - 1
    while last > 0 and weights[last] == 0.0:
        last -= 1
    for draw in range(draws):
        ancestors[draw] = 0
    scale = draws / mass
    covered = -offset
    for particle in range(last):
        covered += weights[particle] * scale
        ancestors[min(math.ceil(covered), draws)] = particle + 1
    owner = 0
    for draw in range(draws):
        owner = max(owner, ancestors[draw])
        ancestors[draw] = owner


@kernel
def thin(weights: Pointer, size: int, mass: float, draws: int, offset: float, chosen: Pointer) -> None:
    """`systematic` for far fewer draws than particles: it steps over sixteen weights at a time."""
    spacing = mass / draws
    gap, draw = offset * spacing, 0
    for index in range(0, size, WIDTH):
        block = total(load(weights, index))
        if block <= gap:
            gap -= block
            continue
        for particle in range(index, index + WIDTH):
            gap -= weights[particle]
            while gap < 0.0 and draw < draws:
                chosen[draw] = particle
                draw += 1
                gap += spacing
    last = size - 1
    while last > 0 and weights[last] == 0.0:
        last -= 1
    for missed in range(draw, draws):  # Rounding can leave the last draw just past the end.
        chosen[missed] = last


@kernel
def inherit(rows: Pointer, row_count: int, stride: int, count: int, ancestors: Pointer, spare: Pointer) -> None:
    for row in range(row_count):
        for index in range(0, stride, WIDTH):
            store(spare, index, load(rows, row * stride + index))
        for particle in range(count):
            rows[row * stride + particle] = spare[ancestors[particle]]


@kernel
def _pick(cumulative: Pointer, count: int, generator: Pointer) -> int:
    target = uniform(generator) * cumulative[count - 1]
    low, size = 0, count
    while size > 1:
        half = size >> 1
        low += half * (cumulative[low + half - 1] <= target)
        size -= half
    return low


@kernel
def maximal_coupling(
    first: Pointer, second: Pointer, count: int, generator: Pointer, shared: Pointer, ancestors: Pointer
) -> None:
    """The paper's Algorithm 3, `count` times, on two probability vectors, which it overwrites.

    The ancestors for `second` follow those for `first`. Given one vector twice, this is multinomial resampling.
    """
    common = only_first = only_second = 0.0
    for particle in range(count):
        least = min(first[particle], second[particle])
        common += least
        only_first += first[particle] - least
        only_second += second[particle] - least
        shared[particle], first[particle], second[particle] = common, only_first, only_second
    for draw in range(count):
        if uniform(generator) < common or only_first == 0.0 or only_second == 0.0:
            ancestors[draw] = ancestors[count + draw] = _pick(shared, count, generator)
        else:
            ancestors[draw] = _pick(first, count, generator)
            ancestors[count + draw] = _pick(second, count, generator)
