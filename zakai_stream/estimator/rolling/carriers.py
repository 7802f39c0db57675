"""The carriers: independent particle filters at the base level, which run for ever."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ...kernels.records import COUNT, DEPTH, LOG_GROWTH, MOMENTS
from ..bank.ensembles import Group, Output, blocks

FAR_BEHIND = 20.0  # Particles whose log-likelihood is this far below that of their peers have lost the state.


@dataclass
class Carriers:
    number: int  # Of their group in the bank.
    particles: int
    log_masses: Floats  # The log of the mean weight that each holds now.

    @property
    def total(self) -> int:
        return len(self.log_masses) * self.particles

    def preview(self, output: Output) -> tuple[Floats, Floats]:
        """Each carrier's log gain in weight, and its normalised moments (zeros if it has died out)."""
        moments = blocks(output.results)[0]
        masses = np.where(moments[:, 0] > 0, moments[:, 0], 1.0)
        return output.results[:, LOG_GROWTH] + np.log(masses) - self.log_masses, moments / masses[:, None]

    def absorb(self, output: Output) -> tuple[Floats, Floats]:
        """As `preview`, for an output that the bank has kept."""
        found = self.preview(output)
        masses = output.results[:, MOMENTS]
        self.log_masses = np.log(np.where(masses > 0, masses, 1.0))
        return found


def healthy_carriers(moments: Floats, growth: Floats, logs: Floats) -> np.ndarray:
    """Which are alive, and have kept up with the best both in this unit and over the youngest window."""
    alive = moments[:, 0] > 0
    healthy = alive & ~(logs < logs.max() - FAR_BEHIND) & ~(growth < growth.max() - FAR_BEHIND)
    return np.asarray(healthy if healthy.any() else alive)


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
