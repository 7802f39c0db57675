"""Turn a unit's rows (see `units`) into what the filters and the message need of them."""

import math

import numpy as np

from ..arrays import Floats, Integers
from ..units import DT, TIME
from .lanes import allocating, kernel


@kernel
def channel_totals(rows: Floats, column: int) -> tuple[int, float, float, float, float]:
    """The count of a channel's readings, their sum, the sum of their dt, the least and the greatest."""
    count, amount, span, least, greatest = 0, 0.0, 0.0, math.inf, -math.inf
    for row in range(len(rows)):
        value = rows[row, column]
        if not math.isnan(value):
            count, amount, span = count + 1, amount + value, span + rows[row, DT]
            least, greatest = value if value < least else least, value if value > greatest else greatest
    return count, amount, span, least, greatest


@allocating
def weigh_rows(
    rows: Floats, start: float, columns: Integers, known: Floats, parameters: int, noise: Floats, increments: bool
) -> tuple[Floats, Floats, Floats, Floats, Floats, int, float, float, float]:
    """The fields of `Observations`, from `times` on. `known` are the model's constants, its parameters first.

    A channel whose `noise` is given as 0 is left as it was read: `a` has its readings, and `w` their spans.
    """
    size, channels = len(rows), len(columns)
    times, a, w = np.empty(size), np.empty((size, channels)), np.empty((size, channels))
    constants, weight = np.empty(len(known)), np.empty(channels)
    for index in range(len(known)):
        constants[index] = known[index]
    for row in range(size):
        times[row] = rows[row, TIME] - start
    count, squares, log_variances, gamma_offset = 0, 0.0, 0.0, 0.0
    for channel in range(channels):
        column, raw = columns[channel], noise[channel] == 0.0
        precision = 1.0 if raw else 1.0 / (noise[channel] * noise[channel])
        seen, amount, exposure, _, _ = channel_totals(rows, column)
        exposure = exposure if increments else float(seen)
        mean = 0.0 if raw else amount / max(exposure, 1e-300)
        span, per_span, log_span = 1.0, 1.0, 0.0
        for row in range(size):
            if math.isnan(rows[row, column]):
                a[row, channel] = w[row, channel] = 0.0
                continue
            if increments and rows[row, DT] != span:
                span = rows[row, DT]
                per_span, log_span = 1.0 / span, math.log(span)
            residual = rows[row, column] - span * mean
            a[row, channel], w[row, channel] = residual * precision, span * precision
            if not raw:
                squares += residual * precision * residual * per_span
                log_variances += log_span
        count, constants[parameters + channel], weight[channel] = count + seen, mean, exposure * precision
        log_variances += 0.0 if raw else seen * math.log(2.0 * math.pi / precision)
        gamma_offset += 0.5 * weight[channel] * mean * mean
    return times, a, w, constants, weight, count, squares, log_variances, gamma_offset
