"""The carriers: independent particle filters at the base level, which run for ever."""

from dataclasses import dataclass

import numpy as np

from ....arrays import Floats, Integers
from ....kernels.model.records import COUNT
from ...distributions import systematic
from .bank.ensembles import Group


@dataclass
class Carriers:
    number: int  # Of their group in the bank.
    particles: int
    log_masses: Floats  # The log of the mean weight that each holds now.

    @property
    def total(self) -> int:
        return len(self.log_masses) * self.particles

    def draws(self, states: int) -> tuple[int, int]:
        """How a job asks them for so many equally weighted states in all."""
        return self.number, -(-states // len(self.log_masses))


def resampled(
    group: Group, particles: int, ancestors: list[int], random: np.random.Generator, *, sparing: bool = False
) -> Floats:
    """So many particles for each carrier, end to end, drawn systematically from itself or from its ancestor.

    Their weights are equal, unless it is `sparing`. Then light ones are drawn too, since they stand for rare events.
    """
    clouds = []
    for ancestor in ancestors or range(len(group.table)):
        rows = group.rows(ancestor)[:, : group.table[ancestor, COUNT]]
        chances = weights = (weights := np.exp(rows[-1] - rows[-1].max())) / weights.sum()
        if sparing:
            chances = 0.5 * (weights + (weights > 0) / np.count_nonzero(weights))
        clouds.append(drawn := rows[:, chosen := systematic(chances, particles, random)])
        drawn[-1] = np.log((ratios := weights[chosen] / chances[chosen]) / ratios.mean()) if sparing else 0.0
    return np.hstack(clouds)


def shapes_of(count: int, particles: int, depth: int) -> Integers:
    return np.tile([particles, 1, depth], (count, 1))
