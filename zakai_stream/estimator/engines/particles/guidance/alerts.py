"""Where in a unit the data hints at an event.

A guide looks one reading ahead, and where readings are many and dull, no single one shows a jump. A run of them does.
"""

import numpy as np

from .....arrays import Floats, Integers

_SPANS = 2 ** np.arange(1, 8)  # In steps.
_ORDINARY = 3.0  # A likelihood ratio that some span often has by chance.


def alerts(scores: Floats, steps: Integers, count: int) -> Floats:
    """For each of `count` steps, how much likelier the scores from there on are with a shift than without.

    `steps` has each reading's, counted from 1.
    """
    found, first = np.zeros(count), np.arange(1, count + 1)
    for column in scores.T:
        seen = ~np.isnan(column)
        sums, numbers = (np.bincount(steps[seen] + 1, part, count + 2).cumsum() for part in (column[seen], None))
        last = np.minimum(first + _SPANS[:, None], count + 1)
        squares = (sums[last] - sums[first]) ** 2 / np.maximum(numbers[last] - numbers[first], 1)
        found = np.maximum(found, squares.max(axis=0))
    return np.asarray(np.exp(np.minimum(found / 2, 20.0)) / _ORDINARY)
