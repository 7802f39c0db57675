"""The carriers: independent particle filters at the base level, which run for ever."""

from dataclasses import dataclass

import numpy as np

from ....arrays import Floats
from ....kernels.model.records import COUNT, DEPTH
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


def redraw(group: Group, number: int, particles: int, ancestors: list[int], random: np.random.Generator) -> Group:
    """New carriers of `particles` equal weights, each resampled systematically from itself or from its ancestor."""
    clouds, ancestors = [], ancestors or list(range(len(group.table)))
    for ancestor in ancestors:
        rows = group.rows(ancestor)[:, : group.table[ancestor, COUNT]]
        cumulative = np.cumsum(np.exp(rows[-1] - rows[-1].max()))
        marks = (np.arange(particles) + random.random()) * (cumulative[-1] * (1 - 1e-15) / particles)
        clouds.append(rows[:, np.searchsorted(cumulative, marks, side="right")])
    drawn = np.hstack(clouds)
    drawn[-1] = 0.0
    return Group.start(number, np.tile([particles, 1, group.table[0, DEPTH]], (len(ancestors), 1)), drawn)
