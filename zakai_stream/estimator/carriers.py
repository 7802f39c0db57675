"""The carriers: independent particle filters at the base level, which run for ever."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..kernels.records import COUNT, DEPTH, LOG_GROWTH, MOMENTS
from .bank import Group, Outcome
from .summary import blocks

ASTRAY = 20.0  # Particles whose log-likelihood is this far below that of their peers have lost the state.


@dataclass
class Carriers:
    number: int  # Of their group in the bank.
    particles: int
    log_masses: Floats  # The log of the mean weight that each holds now.

    def preview(self, outcome: Outcome) -> tuple[Floats, Floats]:
        """Each carrier's log gain in weight, and its normalised moments (zeros if it has died out)."""
        moments = blocks(outcome.results)[0]
        masses = np.where(moments[:, 0] > 0, moments[:, 0], 1.0)
        return outcome.results[:, LOG_GROWTH] + np.log(masses) - self.log_masses, moments / masses[:, None]

    def absorb(self, outcome: Outcome) -> tuple[Floats, Floats]:
        """As `preview`, for an outcome that the bank has kept."""
        found = self.preview(outcome)
        masses = outcome.results[:, MOMENTS]
        self.log_masses = np.log(np.where(masses > 0, masses, 1.0))
        return found


def sound_carriers(moments: Floats, growth: Floats, logs: Floats) -> np.ndarray:
    """Which are alive, and have kept up with the best both in this unit and over the youngest window."""
    alive = moments[:, 0] > 0
    sound = alive & ~(logs < logs.max() - ASTRAY) & ~(growth < growth.max() - ASTRAY)
    return np.asarray(sound if sound.any() else alive)


def redraw(group: Group, number: int, particles: int, donors: list[int], random: np.random.Generator) -> Group:
    """New carriers of `particles` equal weights, each resampled systematically from itself or from its donor."""
    clouds, donors = [], donors or list(range(len(group.table)))
    for donor in donors:
        rows = group.rows(donor)[:, : group.table[donor, COUNT]]
        cumulative = np.cumsum(np.exp(rows[-1] - rows[-1].max()))
        marks = (np.arange(particles) + random.random()) * (cumulative[-1] * (1 - 1e-15) / particles)
        clouds.append(rows[:, np.searchsorted(cumulative, marks, side="right")])
    drawn = np.hstack(clouds)
    drawn[-1] = 0.0
    return Group.start(number, np.tile([particles, 1, group.table[0, DEPTH]], (len(donors), 1)), drawn)
