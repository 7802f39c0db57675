"""How much of an error in a filter's mean is left after some steps, by the linear models that `central` traced."""

import numpy as np

from ...arrays import Floats, IntegerVector, Stack
from ..model.records import unpack_code
from ..runtime.lanes import allocating, kernel
from ..runtime.pointers import variable
from .matrices import copy_scaled, eliminate, invert_lower


@kernel
def _multiply(left: Floats, right: Floats, transposed: bool, out: Floats) -> None:
    """Write `left`, or its transpose, times `right`. `left` may have further columns."""
    for i in range(len(out)):
        for j in range(out.shape[1]):
            value = 0.0
            for k in range(len(right)):
                value += (left[k, i] if transposed else left[i, k]) * right[k, j]
            out[i, j] = value


@allocating
def sensitivity(model: IntegerVector, trace: Stack) -> Floats:
    """The slopes of the mean after the steps, by that before them. Those of regimes are 0.

    A step takes a shift of the prior mean of u to the posterior covariance of u times that shift.
    """
    code = unpack_code(model)
    states, noises, size = code.states, code.noises, code.states + code.noises
    slopes, whiten = np.zeros((states, states)), np.zeros((states, states))
    precision, root = np.zeros((size, size)), np.zeros((size, size))
    shift, half, moved = np.zeros((size, states)), np.zeros((size, states)), np.zeros((size, states))
    for i in range(states - code.regimes):
        slopes[i, i] = 1.0
    plain = variable(False)
    for step in range(len(trace)):
        copy_scaled(trace[step], 1.0, precision)
        for i in range(size):
            precision[i, i] += 1.0
        eliminate(precision, size)
        invert_lower(precision, size, root)
        invert_lower(trace[step, size + 1 + states :], states - code.regimes, whiten)
        _multiply(whiten, slopes, plain, shift[noises:])
        _multiply(root, shift, plain, half)
        _multiply(root, half, not plain, moved)
        _multiply(trace[step, size + 1 :], moved, plain, slopes)
    return slopes
