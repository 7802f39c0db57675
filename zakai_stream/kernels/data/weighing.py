"""Turn a unit's rows (see `units`) into what the filters and the message need of them."""

import math

import numpy as np

from ...arrays import Floats, Integers
from ...units import DT, TIME
from ..runtime.lanes import allocating, kernel
from ..runtime.pointers import data, shifted


@kernel
def channel_totals(rows: Floats, column: int) -> tuple[int, float, float, float, float]:
    """The count of a channel's readings, their sum, the sum of their dt, the least and the greatest."""
    count, amount, span, least, greatest, row = 0, 0.0, 0.0, math.inf, -math.inf, data(rows)
    for _ in range(len(rows)):
        value = row[column]
        if not math.isnan(value):
            count, amount, span = count + 1, amount + value, span + row[DT]
            least, greatest = value if value < least else least, value if value > greatest else greatest
        row = shifted(row, rows.shape[1])
    return count, amount, span, least, greatest


@allocating
def weigh_rows(
    rows: Floats, start: float, columns: Integers, known: Floats, parameters: int, noise: Floats, increments: bool
) -> tuple[Floats, Floats, Floats, Floats, Floats, int, float, float, float, float]:
    """The fields of `Observations`, from `times` on. `known` are the model's constants, its parameters first.

    A channel whose `noise` is given as 0 is left as it was read: `a` has its readings, and `w` their spans.
    """
    size, channels = len(rows), len(columns)
    times, a, w = np.empty(size), np.empty((size, channels)), np.empty((size, channels))
    constants, weight = np.empty(len(known)), np.empty(channels)
    for index in range(len(known)):
        constants[index] = known[index]
    for index in range(size):
        times[index] = rows[index, TIME] - start
    count, squares, log_variances, gamma_offset = 0, 0.0, 0.0, 0.0
    for channel in range(channels):
        column, raw = columns[channel], noise[channel] == 0.0
        precision = 1.0 if raw else 1.0 / (noise[channel] * noise[channel])
        seen, amount, exposure, _, _ = channel_totals(rows, column)
        exposure = exposure if increments else float(seen)
        mean = 0.0 if raw else amount / max(exposure, 1e-300)
        span, per_span, log_span, scatter, log_spans, row = 1.0, 1.0, 0.0, 0.0, 0.0, data(rows)
        for at in range(channel, size * channels, channels):
            if math.isnan(row[column]):
                data(a)[at] = data(w)[at] = 0.0
            else:
                if increments and row[DT] != span:
                    span = row[DT]
                    per_span, log_span = 1.0 / span, math.log(span)
                residual = row[column] - span * mean
                data(a)[at], data(w)[at] = residual * precision, span * precision
                scatter, log_spans = scatter + residual * precision * residual * per_span, log_spans + log_span
            row = shifted(row, rows.shape[1])
        if not raw:
            squares += scatter
            log_variances += log_spans + seen * math.log(2.0 * math.pi / precision)
        count, constants[parameters + channel], weight[channel] = count + seen, mean, exposure * precision
        gamma_offset += 0.5 * weight[channel] * mean * mean
    return times, a, w, constants, weight, count, squares, log_variances, gamma_offset, -0.5 * (squares + log_variances)
