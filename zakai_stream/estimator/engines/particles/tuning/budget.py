"""The default budget, and any budget's split between the carriers and the corrections."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from .....model.definition import Model

TARGETS = (0.025**2, 0.01**2)  # The variances aimed at: of gamma(1), relative; of a mean, in posterior sd.
_USUAL_PARTICLES = 2**15  # In all the carriers, until a need for more is shown.
# Particles that are kept in order have a tenth of the variance or less, so a default budget starts from fewer. A
# cautious model gains less, and its rare events need numbers.
_THRIFT_IN_ORDER, _CAUTIOUS_THRIFT = 4, 2
_MISFIT_PARTICLES = 2**12  # What a lasting misfit brings them down to.
# A default budget may ask this of the machine, so that it keeps up with the feed. One core of a slow server, a 2 GHz
# Skylake, does two or three times as much on a large model.
_OPERATIONS_A_SECOND = 5e9
_MOST_STEPS = 6.4e7  # However long the unit, so that a replay ends.
_DOUBT_REVIEWS = 3  # After a misfit, its wake still swells the errors.
_TOO_NOISY, _TOO_PRECISE = 1.5, 0.25  # Variances, over their targets. Between the two the budget stays.
_LARGEST_CUT, _LARGEST_RISE = 0.5, 4.0  # At one review.
_SHARES = (0.04, 0.5)  # The least and the most of the budget that goes to the corrections.


def ceiling(length: float, price: int) -> float:
    """On a default budget, for a unit of so many seconds and steps of so many operations."""
    return min(_OPERATIONS_A_SECOND * length / price, _MOST_STEPS)


def thrift(model: Model) -> int:
    """By how much the least sizes of a default budget are divided."""
    return 1 if model.ordered_by is None else _CAUTIOUS_THRIFT if model.cautious else _THRIFT_IN_ORDER


class Errors(NamedTuple):
    """The carriers' and the corrections' parts of the two variances that have `TARGETS`."""

    carriers_mass: float
    carriers_mean: float
    corrections_mass: float
    corrections_mean: float

    @property
    def totals(self) -> tuple[float, float]:
        return self.carriers_mass + self.corrections_mass, self.carriers_mean + self.corrections_mean

    @property
    def excess(self) -> float:
        """The worse of the two, over its target."""
        mass, mean = self.totals
        return max(mass / TARGETS[0], mean / TARGETS[1])


@dataclass
class Budget:
    particles: float = _USUAL_PARTICLES  # That the carriers should have.
    fewest_particles: float = _USUAL_PARTICLES
    correction_share: float = 0.15
    doubt: int = 0  # Reviews without a misfit that must pass before the size may change again.

    @classmethod
    def start(cls, model: Model) -> "Budget":
        return cls(usual := _USUAL_PARTICLES / thrift(model), usual)

    def wanted(self, steps: float) -> float:
        """Particle-steps for a unit of so many base steps."""
        return self.particles * steps / (1 - self.correction_share)

    def expect(self, weight_variance: float, units: int, margin: float) -> None:
        """Start from a trial's variance of gamma(1), for one particle and one of a window's `units`."""
        self.particles = margin * max(_USUAL_PARTICLES, weight_variance * units / TARGETS[0])

    def note_misfit(self, budget: float, steps: float) -> None:
        """Particles do not cure data that the model cannot explain. If it goes on, give back what was bought."""
        if self.doubt:
            self.particles = max(_MISFIT_PARTICLES, _LARGEST_CUT * self._afforded(budget, steps))
        self.doubt = _DOUBT_REVIEWS

    def _afforded(self, budget: float, steps: float) -> float:
        return budget * (1 - self.correction_share) / steps

    def review_size(self, errors: Errors, budget: float, steps: float) -> None:
        """`errors` are what this budget gave, on data that fits."""
        self.doubt, over = max(self.doubt - 1, 0), errors.excess
        if not self.doubt and (over > _TOO_NOISY or over < _TOO_PRECISE):
            wanted = self._afforded(budget, steps) * min(max(over, _LARGEST_CUT), _LARGEST_RISE)
            self.particles = max(self.fewest_particles, wanted)

    def review_split(self, errors: Errors, starved: bool) -> None:
        """Neyman's allocation, approached by halves. Carriers that are `starved` get all they can at once."""
        share = self.correction_share
        carriers = math.sqrt((errors.carriers_mass + errors.carriers_mean) * (1 - share))
        corrections = math.sqrt((errors.corrections_mass + errors.corrections_mean) * share)
        if starved:
            self.correction_share = _SHARES[0]
        elif carriers > 0:
            best = min(max(corrections / (carriers + corrections), _SHARES[0]), _SHARES[1])
            self.correction_share = math.sqrt(share * best)
