"""Draw states, and run a model without data: for simulation, forecasts, gaps and surveys."""

import math

import numpy as np

from ..arrays import Floats, Integers, Matrix
from .data.inputs import forcing_scratch, mean_forcings
from .model.records import BLOCK, Ensemble, unpack_code
from .proposals.events import fill_kicks, plan_in, plan_rows_in_kernel, plan_step
from .proposals.lattice import COORDINATES
from .runtime.generator import STATE_SIZE, fill_normals, seed, uniform_at
from .runtime.lanes import allocating, kernel, long_running
from .runtime.pointers import call_evaluate, call_move, data, shifted


@kernel
def evaluate(address: int, constants: Floats, t: float, rows: Floats, out: Floats) -> None:
    stride = rows.shape[1]
    call_evaluate(address, (data(rows), stride, stride, data(constants), t, data(out), stride))


@long_running
def propagate(
    model: Integers, constants: Floats, pieces: Floats | None, times: Floats, longest_step: float, key: int,
    rows: Floats, record: Floats,
) -> None:  # fmt: skip
    """Move a leg from `times[0]` through the rest. `record`, if it has rows, takes the first particle's state.
    Each time is then a reading, and clears the accumulators.

    The inputs' `pieces` count from `times[0]`. None will do without inputs or events, and compiles sooner.
    """
    code = unpack_code(model)
    stride, known = rows.shape[1], data(constants)
    scratch = np.zeros((4, STATE_SIZE + (code.draws + plan_rows_in_kernel(code)) * BLOCK + code.width))
    generator, noise, no_sums, lanes = data(scratch[0]), data(scratch[1]), data(scratch[2]), forcing_scratch(code)
    forcings = shifted(no_sums, code.forcings_at)
    seed(generator, key, 0)
    for index in range(len(times)):
        span = times[index] - times[max(index - 1, 0)]
        steps = math.ceil(span / longest_step - 1e-9)
        for first in range(0, stride, BLOCK):
            block, count = shifted(data(rows), first), min(BLOCK, stride - first)
            for step in range(steps):
                fill_normals(generator, noise, code.noises * count)
                t = times[index - 1] + step * span / steps
                if pieces is not None and code.forcings:
                    since = times[index - 1] - times[0] + step * span / steps
                    mean_forcings(code, known, pieces, since, since + span / steps, lanes, forcings)
                if pieces is not None and code.draws > code.noises:
                    plan, kicks = plan_in(code, data(scratch[3]), count), shifted(noise, code.noises * count)
                    leg = Ensemble(block, count, stride, 1, 0)
                    plan_step(code, known, forcings, known, False, 0.0, span / steps, leg, plan, generator, COORDINATES)
                    fill_kicks(code, plan, count, 0.0, span / steps, generator, kicks)
                call_move(code.move, (block, stride, count, noise, count, no_sums, known, t, span / steps))
        for i in range(code.states if len(record) else 0):
            record[index, i] = rows[i, 0]
        for accumulator in range(code.accumulators if len(record) else 0):
            rows[int(known[code.accumulators_at + accumulator * (1 + code.channels)]), 0] = 0.0
    scratch[0, 0] = 0.0  # Keeps the scratch memory alive to here: pointers do not.


@allocating
def scatter(states: Matrix, count: int, stride: int, key: int) -> Floats:
    """So many of the states, a `stride` apart from a random start, with a row of equal log-weights."""
    size, drawn = states.shape[1], np.zeros((len(states) + 1, count))
    place = int(size * uniform_at(key, 0))
    for index in range(count):
        for row in range(len(states)):
            drawn[row, index] = states[row, place]
        place += stride - (size if place + stride >= size else 0)
    return drawn
