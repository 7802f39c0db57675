"""Run a Gaussian sum through some readings, one instant at a time."""

import math

import numpy as np

from ...arrays import Floats, IntegerMatrix, IntegerVector, Matrix, Stack, Vector
from ..data.inputs import piece_at, write_inputs
from ..gaussian.hypotheses import fix_component
from ..gaussian.mixture import draw_chances
from ..model.records import LAW, STUDENT, Code, channel_keys, unpack_code
from ..runtime.lanes import Pointer, kernel, long_running
from ..runtime.pointers import data, shifted
from ..runtime.special import Special
from .dynamics import make_dynamics
from .prediction import DOUBT, LOG_LIKELIHOOD, STEPS, gather, make_stepper, predict
from .probes import make_probes
from .refinement import refine
from .sensors import Instant, make_sensors
from .terms import Terms, collapse, copy_terms, make_terms, reduce
from .updating import update


@kernel
def _choose(code: Code, constants: Pointer, w: Floats, heavy: int, chosen: Floats) -> bool:
    """Take the weight of one heavy-tailed channel; or, for -1, those of all the others. False if none was read."""
    found = False
    for channel in range(code.channels):
        group = channel if channel_keys(code, constants, channel)[LAW] == STUDENT else -1
        chosen[channel] = w[channel] if group == heavy else 0.0
        found |= chosen[channel] > 0.0
    return found


@kernel
def _clear_accumulators(code: Code, constants: Pointer, w: Floats, terms: Terms) -> None:
    for accumulator in range(code.accumulators):
        uses, read = shifted(constants, code.accumulators_at + accumulator * (1 + code.channels)), False
        for channel in range(code.channels):
            read |= uses[1 + channel] > 0.0 and w[channel] > 0.0
        for index in range(terms.held[0] if read else 0):
            fix_component(terms.laws[index], int(uses[0]), 0.0)


@long_running
def filter_sum(
    model: IntegerVector, functions: IntegerVector, coefficients: int, entries: IntegerMatrix, varying: bool,
    walls: Matrix, most: int, known: Vector, start: float, length: float, times: Vector, a: Matrix, w: Matrix,
    pieces: Matrix, weights: Vector, laws: Stack, scores: Matrix,
) -> tuple[float, float, int, Floats, Floats, Floats]:  # fmt: skip
    """Filter from `start` for `length` seconds, with `most` terms in each regime. `scores` takes the normal scores.

    Return the log-likelihood less constants, which is not finite if nothing is left; the most weight that was in doubt;
    the steps taken; and the new weights, the terms, and the one Gaussian that has their moments.
    """
    code, size = unpack_code(model), laws.shape[2]
    own, chosen = np.empty(len(known)), np.empty(code.channels)
    for index in range(len(known)):  # The inputs in them are set for each instant.
        own[index] = known[index]
    constants, terms, probes = data(own), make_terms(code, weights, laws, most), make_probes(code, size)
    flow, stepper = (
        make_dynamics(code, coefficients, entries, varying, walls, pieces, start, probes),
        make_stepper(code, terms),
    )
    special = Special(functions[0], functions[1], functions[2], functions[3])
    sensors, total, doubt, reached = make_sensors(code, special, probes, len(terms.weights)), 0.0, 0.0, 0.0
    draw_chances(start, w, scores)
    gather(code, constants, walls, terms)
    for row in range(len(times) + 1):
        time = times[row] if row < len(times) else length
        predict(code, constants, flow, probes, terms, stepper, reached, time)
        reached = max(reached, time)
        if row == len(times) or not terms.held[0]:
            break
        write_inputs(pieces, piece_at(pieces, time), time, shifted(constants, code.inputs_at), 1)
        for heavy in range(-1, code.channels):
            if _choose(code, constants, w[row], heavy, chosen):
                now = Instant(start + time, a[row], chosen, scores[row])
                refine(code, constants, now, probes, sensors, terms)
                gained, doubtful = update(code, constants, now, heavy, probes, sensors, terms)
                total, doubt = total + gained, max(doubt, doubtful)
                gather(code, constants, walls, terms)
                reduce(code, terms)
        _clear_accumulators(code, constants, w[row], terms)
    count, progress = int(terms.held[0]), stepper.progress
    new_weights, new_laws, whole = np.empty(count), np.empty((count, size + 2, size)), np.zeros((size + 2, size))
    copy_terms(count, terms.weights, terms.laws, new_weights, new_laws)
    total += progress[LOG_LIKELIHOOD] + 0.0 * math.log(collapse(count, new_weights, new_laws, whole))
    for i in range(size):
        total += 0.0 * (whole[i, i] + whole[size, i])
    own[0] = 0.0  # Keeps the constants alive to here: pointers do not.
    return total, max(doubt, progress[DOUBT]), int(progress[STEPS]), new_weights, new_laws, whole
