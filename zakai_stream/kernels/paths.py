"""Run a model without data: for simulation, forecasts, gaps and surveys."""

import math

import numpy as np

from ..arrays import Floats, Integers
from .generator import STATE_SIZE, fill_normals, seed
from .lanes import WIDTH, allocating, kernel
from .pointers import call_evaluate, call_move, data, shifted
from .records import BLOCK, unpack_code


@kernel
def evaluate(address: int, constants: Floats, t: float, rows: Floats, out: Floats) -> None:
    stride = rows.shape[1]
    call_evaluate(address, (data(rows), stride, stride, data(constants), t, data(out), stride))


@allocating
def propagate(
    model: Integers, constants: Floats, times: Floats, longest_step: float, key: int, rows: Floats, record: Floats
) -> None:
    """Move a leg from `times[0]` through the rest. `record`, if it has rows, takes the first particle's state and h."""
    code = unpack_code(model)
    stride, known = rows.shape[1], data(constants)
    scratch = np.zeros((4, STATE_SIZE + code.noises * BLOCK + code.channels * WIDTH))
    generator, noise, no_sums, observed = data(scratch[0]), data(scratch[1]), data(scratch[2]), data(scratch[3])
    seed(generator, key, 0)
    for index in range(len(times)):
        span = times[index] - times[max(index - 1, 0)]
        steps = math.ceil(span / longest_step - 1e-9)
        for first in range(0, stride, BLOCK):
            block, count = shifted(data(rows), first), min(BLOCK, stride - first)
            for step in range(steps):
                fill_normals(generator, noise, code.noises * count)
                t = times[index - 1] + step * span / steps
                call_move(code.move, (block, stride, count, noise, count, no_sums, known, t, span / steps))
        if len(record):
            call_evaluate(code.observe, (data(rows), stride, WIDTH, known, times[index], observed, WIDTH))
            for i in range(code.states):
                record[index, i] = rows[i, 0]
            for channel in range(code.channels):
                record[index, code.states + channel] = observed[channel * WIDTH]
    scratch[0, 0] = 0.0  # Keeps the scratch memory alive to here: pointers do not.
