"""Dense algebra on matrices of a few rows, in place. Calls into BLAS would cost more than the work."""

import math

from ...arrays import Floats
from ..runtime.lanes import WIDTH, inlined, kernel, load, store
from ..runtime.pointers import data


@kernel
def eliminate(matrix: Floats, columns: int) -> None:
    """Cholesky-factor the first columns of a lower triangle, leaving the Schur complement in the rest."""
    size = len(matrix)
    for column in range(columns):
        pivot = math.sqrt(max(matrix[column, column], 1e-60))
        matrix[column, column] = pivot
        for i in range(column + 1, size):
            matrix[i, column] /= pivot
            for j in range(column + 1, i + 1):
                matrix[i, j] -= matrix[i, column] * matrix[j, column]


@kernel
def invert_lower(matrix: Floats, size: int, inverse: Floats) -> None:
    """Invert the leading lower triangle."""
    for column in range(size):
        for i in range(size):
            value = 1.0 if i == column else 0.0
            for j in range(column, i):
                value -= matrix[i, j] * inverse[j, column]
            inverse[i, column] = value / matrix[i, i]


@kernel
def copy_scaled(source: Floats, scale: float, out: Floats) -> None:
    for i in range(len(out)):
        for j in range(out.shape[1]):
            out[i, j] = scale * source[i, j]


@inlined
def add_multiple(source: Floats, factor: float, out: Floats, first: int, end: int) -> None:
    """Of part of one row, to another. In vectors, since a wide model spends most of its time here."""
    given, own, rest = data(source), data(out), end - (end - first) % WIDTH
    for at in range(first, rest, WIDTH):
        store(own, at, load(own, at) + factor * load(given, at))
    for at in range(rest, end):
        own[at] += factor * given[at]
