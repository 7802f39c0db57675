"""Circular means and spreads, from the moments of each angle's sine and cosine."""

import cmath
import math

import numpy as np

from ..arrays import Floats

NARROW = 1e-3  # Radians. Under this sd the ordinary moments are the same, and keep more digits.


def spread_of(length: float) -> float:
    """In radians, from the length of the mean direction."""
    return math.sqrt(-2 * math.log(min(max(length, 1e-300), 1.0)))


def circular_moments(direction: complex, period: float) -> tuple[float, float]:
    """The mean, in [0, period), and the sd, from the mean of the angles as points on the unit circle."""
    return cmath.phase(direction) * period / math.tau % period, spread_of(abs(direction)) * period / math.tau


def about_mean(angles: Floats, period: float) -> tuple[Floats, float, float]:
    """A sample on the turn about its circular mean, which is in [0, period); and that mean and the circular sd."""
    mean, sd = circular_moments(np.exp(angles * (1j * math.tau / period)).mean(), period)
    return mean + (angles - mean + period / 2) % period - period / 2, mean, sd
