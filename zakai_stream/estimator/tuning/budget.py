"""The default budget, and any budget's split between the carriers and the corrections."""

import math
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats

TARGETS = np.array([0.025, 0.01]) ** 2  # The variances aimed at: of gamma(1), relative; of a mean, in posterior sd.
_USUAL_PARTICLES = 2**15  # In all the carriers, until a need for more is shown.
_STEPS_A_SECOND = 2e8  # What a default budget may ask of the machine, so that it keeps up with the feed.
_TOO_NOISY, _TOO_PRECISE = 1.5, 0.25  # Variances, over their targets. Between the two the budget stays.
_LARGEST_CUT, _LARGEST_RISE = 0.5, 4.0  # At one review.
_SHARES = (0.04, 0.5)  # The least and the most of the budget that goes to the corrections.


def most_steps(length: float) -> float:
    """The ceiling on a default budget."""
    return min(max(_STEPS_A_SECOND * length, 4e6), 6.4e7)


@dataclass
class Budget:
    particles: float = _USUAL_PARTICLES  # That the carriers should have.
    fewest_particles: float = _USUAL_PARTICLES
    correction_share: float = 0.15

    def wanted(self, steps: float) -> float:
        """Particle-steps for a unit of so many base steps."""
        return self.particles * steps / (1 - self.correction_share)

    def expect(self, weight_variance: float, units: int, margin: float) -> None:
        """Start from a trial's variance of gamma(1), for one particle and one of a window's `units`."""
        self.particles = margin * max(_USUAL_PARTICLES, weight_variance * units / TARGETS[0])

    def review_size(self, errors: Floats, budget: float, steps: float) -> None:
        """`errors` has the variances of `TARGETS` that this budget gave: the carriers', then the corrections'."""
        excess = float(np.max(errors.sum(axis=0) / TARGETS))
        if excess > _TOO_NOISY or excess < _TOO_PRECISE:
            wanted = budget * (1 - self.correction_share) / steps * min(max(excess, _LARGEST_CUT), _LARGEST_RISE)
            self.particles = max(self.fewest_particles, wanted)

    def review_split(self, errors: Floats) -> None:
        """Neyman's allocation, approached by halves."""
        share = self.correction_share
        carriers, corrections = np.sqrt(errors.sum(axis=1) * [1 - share, share])
        if carriers > 0:
            best = min(max(corrections / (carriers + corrections), _SHARES[0]), _SHARES[1])
            self.correction_share = math.sqrt(share * best)
