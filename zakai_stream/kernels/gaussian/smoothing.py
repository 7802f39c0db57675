"""The smoothers' arithmetic: what a step tells of earlier times, by regression or through the particles' ancestors."""

import math
from typing import Any

import numpy as np

from ...arrays import Floats, Integers
from ..model.records import unpack_code
from ..runtime.lanes import allocating, kernel
from .central import BY_CHANNEL, PER_CHANNEL
from .kalman import kalman_filter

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
def _revised(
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


@allocating
def smooth_step(given: Any, means: Floats, covariances: Floats, gains: Floats) -> tuple[bool, Floats, Floats, Floats]:
    """Filter on from the last time, with a copy of the state that stands still, and revise every time by the result.

    `given` is as `kalman_filter` takes it, for the model with that copy. False if that fails.
    """
    size, last = means.shape[1], len(means) - 1
    mean, joint = np.empty(2 * size), np.empty((2 * size, 2 * size))
    for i in range(2 * size):
        mean[i] = means[last, i % size]
        for j in range(2 * size):
            joint[i, j] = covariances[last, i % size, j % size]
    tally = np.zeros((1, BY_CHANNEL + PER_CHANNEL * unpack_code(given[0]).channels))
    sound = kalman_filter(*(given + (0.0, mean, joint, tally[0], tally[:0])))  # noqa: RUF005  Numba cannot unpack here.
    means, covariances, gains = _revised(means, covariances, gains, mean, joint)
    return sound, means, covariances, gains


@kernel
def inherited_moments(values: Floats, ancestors: Integers) -> tuple[float, float]:
    """The mean and sd of the ancestors' finite values."""
    count, origin, total, squares = 0, 0.0, 0.0, 0.0
    for particle in range(len(ancestors)):
        value = values[ancestors[particle]]
        if math.isfinite(value):
            origin = origin if count else value
            count, total, squares = count + 1, total + (value - origin), squares + (value - origin) ** 2
    return origin + total / count, math.sqrt(abs(squares / count - (total / count) ** 2))


@kernel
def inherited_direction(angles: Floats, ancestors: Integers, period: float) -> complex:
    """The mean of the ancestors' angles, as points on the unit circle. They are sorted, so many repeat the last."""
    total = point = 0j
    for particle in range(len(ancestors)):
        if not particle or ancestors[particle] != ancestors[particle - 1]:
            radians = angles[ancestors[particle]] * (math.tau / period)
            point = complex(math.cos(radians), math.sin(radians))
        total += point
    return total * (1.0 / len(ancestors))


@kernel
def kinship(then: Floats, ancestors: Integers, now: Floats, states: int) -> tuple[float, float]:
    """The effective number of `ancestors`, which are sorted; and the largest correlation of then with now."""
    count, run, pairs, largest = len(ancestors), 0, 0, 0.0
    for particle in range(count):
        run = run + 1 if particle and ancestors[particle] == ancestors[particle - 1] else 0
        pairs += 2 * run + 1
    for i in range(states):
        for j in range(states):
            past, present = then[i], now[j]
            first, second = past[ancestors[0]], present[0]
            a = b = aa = ab = bb = 0.0
            for particle in range(count):
                x, y = past[ancestors[particle]] - first, present[particle] - second
                a, b, aa, ab, bb = a + x, b + y, aa + x * x, ab + x * y, bb + y * y
            correlation = abs(count * ab - a * b) / math.sqrt((count * aa - a * a) * (count * bb - b * b))
            largest = correlation if largest < correlation < math.inf else largest
    return count * count / pairs, largest
