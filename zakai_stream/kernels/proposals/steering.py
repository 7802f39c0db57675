"""Apply a guide (see `guide`) to particles: steer their noise towards the data, and score them by what lies ahead.

Any guide leaves the estimate unbiased, because the weights carry the exact density ratio.
"""

import math
from typing import NamedTuple

from ..model.records import Code
from ..runtime.elementary import finite_or_zero
from ..runtime.lanes import WIDE_REGISTERS, WIDTH, Lanes, Pointer, inlined, kernel, load, mapping, splat, store
from ..runtime.pointers import shifted

# After a guide's root comes a digest of each noise's row: its shift at the origin; and the first of its gains that
# counts, the end of those, and the length of its roots. So components that are independent cost each other nothing.
# Last, roughly what share of the noise's variance, from here to the next data, that data will settle.
OFFSET, FIRST_GAIN, GAINS_END, ROOTS, SETTLED, DIGEST = range(6)
# Vectors that are summed side by side, since one chain of additions would leave the core waiting. More would not fit
# in its registers.
_TILE = 4 if WIDE_REGISTERS else 2
_OFFSETS = tuple(range(0, _TILE * WIDTH, WIDTH))
Tile = tuple[Lanes, ...]
Places = tuple[int, ...]


class Layout(NamedTuple):
    """Where each part of a step's guide starts, and its length. The point it is centred on comes first.

    With regimes, a step has one such guide for each, end to end. The very last number of a step's guides is a factor on
    the least chance of proposing an event.
    """

    slope: int
    curvature: int
    shift: int
    gain: int
    root: int
    log_determinant: int
    constant: int  # Of the lookahead.
    floor: int  # The log-likelihood of the data if a reading is wild.
    horizon: int  # The time to that data.
    length: int


@inlined
def guide_layout(code: Code) -> Layout:
    slope = code.states
    curvature = slope + code.states
    shift = curvature + code.states * code.states
    gain = shift + code.noises
    root = gain + code.noises * code.states
    last = root + code.noises * (code.noises + DIGEST)
    return Layout(slope, curvature, shift, gain, root, last, last + 1, last + 2, last + 3, last + 5)


@inlined
def digest_of(code: Code, guide: Pointer, noise: int) -> Pointer:
    return shifted(guide, guide_layout(code).log_determinant - (code.noises - noise) * DIGEST)


@inlined
def lookahead(code: Code, guide: Pointer, rows: Pointer, stride: int, index: int) -> Lanes:
    """A quadratic guess at the log-likelihood of the rest of the unit."""
    layout = guide_layout(code)
    slope, curvature = layout.slope, layout.curvature
    value = splat(0.0)
    for i in range(code.states - code.regimes):
        factor = splat(guide[slope + i])
        for j in range(code.states - code.regimes):
            factor -= 0.5 * guide[curvature + i * code.states + j] * (load(rows, j * stride + index) - guide[j])
        value += factor * (load(rows, i * stride + index) - guide[i])
    return finite_or_zero(value)


@inlined
def pull_along(code: Code, guide: Pointer, component: int, rows: Pointer, stride: int, index: int) -> Lanes:
    """The slope of the lookahead along a component."""
    layout = guide_layout(code)
    slope, curvature = layout.slope, layout.curvature
    pull = splat(guide[slope + component])
    for j in range(code.states - code.regimes):
        pull -= guide[curvature + component * code.states + j] * (load(rows, j * stride + index) - guide[j])
    return finite_or_zero(pull)


@inlined
def bend_along(code: Code, guide: Pointer, component: int) -> float:
    return max(guide[guide_layout(code)[1] + component * (code.states + 1)], 0.0)


@mapping
@inlined
def _places(first: int, last: int, offset: int) -> int:
    """A short tile repeats its last vector."""
    return min(first + offset, last)


@mapping
@inlined
def _filled(value: float, place: int) -> Lanes:
    return splat(value)


@mapping
@inlined
def _add_row(factor: float, row: Pointer, total: Lanes, place: int) -> Lanes:
    return total + factor * load(row, place)


@inlined
def _add_rows(sums: Tile, factors: Pointer, rows: Pointer, count: int, stride: int, places: Places) -> Tile:
    for row in range(count):
        sums = _add_row((factors[row], shifted(rows, row * stride)), (sums, places))
    return sums


@mapping
@inlined
def _draw(
    normals: Pointer, scale: float, noise: Pointer, log_weights: Pointer, doubled: float, first: int, count: int,
    centre: Lanes, offset: int,
) -> int:  # fmt: skip
    """Weigh by the ratio of the densities of the draw and of the normal that it came from, and by half of `doubled`."""
    place = first + offset
    if place < count:
        z = load(normals, place)
        x = centre + scale * z
        store(noise, place, x)
        store(log_weights, place, load(log_weights, place) + 0.5 * (doubled + z * z - x * x))
    return place


@kernel
def steer(code: Code, guide: Pointer, rows: Pointer, stride: int, count: int, normals: Pointer, noise: Pointer) -> None:
    """Turn standard normals into a leg's draws from the guide, and correct its weights. `noise` may be `normals`.

    A particle outside the model's domain may get a weight of NaN, which the move that follows puts right.
    """
    layout = guide_layout(code)
    gain, root, log_determinant = layout.gain, layout.root, layout.log_determinant
    log_weights = shifted(rows, code.states * stride)
    for a in range(code.noises):
        digest, roots = digest_of(code, guide, a), shifted(guide, root + a * (code.noises + 1))
        first, own, out = int(digest[FIRST_GAIN]), shifted(normals, a * count), shifted(noise, a * count)
        gains, states = shifted(guide, gain + a * code.states + first), shifted(rows, first * stride)
        pulling, mixing = int(digest[GAINS_END]) - first, int(digest[ROOTS]) - 1
        offset, scale, doubled = digest[OFFSET], roots[0], 0.0 if a else 2.0 * guide[log_determinant]
        for index in range(0, count, _TILE * WIDTH):
            places = _places((index, count - WIDTH), (_OFFSETS,))
            x = _add_rows(_filled((offset,), (places,)), gains, states, pulling, stride, places)
            x = _add_rows(x, shifted(roots, 1), shifted(own, count), mixing, count, places)
            _draw((own, scale, out, log_weights, doubled, index, count), (x, _OFFSETS))


@kernel
def bridge(noise: Pointer, remainder: Pointer, size: int, steps_left: int) -> None:
    """Condition standard normals on `steps_left` of them summing to `remainder`, and take them from it."""
    share = 1.0 / steps_left
    spread = math.sqrt(1.0 - share)
    for index in range(0, size, WIDTH):
        left = load(remainder, index)
        drawn = share * left + spread * load(noise, index)
        store(noise, index, drawn)
        store(remainder, index, left - drawn)
