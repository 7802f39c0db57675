"""Apply a guide (see `guide`) to particles: steer their noise towards the data, and score them by what lies ahead.

Any guide leaves the estimate unbiased, because the weights carry the exact density ratio.
"""

import math

from .elementary import finite_or_zero
from .lanes import WIDTH, Lanes, Pointer, inlined, kernel, load, splat, store
from .records import Code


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


@kernel
def steer(code: Code, guide: Pointer, rows: Pointer, stride: int, count: int, normals: Pointer, noise: Pointer) -> None:
    """Turn standard normals into a leg's draws from the guide, and correct its weights. `noise` may be `normals`."""
    _, _, shift, gain, root, log_determinant, _ = guide_layout(code)
    for index in range(0, count, WIDTH):
        log_weight = load(rows, code.states * stride + index) + guide[log_determinant]
        for a in range(code.noises):
            drawn = splat(guide[shift + a])
            for i in range(code.states):
                drawn += guide[gain + a * code.states + i] * (load(rows, i * stride + index) - guide[i])
            drawn = finite_or_zero(drawn)
            for b in range(a, code.noises):
                drawn += guide[root + a * code.noises + b] * load(normals, b * count + index)
            plain = load(normals, a * count + index)
            log_weight += 0.5 * (plain * plain - drawn * drawn)
            store(noise, a * count + index, drawn)
        store(rows, code.states * stride + index, log_weight)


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
