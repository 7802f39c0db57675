"""The transition of dX = (A X + c) dt + S dW under constant coefficients, and how one follows another.

Three things share one shape, a matrix of n rows and 2 n + 1 columns:

    coefficients   [ A      | S S'       | c    ]
    a transition   [ F - I  | Q          | b    ]   which takes x to N(F x + b, Q)
    a law          [ unused | covariance | mean ]

F is kept less the identity, so that a slow signal over a short time does not lose its digits.
"""

from typing import Any

import numpy as np

from ...arrays import Floats
from ..runtime.lanes import kernel
from .matrices import add_multiple, copy_scaled

_TERM, PRODUCT, RAMP = range(3)  # The matrices of `work` that are used here.
_TERMS, _SHORT = 16, 0.25  # The series has converged to the last digit if the norm of A times the span is this short.
_ALL: Any = np.int64(0)  # As the first column. A literal would have Numba compile a second copy of the function.


@kernel
def _multiply(left: Floats, right: Floats, first: int, out: Floats) -> None:
    """The first block of `left` times `right`, from its column `first` on."""
    for i in range(len(out)):
        for j in range(first, out.shape[1]):
            out[i, j] = 0.0
        for k in range(len(out)):
            if left[i, k] != 0.0:
                add_multiple(right[k], left[i, k], out[i], first, out.shape[1])


@kernel
def follow(earlier: Floats, later: Floats, first: int, product: Floats) -> None:
    """Follow `earlier`, in place, by the transition `later`. `first` is 0 for a transition, and n for a law."""
    size = len(earlier)
    _multiply(later, earlier, first, product)
    for i in range(size):
        for j in range(first, 2 * size + 1):
            product[i, j] += earlier[i, j]
    for j in range(size):
        for i in range(j, size):
            earlier[j, size + i] = product[i, size + j]
        for k in range(size):
            for i in range(j, size if later[j, k] != 0.0 else j):
                earlier[j, size + i] += product[i, size + k] * later[j, k]
        for i in range(j, size):
            earlier[i, size + j] = earlier[j, size + i] = earlier[j, size + i] + later[i, size + j]
    for i in range(size):
        earlier[i, 2 * size] = product[i, 2 * size] + later[i, 2 * size]
        for j in range(first, size):
            earlier[i, j] = product[i, j] + later[i, j]


@kernel
def _block_end(coefficients: Floats, first: int) -> int:
    """Of the shortest run of components, from `first` on, that shares neither drift nor noise with any later one."""
    size, i, end = len(coefficients), first, first + 1
    while i < end:
        for j in range(end, size):
            if coefficients[i, j] != 0.0 or coefficients[j, i] != 0.0 or coefficients[i, size + j] != 0.0:
                end = j + 1
        i += 1
    return end


@kernel
def _add_series(coefficients: Floats, first: int, end: int, span: float, out: Floats, work: Floats) -> None:
    """To one such run's rows of `out`, the terms after the first, which is in `work[_TERM]`."""
    size, term, product, ramp = len(out), work[_TERM], work[PRODUCT], work[RAMP]
    for order in range(2, _TERMS + 1):
        for i in range(first, end):
            product[i, 2 * size] = 0.0
            for j in range(first, end):
                product[i, j] = product[i, size + j] = 0.0
            for k in range(first, end):
                factor = coefficients[i, k]
                if factor != 0.0:
                    add_multiple(term[k], factor, product[i], first, end)
                    add_multiple(term[k], factor, product[i], size + first, size + end)
                    product[i, 2 * size] += factor * term[k, 2 * size]
        scale = span / order
        for i in range(first, end):
            for j in range(first, end):
                term[i, j] = scale * product[i, j]
                term[i, size + j] = scale * (product[i, size + j] + product[j, size + i])
                out[i, j] += term[i, j]
                out[i, size + j] += term[i, size + j]
            term[i, 2 * size] = scale * product[i, 2 * size]
            out[i, 2 * size] += term[i, 2 * size]
            ramp[i, 0] += term[i, 2 * size] * span / (order + 1)


@kernel
def solve(coefficients: Floats, span: float, out: Floats, work: Floats) -> None:
    """The transition under constant coefficients: Taylor's series over a short span, which is then doubled.

    The first column of `work[RAMP]` takes what b would be if c were instead c times the time gone by.
    """
    ramp = work[RAMP]
    size, term, product, norm = len(out), work[_TERM], work[PRODUCT], 0.0
    for i in range(size):
        row = 0.0
        for j in range(size):
            row += abs(coefficients[i, j])
        norm = max(norm, row)
    doublings = 0
    while norm * span > _SHORT and doublings < 1000:
        span, doublings = 0.5 * span, doublings + 1
    copy_scaled(coefficients, span, term)
    copy_scaled(term, 1.0, out)
    for i in range(size):
        ramp[i, 0] = term[i, 2 * size] * span / 2.0
    first = _ALL
    while first < size:
        end = _block_end(coefficients, first)
        _add_series(coefficients, first, end, span, out, work)
        first = end
    for _ in range(doublings):
        for i in range(size):
            ramp[i, 1] = 2.0 * ramp[i, 0] + span * out[i, 2 * size]
            for j in range(size):
                ramp[i, 1] += out[i, j] * ramp[j, 0]
        for i in range(size):
            ramp[i, 0] = ramp[i, 1]
        span *= 2.0
        copy_scaled(out, 1.0, term)
        follow(out, term, _ALL, product)
