"""Sigma points about a term, and the quadratic through a function's values at them.

In standard normal coordinates the points are the centre, two on each axis, and one for each two axes. A function's
*fit* has its slopes, its mean, and the variance that the slopes leave out; and then the parts of that, each as a root:
a bend for each axis, and a twist for each two.
"""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ..gaussian.central import SPREAD
from ..model.records import Code
from ..runtime.lanes import WIDTH, allocating, kernel, padded, store
from ..runtime.pointers import data

DRAWN_IN, DRAWINGS = 0.25, 6  # While any point is outside a function's domain, all are drawn in so much, so often.
_MOST_PAIRED = 6  # Components. With more, twists would cost more than all the rest.
_DEPENDENT = 1e-13  # A component with less than this share of its variance left is fixed by the others.


class Probes(NamedTuple):
    moving: int  # The components that have an axis.
    paired: int  # Those, or 0 if there are no twists.
    root: Floats  # Its first columns are the term's axes. The rest is the covariance that those leave.
    about: Floats  # In the axes: a lower triangular root of the law that the points stand for, and then its mean.
    points: Floats
    blame: Floats  # By axis.


@allocating
def make_probes(code: Code, size: int) -> Probes:
    moving = code.states - code.regimes
    paired = moving if moving <= _MOST_PAIRED else 0
    stride = padded(max(1 + 2 * moving + paired * (paired - 1) // 2, code.regimes))
    about, points = np.zeros((moving + 1, moving)), np.zeros((code.states, stride))
    return Probes(moving, paired, np.zeros((size, size)), about, points, np.zeros((1, moving))[0])


@allocating
def make_fits(probes: Probes, rows: int) -> Floats:
    return np.zeros((rows, 2 + 2 * probes.moving + probes.paired * (probes.paired - 1) // 2))


@kernel
def standardise(matrix: Floats) -> None:
    """Make it the root and the mean of standard normals."""
    for i in range(len(matrix)):
        for j in range(matrix.shape[1]):
            matrix[i, j] = 1.0 if i == j else 0.0


@kernel
def find_axes(law: Floats, probes: Probes) -> None:
    """Cholesky's factor, which gives no length to an axis that the earlier ones have fixed."""
    root = probes.root
    for i in range(len(root)):
        for j in range(i + 1):
            value = law[i, j]
            for k in range(min(j, probes.moving)):
                value -= root[i, k] * root[j, k]
            if j >= probes.moving:
                root[i, j] = value
            elif j < i:
                root[i, j] = value / root[j, j] if root[j, j] > 0.0 else 0.0
            else:
                root[i, j] = math.sqrt(value) if value > _DEPENDENT * abs(law[i, i]) else 0.0
    standardise(probes.about)


@kernel
def place(law: Floats, spread: float, probes: Probes) -> None:
    """Put the points `spread` deviations out."""
    moving, root, about, points = probes.moving, probes.root, probes.about, probes.points
    for i in range(len(points)):
        middle, axes = law[law.shape[1], i], i + 1 if i < moving else 0
        for j in range(axes):
            middle += root[i, j] * about[moving, j]
        for point in range(0, points.shape[1], WIDTH):
            store(data(points[i]), point, middle)
        at = 1 + 2 * moving
        for j in range(moving):
            reach = 0.0
            for k in range(j, axes):
                reach += spread * root[i, k] * about[k, j]
            points[i, 1 + 2 * j], points[i, 2 + 2 * j] = middle + reach, middle - reach
            for k in range(j if probes.paired else 0):
                points[i, at], at = points[i, 1 + 2 * k] + reach, at + 1


@kernel
def fit_quadratic(values: Floats, spread: float, moving: int, paired: int, fit: Floats) -> bool:
    """False if it is not finite. Through points that were drawn in, a bend is not carried on beyond them."""
    centre, mean, left, at = values[0], values[0], 0.0, 1 + 2 * moving
    for j in range(moving):
        up, down = values[1 + 2 * j] - centre, values[2 + 2 * j] - centre
        bend = (up + down) * (0.5 / SPREAD**2)
        fit[j], fit[moving + 2 + j] = (up - down) * (0.5 / spread), math.sqrt(2.0) * bend
        mean, left = mean + bend, left + 2.0 * bend * bend
        for k in range(j if paired else 0):
            twist = (values[at] - values[1 + 2 * k] - up) / SPREAD**2
            fit[at + 1], left, at = twist, left + twist * twist, at + 1
    fit[moving], fit[moving + 1] = mean, left
    return math.isfinite(mean + left)


@kernel
def covariance_of(fit: Floats, other: Floats, moving: int) -> float:
    total = 0.0
    for j in range(moving):
        total += fit[j] * other[j]
    for j in range(moving + 2, len(fit)):
        total += fit[j] * other[j]
    return total


@kernel
def add_blame(fit: Floats, weight: float, probes: Probes) -> None:
    """Share out the variance that a function's slopes leave out among the axes that cause it."""
    at = 2 + 2 * probes.moving
    for j in range(probes.moving):
        probes.blame[j] += weight * fit[probes.moving + 2 + j] ** 2
        for k in range(j if probes.paired else 0):
            half, at = 0.5 * weight * fit[at] ** 2, at + 1
            probes.blame[j], probes.blame[k] = probes.blame[j] + half, probes.blame[k] + half


@kernel
def worst_axis(blame: Floats) -> int:
    """And clear the blame. An axis that leaves the domain is the worst of all."""
    worst, most = 0, -1.0
    for j in range(len(blame)):
        own, blame[j] = math.inf if math.isnan(blame[j]) else blame[j], 0.0
        if own > most:
            worst, most = j, own
    return worst


@kernel
def add_strain(blame: Floats, law: Floats) -> float:
    """Move the blame there. Return the most that was added."""
    most = 0.0
    for j in range(len(blame)):
        added, blame[j] = math.sqrt(blame[j]) if blame[j] < 1e6 else 1e3, 0.0
        law[law.shape[1] + 1, j] += added
        most = max(most, added)
    return most


@kernel
def second_derivative(fit: Floats, i: int, j: int, probes: Probes) -> float:
    if i == j:
        return float(math.sqrt(2.0) * fit[probes.moving + 2 + i])
    later = max(i, j)
    return float(fit[2 * probes.moving + 2 + later * (later - 1) // 2 + min(i, j)]) if probes.paired else 0.0


@kernel
def point_along(axis: int, direction: Floats) -> None:
    for j in range(len(direction)):
        direction[j] = 1.0 if j == axis else 0.0


@kernel
def relieve(law: Floats, component: int, before: float) -> None:
    """Noise and readings both make a component more Gaussian, by as much as they change its variance."""
    after = law[component, component]
    if before != after:
        law[law.shape[1] + 1, component] *= (min(before, after) / max(before, after)) ** 1.5
