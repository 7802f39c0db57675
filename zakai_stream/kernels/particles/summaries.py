"""Turn blocks of moments (see `moments`) into means, spreads and standard errors."""

import math

import numpy as np

from ...arrays import Floats
from ..runtime.lanes import allocating, kernel
from ..runtime.pointers import variable

SummaryFields = tuple[int, float, float, float, float, float, float, Floats]
# Rows of a summary's table, which has a column for each reported function. The state's covariance takes the last few.
# Those of the base are by the carriers alone.
MEAN, SE, SD, VARIANCE, CENTRE, BASE_MEAN, BASE_SE, BASE_SD, COVARIANCE = range(9)
_ROUNDING = 1e-12  # A variance below this share of the mean square is only rounding error.


@kernel
def offset_and_variance(moments: Floats, first: int, function: int) -> tuple[float, float]:
    """A function's mean, from the centre, and its variance. The block of moments starts at `first`."""
    at = first + 1 + 3 * function
    offset, square = moments[at + 1] / moments[at], moments[at + 2] / moments[at]
    variance = square - offset * offset
    return offset, variance if abs(variance) > _ROUNDING * abs(square) else 0.0 * variance


@kernel
def _variance_of_mean(rows: Floats, column: int, other: int, slope: float, ordered: bool) -> float:
    """Of a column less `slope` times another. Successive differences leave out what systematic draws fix.

    A spread that is judged from few rows is often too small. So it is widened to the variance of Student's law, and
    two standard errors then cover about 95% whatever their number.
    """
    count, mean, squares = len(rows), 0.0, 0.0
    if count < 2:
        return math.nan if count else 0.0
    for row in range(count):
        mean += (rows[row, column] - slope * rows[row, other]) / count
    for row in range(int(ordered), count):
        level = rows[row - 1, column] - slope * rows[row - 1, other] if ordered else mean
        deviation = rows[row, column] - slope * rows[row, other] - level
        squares += deviation * deviation
    freedom = max(count - 1.0, 3.0)
    return squares / ((2 if ordered else 1) * count * (count - 1)) * freedom / (freedom - 2.0)


@allocating
def summarise_terms(
    carriers: Floats, corrections: Floats, ordered: bool, log_factor: float, centre: Floats, states: int
) -> SummaryFields:
    """The fields of `Summary`, for blocks that have had a common factor taken out.

    The two terms' variances add, with the delta method for gamma(phi) / gamma(1).
    """
    sums = np.zeros((2, carriers.shape[1]))
    moments, base = sums[0], sums[1]
    for k in range(len(moments)):
        for row in range(len(carriers)):
            base[k] += carriers[row, k] / len(carriers)
        moments[k] = base[k]
        for row in range(len(corrections)):
            moments[k] += corrections[row, k] / len(corrections)
    table, shares = np.zeros((COVARIANCE + states, len(centre))), np.zeros((2, 2))
    covariance, mass = table[COVARIANCE:], moments[0]
    masses, unordered = variable(0), variable(False)
    shares[0, 0] = _variance_of_mean(carriers, masses, masses, 0.0, unordered) / (mass * mass)
    shares[1, 0] = _variance_of_mean(corrections, masses, masses, 0.0, ordered) / (mass * mass)
    for i in range(len(centre)):
        (offset, variance), at = offset_and_variance(moments, masses, i), 1 + 3 * i
        first = _variance_of_mean(carriers, at + 1, at, offset, unordered) / (moments[at] * moments[at])
        second = _variance_of_mean(corrections, at + 1, at, offset, ordered) / (moments[at] * moments[at])
        table[MEAN, i], table[SE, i], table[VARIANCE, i] = centre[i] + offset, math.sqrt(first + second), variance
        table[SD, i] = 0.0 if variance < 0.0 else math.sqrt(variance)
        table[CENTRE, i] = table[MEAN, i] if math.isfinite(table[MEAN, i]) else centre[i]
        if variance > 0.0 and i < states:
            shares[0, 1], shares[1, 1] = max(shares[0, 1], first / variance), max(shares[1, 1], second / variance)
        offset, variance = offset_and_variance(base, masses, i)
        table[BASE_MEAN, i], table[BASE_SE, i] = centre[i] + offset, math.sqrt(first)
        table[BASE_SD, i] = math.sqrt(abs(variance))
    at = 1 + 3 * len(centre)
    for i in range(states):
        covariance[i, i] = table[SD, i] * table[SD, i]
        for j in range(i):
            product = moments[at] / moments[0] - (table[MEAN, i] - centre[i]) * (table[MEAN, j] - centre[j])
            limit, at = table[SD, i] * table[SD, j], at + 1
            covariance[i, j] = covariance[j, i] = min(max(product, -limit), limit)
    sign, error = int(mass > 0.0) - int(mass < 0.0), math.sqrt(shares[0, 0] + shares[1, 0])
    log_size = log_factor + math.log(abs(mass)) if sign else -math.inf
    return sign, log_size, error, shares[0, 0], shares[0, 1], shares[1, 0], shares[1, 1], table
