"""Apply a guide (see `guide`) to particles: steer their noise towards the data, and score them by what lies ahead.

Any guide leaves the estimate unbiased, because the weights carry the exact density ratio.
"""

import math

from .elementary import finite_or_zero
from .lanes import WIDTH, Lanes, Pointer, inlined, kernel, load, splat, store
from .records import Code, Ensemble


@inlined
def guide_layout(code: Code) -> tuple[int, int, int, int, int, int, int]:
    """Where each part of a step's guide starts, and its length. The point it is centred on comes first."""
    slope = code.states
    curvature = slope + code.states
    shift = curvature + code.states * code.states
    gain = shift + code.noises
    root = gain + code.noises * code.states
    log_determinant = root + code.noises * code.noises
    return slope, curvature, shift, gain, root, log_determinant, log_determinant + 1


@inlined
def lookahead(code: Code, guide: Pointer, rows: Pointer, stride: int, index: int) -> Lanes:
    """A quadratic guess at the log-likelihood of the rest of the unit."""
    slope, curvature = guide_layout(code)[:2]
    value = splat(0.0)
    for i in range(code.states):
        factor = splat(guide[slope + i])
        for j in range(code.states):
            factor -= 0.5 * guide[curvature + i * code.states + j] * (load(rows, j * stride + index) - guide[j])
        value += factor * (load(rows, i * stride + index) - guide[i])
    return finite_or_zero(value)


@kernel
def steer(code: Code, guide: Pointer, ensemble: Ensemble, first: int, count: int, noise: Pointer) -> None:
    """Turn standard normals into draws from the guide, by the last leg's state, and correct every leg's weights."""
    _, _, shift, gain, root, log_determinant, _ = guide_layout(code)
    rows, stride = ensemble.rows, ensemble.stride
    leg_size = (code.states + 1) * stride
    pilot = (ensemble.legs - 1) * leg_size + first
    for index in range(0, count, WIDTH):
        log_ratio = splat(guide[log_determinant])
        for a in range(code.noises):
            drawn = splat(guide[shift + a])
            for i in range(code.states):
                drawn += guide[gain + a * code.states + i] * (load(rows, pilot + i * stride + index) - guide[i])
            drawn = finite_or_zero(drawn)
            for b in range(a, code.noises):
                drawn += guide[root + a * code.noises + b] * load(noise, b * count + index)
            plain = load(noise, a * count + index)
            log_ratio += 0.5 * (plain * plain - drawn * drawn)
            store(noise, a * count + index, drawn)
        for leg in range(ensemble.legs):
            at = leg * leg_size + code.states * stride + first + index
            store(rows, at, load(rows, at) + log_ratio)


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
