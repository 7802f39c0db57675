"""Circular means and spreads, from the moments of each angle's sine and cosine."""

import cmath
import math

import numpy as np

from ..arrays import Floats
from ..kernels.particles.summaries import CENTRE, COVARIANCE, MEAN, SD, SE, VARIANCE
from ..model.definition import Model

_NARROW = 1e-3  # Radians. Under this sd the ordinary moments are the same, and keep more digits.


def _spread(length: float) -> float:
    """In radians, from the length of the mean direction."""
    return math.sqrt(-2 * math.log(min(max(length, 1e-300), 1.0)))


def make_circular(model: Model, table: Floats) -> None:
    """Rewrite the angles' columns of a `Summary`'s table. Each mean stays on the turn that it was on."""
    for number, (name, period) in enumerate(model.periods.items()):
        index, first, radian = model.components.index(name), len(model.functions) + 3 * number, period / math.tau
        (sine, cosine, _), errors = table[MEAN, first : first + 3].tolist(), table[SE, first : first + 3] ** 2
        square, linear_sd = sine * sine + cosine * cosine, table[SD, index]
        if not (linear_sd > _NARROW * radian and square > 0):
            continue
        mean = radian * math.atan2(sine, cosine)
        table[MEAN, index] = table[CENTRE, index] = mean + period * round((table[MEAN, index] - mean) / period)
        across = cosine**2 * errors[0] + sine**2 * errors[1] - sine * cosine * (errors[2] - errors[0] - errors[1])
        table[SE, index] = radian * math.sqrt(abs(across)) / square
        table[SD, index] = sd = radian * _spread(math.sqrt(square))
        table[VARIANCE, index], shrink = sd * sd, min(sd / linear_sd, 1.0)
        table[COVARIANCE:, index] *= shrink
        table[COVARIANCE + index, : len(table) - COVARIANCE] *= shrink


def circular_moments(direction: complex, period: float) -> tuple[float, float]:
    """The mean, in [0, period), and the sd, from the mean of the angles as points on the unit circle."""
    return cmath.phase(direction) * period / math.tau % period, _spread(abs(direction)) * period / math.tau


def about_mean(angles: Floats, period: float) -> tuple[Floats, float, float]:
    """A sample on the turn about its circular mean, which is in [0, period); and that mean and the circular sd."""
    mean, sd = circular_moments(np.exp(angles * (1j * math.tau / period)).mean(), period)
    return mean + (angles - mean + period / 2) % period - period / 2, mean, sd
