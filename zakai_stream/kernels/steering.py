"""Apply a guide (see `guide`) to particles: steer their noise towards the data, and score them by what lies ahead.

Any guide leaves the estimate unbiased, because the weights carry the exact density ratio.
"""

import math

from .elementary import finite_or_zero
from .lanes import WIDTH, Lanes, Pointer, inlined, kernel, load, splat, store
from .pointers import shifted
from .records import Code

_TILE = 4  # Vectors that are summed side by side, since one chain of additions would leave the core waiting.
Tile = tuple[Lanes, ...]
Places = tuple[int, ...]


@inlined
def guide_layout(code: Code) -> tuple[int, int, int, int, int, int, int]:
    """Where each part of a step's guide starts, and its length. The point it is centred on comes first.

    With regimes, a step has one such guide for each, end to end.
    """
    slope = code.states
    curvature = slope + code.states
    shift = curvature + code.states * code.states
    gain = shift + code.noises
    root = gain + code.noises * code.states
    log_determinant = root + code.noises * code.noises
    return slope, curvature, shift, gain, root, log_determinant, log_determinant + 5


@inlined
def outlook_layout(code: Code) -> tuple[int, int, int]:
    """The lookahead's constant, the log-likelihood of the data if a reading is wild, and the time to that data.

    The very last number of a step's guides is a factor on the least chance of proposing an event.
    """
    last = guide_layout(code)[5]
    return last + 1, last + 2, last + 3


@inlined
def lookahead(code: Code, guide: Pointer, rows: Pointer, stride: int, index: int) -> Lanes:
    """A quadratic guess at the log-likelihood of the rest of the unit."""
    slope, curvature = guide_layout(code)[:2]
    value = splat(0.0)
    for i in range(code.states - code.regimes):
        factor = splat(guide[slope + i])
        for j in range(code.states - code.regimes):
            factor -= 0.5 * guide[curvature + i * code.states + j] * (load(rows, j * stride + index) - guide[j])
        value += factor * (load(rows, i * stride + index) - guide[i])
    return finite_or_zero(value)


@inlined
def _load_tile(row: Pointer, places: Places) -> Tile:
    return load(row, places[0]), load(row, places[1]), load(row, places[2]), load(row, places[3])


@inlined
def _add_rows(sums: Tile, factors: Pointer, rows: Pointer, count: int, stride: int, places: Places) -> Tile:
    """Components that have nothing to do with each other cost next to nothing."""
    for row in range(count):
        factor = factors[row]
        if factor != 0.0:
            x = _load_tile(shifted(rows, row * stride), places)
            sums = sums[0] + factor * x[0], sums[1] + factor * x[1], sums[2] + factor * x[2], sums[3] + factor * x[3]
    return sums


@inlined
def _keep(noise: Pointer, log_weights: Pointer, index: int, drawn: Lanes, plain: Lanes, log_weight: Lanes) -> None:
    store(noise, index, drawn)
    store(log_weights, index, log_weight + 0.5 * (plain * plain - drawn * drawn))


@kernel
def steer(code: Code, guide: Pointer, rows: Pointer, stride: int, count: int, normals: Pointer, noise: Pointer) -> None:
    """Turn standard normals into a leg's draws from the guide, and correct its weights. `noise` may be `normals`.

    A particle outside the model's domain may get a weight of NaN, which the move that follows puts right.
    """
    _, _, shift, gain, root, log_determinant, _ = guide_layout(code)
    log_weights, last = shifted(rows, code.states * stride), count - WIDTH
    for a in range(code.noises):
        gains, roots = shifted(guide, gain + a * code.states), shifted(guide, root + a * (code.noises + 1))
        own, offset, share = shifted(normals, a * count), guide[shift + a], 0.0 if a else guide[log_determinant]
        for i in range(code.states):
            offset -= gains[i] * guide[i]
        start = splat(offset), splat(offset), splat(offset), splat(offset)
        for index in range(0, count, _TILE * WIDTH):
            # A short tile repeats its last vector.
            places = index, min(index + WIDTH, last), min(index + 2 * WIDTH, last), min(index + 3 * WIDTH, last)
            x = _add_rows(start, gains, rows, code.states, stride, places)
            x = _add_rows(x, roots, own, code.noises - a, count, places)
            z, w = _load_tile(own, places), _load_tile(log_weights, places)
            out = shifted(noise, a * count)
            _keep(out, log_weights, places[0], x[0], z[0], w[0] + share)
            _keep(out, log_weights, places[1], x[1], z[1], w[1] + share)
            _keep(out, log_weights, places[2], x[2], z[2], w[2] + share)
            _keep(out, log_weights, places[3], x[3], z[3], w[3] + share)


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
