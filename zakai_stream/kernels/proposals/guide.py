"""Build a unit's guide: a backward information filter over the linear models that `gaussian` traced.

For each step the guide holds a quadratic for the log-likelihood of the data still to come in the unit, and the
Gaussian law of the step's noise given that data. For a linear model it makes the weights constant within a unit.
A cautious model looks only as far as the next step with data, since what lies beyond may have another explanation.
"""

import math

import numpy as np

from ...arrays import Floats, Integers
from ..gaussian.matrices import eliminate, invert_lower
from ..model.records import FLOOR, HAS_DATA, SPAN, Code, unpack_code
from ..runtime.lanes import kernel, long_running
from ..runtime.pointers import data
from .steering import FIRST_GAIN, GAINS_END, OFFSET, ROOTS, SETTLED, digest_of, guide_layout

# A term that moves the noise by less, in the guide's narrowest sd, is left out. Rounding alone ties every pair of
# components, if the particles that the unit starts from have any correlation at all.
_NEGLIGIBLE = 1e-9


@kernel
def _add_future(code: Code, trace: Floats, ahead: Floats, joint: Floats) -> None:
    """Pull the next step's quadratic back through this step's transition."""
    states, size = code.states, code.states + code.noises
    layout = guide_layout(code)
    slope, curvature = layout.slope, layout.curvature
    moved, states = size + 1, states - code.regimes
    joint[size, size] -= 2.0 * ahead[layout.constant]
    for i in range(states):
        pull = ahead[slope + i]
        for j in range(states):
            pull -= ahead[curvature + i * code.states + j] * (trace[moved + j, size] - ahead[j])
        joint[size, size] -= (pull + ahead[slope + i]) * (trace[moved + i, size] - ahead[i])
        for b in range(size):
            joint[size, b] += pull * trace[moved + i, b]
            bent = 0.0
            for j in range(states):
                bent += ahead[curvature + i * code.states + j] * trace[moved + j, b]
            for a in range(b, size if bent else 0):
                joint[a, b] += trace[moved + i, a] * bent


@kernel
def _write_step(code: Code, joint: Floats, unmix: Floats, whiten: Floats, guide: Floats) -> None:
    """`joint` has had the noise eliminated. `unmix` inverts the noise's factor, and `whiten` the state's."""
    states, noises, size = code.states, code.noises, code.states + code.noises
    layout = guide_layout(code)
    slope, curvature, shift = layout.slope, layout.curvature, layout.shift
    gain, root, log_determinant = layout.gain, layout.root, layout.log_determinant
    for a in range(noises):
        guide[log_determinant] += math.log(unmix[a, a])
        for b in range(a, noises):
            guide[root + a * noises + b] = unmix[b, a]
            guide[shift + a] += unmix[b, a] * joint[size, b]
        for i in range(states):
            tie = 0.0
            for k in range(i, states):
                tie += joint[noises + k, a] * whiten[k, i]
            for b in range(a + 1 if tie else 0):
                guide[gain + b * states + i] -= unmix[a, b] * tie
    for k in range(states):
        for j in range(states):
            bent = 0.0
            for n in range(j, states):
                bent += joint[noises + max(k, n), noises + min(k, n)] * whiten[n, j]
            for i in range(k + 1):
                guide[curvature + i * states + j] += whiten[k, i] * bent
            guide[slope + j] += whiten[k, j] * joint[size, noises + k]


@kernel
def _write_digests(code: Code, guide: Floats, factor: Floats, steps_to_data: float) -> None:
    """`factor` is that of the state's covariance."""
    layout = guide_layout(code)
    shift, gain, root = layout.shift, layout.gain, layout.root
    negligible = _NEGLIGIBLE
    for a in range(code.noises):
        negligible = min(negligible, _NEGLIGIBLE * guide[root + a * (code.noises + 1)])
    for a in range(code.noises):
        digest, first, end = digest_of(code, data(guide), a), 0, 0
        for i in range(code.states):
            spread = 0.0
            for j in range(i + 1):
                spread += abs(factor[i, j])
            if abs(guide[gain + a * code.states + i]) * spread > negligible:
                first, end = first if end else i, i + 1
        digest[OFFSET], digest[FIRST_GAIN], digest[GAINS_END], digest[ROOTS] = guide[shift + a], first, end, 1.0
        for i in range(first, end):
            digest[OFFSET] -= guide[gain + a * code.states + i] * guide[i]
        for b in range(a + 1, code.noises):
            if abs(guide[root + a * code.noises + b]) > negligible:
                digest[ROOTS] = b - a + 1
        digest[SETTLED] = (1.0 - guide[root + a * (code.noises + 1)] ** 2) * min(steps_to_data, 1e9)


@long_running
def build_guide(model: Integers, trace: Floats, cautious: bool) -> Floats:
    code = unpack_code(model)
    states, noises, size = code.states, code.noises, code.states + code.noises
    guide = np.zeros((len(trace), guide_layout(code).length))
    joint, factor = np.zeros((size + 1, size + 1)), np.zeros((states, states))
    unmix, whiten = np.zeros((noises, noises)), np.zeros((states, states))
    layout = guide_layout(code)
    constant, floor, horizon = layout.constant, layout.floor, layout.horizon
    for step in range(len(trace) - 1, -1, -1):
        for i in range(size + 1):
            for j in range(size + 1):
                joint[i, j] = trace[step, i, j] + (1.0 if i == j and i < noises else 0.0)
        marks = trace[step, trace.shape[1] - 1]
        guide[step, floor], guide[step, horizon] = marks[FLOOR], marks[SPAN]
        if step + 1 < len(trace) and not (cautious and marks[HAS_DATA]):
            _add_future(code, trace[step], guide[step + 1], joint)
            guide[step, floor], guide[step, horizon] = guide[step + 1, floor], marks[SPAN] + guide[step + 1, horizon]
        eliminate(joint, noises)
        for i in range(states):
            guide[step, i] = trace[step, size + 1 + states + i, size]
            for j in range(states):
                factor[i, j] = trace[step, size + 1 + states + i, j]
        invert_lower(joint, noises, unmix)
        invert_lower(factor, states, whiten)
        _write_step(code, joint, unmix, whiten, guide[step])
        _write_digests(code, guide[step], factor, guide[step, horizon] / max(marks[SPAN], 1e-300))
        guide[step, constant] = guide[step, layout.log_determinant] - 0.5 * joint[size, size]
    return guide
