"""Fisher's scoring, damped as by Levenberg and Marquardt. It needs one twin filter for each coordinate, and no more.

The twins give the slope of the log-likelihood, and of every reading's normal score z. For a Gaussian innovation, the
sum of (1 + z^2) / 2 times the products of the scores' slopes is on average the Fisher information. Under another law it
is near enough to steer by, since a step is kept only if the log-likelihood rises.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from ..arrays import Floats

Scored = Callable[[Floats], list[Floats]]  # At each row: the log-likelihood, and then if that is finite the scores.
_SHIFT = 1e-6  # Of the reach; or in standard errors, a thousand times this.
_MOST_STEPS, _MOST_TRIES, _MOST_POOR = 60, 5, 4
_NEAR = 20.0  # Twice the gain that is left.
_WILD = 9.0  # A squared score, over their mean.


def _damped(information: Floats, slope: Floats, radius: float) -> Floats:
    """The top of the quadratic, held back until no coordinate moves by more than the radius."""
    sizes, axes = np.linalg.eigh(information)
    damping = 1e-12 * abs(sizes).max() + 1e-6
    while abs(step := axes @ (axes.T @ slope / (abs(sizes) + damping))).max() > radius:
        damping *= 2
    return np.asarray(step)


def _mended(information: Floats, secants: list[tuple[Floats, Floats]]) -> Floats:
    """BFGS's update, for each recent step and the fall in the slope over it. A rough model's curvature is its own."""
    for step, fall in secants:
        if step @ fall > 0.1 * (bend := step @ (along := information @ step)) > 0:
            information = information - np.outer(along, along) / bend + np.outer(fall, fall) / (step @ fall)
    return information


def ascend(
    scored: Scored, point: Floats, reach: Callable[[Floats], Floats], enough: float
) -> tuple[Floats, float, bool]:
    """Return the best point, its value, and whether less than `enough` seems left to gain."""
    (here,), radius, poor, shifts = scored(point[None]), 1.0, 0, np.full(len(point), _SHIFT)
    slopes_near: list[tuple[Floats, Floats]] = []  # Points close to the top, each with its slope.
    for _ in range(_MOST_STEPS if math.isfinite(here[0]) else 0):
        widest = reach(point)
        twins = scored(point + np.diag(shifts * widest))
        if any(len(twin) != len(here) for twin in twins):
            break
        slopes, squares = (np.array(twins) - here) / shifts[:, None], here[1:] ** 2
        weights = (1 + np.minimum(squares / (squares.mean() or 1.0), _WILD)) / 2
        slope, information = slopes[:, 0], slopes[:, 1:] * weights @ slopes[:, 1:].T
        if not math.isfinite(information.sum() + slope.sum()):
            break
        shifts = np.minimum(1e3 * _SHIFT / np.sqrt(information.diagonal() + 1e-300), 1e2 * _SHIFT).clip(1e-10)
        near = slope @ _damped(information, slope, 2.0) < _NEAR
        slopes_near = [*slopes_near[-len(point) :], (point, slope / widest)] if near else []
        secants = [
            ((b - a) / widest, (at_a - at_b) * widest) for (a, at_a), (b, at_b) in itertools.pairwise(slopes_near)
        ]
        information = _mended(information, secants)
        if slope @ _damped(information, slope, 2.0) < enough / 2:
            return point, here.item(0), True
        for _ in range(_MOST_TRIES):
            step = _damped(information, slope, radius)
            (found,) = scored((point + step * widest)[None])
            ratio = (found[0] - here[0]) / (slope @ step - step @ information @ step / 2)
            radius = min(2 * radius, 2.0) if ratio > 0.6 else radius if ratio > 0.25 else abs(step).max() / 3
            if ratio > 0:
                break
        else:
            break
        poor += found[0] - here[0] < enough
        point, here = point + step * widest, found
        if poor == _MOST_POOR:
            break
    return point, here.item(0), False
