"""The carriers: independent particle filters at the base level, which run for ever."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..kernels.records import COUNT, DEPTH, LOG_GROWTH
from .bank import Group, Outcome
from .summary import blocks


@dataclass
class Carriers:
    number: int  # Of their group in the bank.
    particles: int
    log_masses: Floats  # The log of the mean weight that each holds now.

    def absorb(self, outcome: Outcome) -> tuple[Floats, Floats]:
        """Each carrier's log gain in weight over the unit, and its normalised moments (zeros if it has died out)."""
        moments = blocks(outcome.results)[0]
        alive = moments[:, 0] > 0
        masses = np.where(alive, moments[:, 0], 1.0)
        log_masses = np.log(masses)
        growth = outcome.results[:, LOG_GROWTH] + log_masses - self.log_masses
        self.log_masses = log_masses
        return growth, moments / masses[:, None]


def redraw(group: Group, number: int, particles: int, donors: list[int], random: np.random.Generator) -> Group:
    """New carriers of `particles` equal weights, each resampled systematically from the old one that `donors` names."""
    clouds = []
    for donor in donors:
        rows = group.rows(donor)[:, : group.table[donor, COUNT]]
        cumulative = np.cumsum(np.exp(rows[-1] - rows[-1].max()))
        marks = (np.arange(particles) + random.random()) * (cumulative[-1] * (1 - 1e-15) / particles)
        clouds.append(rows[:, np.searchsorted(cumulative, marks, side="right")])
    drawn = np.hstack(clouds)
    drawn[-1] = 0.0
    return Group.start(number, np.tile([particles, 1, group.table[0, DEPTH]], (len(donors), 1)), drawn)
