"""Learn how channels move together, pair by pair, and turn that into a distance.

`pairs` has the rows below, each by channel i and channel j, and taken over the units that had both. So a channel that
is missing, or is read less often, costs the others nothing. It is stored in checkpoints.
"""

import math

from ...arrays import Floats, Integers
from ..gaussian.matrices import add_multiple
from ..runtime.lanes import kernel

# The mean and the variance are channel i's. `SLOW` is the covariance of the channels' slow means. `INVERSE` is that of
# the shrunk correlations, by place among the channels that took part when it was made.
COUNT, MEAN, VARIANCE, COVARIANCE, SLOW, INVERSE, PAIR_ROWS = range(7)
_FEWEST = 16.0  # Units, before a channel or a pair takes part.
_LEAST_PIVOT = 5e-5
_WILDEST = 5.0  # In sd: the most that one unit counts for in learning.
_SLOW_SPAN, _UNSEEN = 32.0, 2000.0  # Units. See `correlate`.
_WEAKEST, _CONVINCING = 0.2, 6.0  # A correlation; and its standard errors.
_LARGEST = 1e150


@kernel
def standardise(pairs: Floats, values: Floats, present: Integers, scores: Floats) -> tuple[int, float]:
    """List the channels that take part, each with its value in its own sd. Return how many, and their shortest past."""
    count, fewest = 0, math.inf
    for i in range(len(values)):
        mean, variance = pairs[MEAN, i, i], pairs[VARIANCE, i, i]
        if pairs[COUNT, i, i] >= _FEWEST and variance > 1e-24 * mean * mean and abs(values[i]) < _LARGEST:
            present[count], scores[count] = i, min(max((values[i] - mean) / math.sqrt(variance), -1e6), 1e6)
            count, fewest = count + 1, min(fewest, pairs[COUNT, i, i])
    return count, fewest


@kernel
def correlate(pairs: Floats, present: Integers, count: int, units: float, ridge: float) -> bool:
    """Put their correlations in `INVERSE`, shrunk as their past is short or patchy. True if some are beyond doubt.

    A short past has also seen little of what moves slowly, so that part of the covariance counts several times over.
    The `ridge` is a share of each channel's variance, which stands in for the difference between duplicates.
    """
    matrix, certain = pairs[INVERSE], False
    for a in range(count):
        i = present[a]
        own, patchy = pairs[COUNT, i, i], 0.0
        for b in range(count):
            j = present[b]
            both, spread = pairs[COUNT, i, j], math.sqrt(pairs[VARIANCE, i, j]) * math.sqrt(pairs[VARIANCE, j, i])
            known = both >= _FEWEST and spread > 0.0
            r = pairs[COVARIANCE, i, j] / spread if known else 0.0
            certain |= a != b and r * r > _WEAKEST**2 and r * r * both > _CONVINCING**2
            patchy += (1.0 - both / max(own, pairs[COUNT, j, j])) / both if known else 0.0
            slow = pairs[SLOW, i, j] / (math.sqrt(pairs[VARIANCE, i, i]) * math.sqrt(pairs[VARIANCE, j, j]))
            matrix[a, b] = r + _UNSEEN / units * slow
        matrix[a, a] += ridge + (count / own) ** 3 + math.sqrt(patchy)
    return certain


@kernel
def invert(matrix: Floats, count: int) -> None:
    """In place, by Gauss and Jordan. Patchy correlations may contradict one another: such a channel is left out."""
    for k in range(count):
        row, pivot = matrix[k], matrix[k, k]
        scale = 1.0 / pivot if pivot > _LEAST_PIVOT else 0.0
        row[k] = 1.0
        for j in range(count):
            row[j] *= scale
        for i in range(count):
            if i != k:
                factor, matrix[i, k] = matrix[i, k], 0.0
                add_multiple(row, -factor, matrix[i], 0, count)


@kernel
def pull(inverse: Floats, count: int, scores: Floats, pulls: Floats) -> None:
    """The inverse times the scores. Their product with the scores is the square of Mahalanobis's distance."""
    for a in range(count):
        total = 0.0
        for b in range(count):
            total += inverse[a, b] * scores[b]
        pulls[a] = total


@kernel
def learn_pairs(pairs: Floats, values: Floats, memory: float) -> None:
    """Over so many units. Wild `values` are tamed, in place."""
    for i in range(len(values)):
        mean, reach = pairs[MEAN, i, i], _WILDEST * math.sqrt(pairs[VARIANCE, i, i])
        if not abs(values[i]) < _LARGEST:
            values[i] = math.nan
        elif pairs[COUNT, i, i] >= _FEWEST and reach > 0.0:
            values[i] = min(max(values[i], mean - reach), mean + reach)
    for i in range(len(values)):
        for j in range(0 if math.isnan(values[i]) else i + 1):
            if not math.isnan(values[j]):
                pairs[COUNT, i, j] = pairs[COUNT, j, i] = pairs[COUNT, i, j] + 1.0
                weight = 1.0 / min(pairs[COUNT, i, j], memory)
                one, other, kept = values[i] - pairs[MEAN, i, j], values[j] - pairs[MEAN, j, i], 1.0 - weight
                covariance = kept * (pairs[COVARIANCE, i, j] + weight * one * other)
                pairs[COVARIANCE, i, j] = pairs[COVARIANCE, j, i] = covariance
                pairs[MEAN, i, j], pairs[MEAN, j, i] = values[i] - kept * one, values[j] - kept * other
                first, second = pairs[VARIANCE, i, j], pairs[VARIANCE, j, i]
                pairs[VARIANCE, i, j] = kept * (first + weight * one * one)
                pairs[VARIANCE, j, i] = kept * (second + weight * other * other)


@kernel
def learn_slowly(pairs: Floats, values: Floats, means: Floats, weight: float) -> None:
    """After `learn_pairs`. It keeps the slow `means` up, and overwrites the `values`."""
    slow = pairs[SLOW]
    for i in range(len(values)):
        if not math.isnan(values[i]):
            means[i] += (values[i] - means[i]) / min(pairs[COUNT, i, i], _SLOW_SPAN)
        values[i] = means[i] - pairs[MEAN, i, i]
    for i in range(len(values)):
        for j in range(len(values)):
            slow[i, j] += weight * (values[i] * values[j] - slow[i, j])
