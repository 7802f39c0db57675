"""What a step tells of earlier times, by their regression on the state at its start."""

import numpy as np

from ...arrays import Floats
from ..runtime.lanes import allocating

_DEPENDENT = 1e-13  # A component with less than this share of its variance left is fixed by the others.


@allocating
def _regression(joint: Floats) -> Floats:
    """Of the second half of a Gaussian on its first, by sweeping. Components may have no variance of their own."""
    size = len(joint) // 2
    rows, gain = np.empty((size, 2 * size)), np.zeros((size, size))
    for i in range(size):
        for j in range(2 * size):
            rows[i, j] = joint[i, j]
    for pivot in range(size):
        scale = 1.0 / rows[pivot, pivot] if rows[pivot, pivot] > _DEPENDENT * abs(joint[pivot, pivot]) else 0.0
        for j in range(2 * size):
            rows[pivot, j] *= scale
        for i in range(size):
            factor = rows[i, pivot] if i != pivot else 0.0
            for j in range(2 * size):
                rows[i, j] -= factor * rows[pivot, j]
    for i in range(size):
        for j in range(size):
            gain[i, j] = rows[j, size + i]
    return gain


@allocating
def revise(
    means: Floats, covariances: Floats, gains: Floats, mean: Floats, joint: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each past time's law, and its regression on the latest, with one more time added.

    `mean` and `joint` are of the state at the new time, then at the one before, given the data between them too.
    """
    count, size = means.shape
    new_means, new_covariances = np.empty((count + 1, size)), np.empty((count + 1, size, size))
    new_gains, gain, last = np.zeros((count + 1, size, size)), _regression(joint), count - 1
    for i in range(size):
        new_means[count, i], new_gains[count, i, i] = mean[i], 1.0
        for j in range(size):
            new_covariances[count, i, j] = joint[i, j]
    for at in range(count):
        for i in range(size):
            new_means[at, i] = means[at, i]
            for j in range(size):
                new_covariances[at, i, j] = covariances[at, i, j]
            for j in range(size):
                new_means[at, i] += gains[at, i, j] * (mean[size + j] - means[last, j])
                change = 0.0
                for k in range(size):
                    change += gains[at, i, k] * (joint[size + k, size + j] - covariances[last, k, j])
                    new_gains[at, i, j] += gains[at, i, k] * gain[k, j]
                for k in range(size):
                    new_covariances[at, i, k] += change * gains[at, k, j]
    return new_means, new_covariances, new_gains
