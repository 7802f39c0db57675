"""Which ensembles a window holds, and their coefficients. This is all that the four methods differ in.

Levels are counted from the base here, as depths. Each replicate is a sum of coefficient times Psi, the difference
between an ensemble's fine and coarse legs.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .....arrays import Floats, Integers
from .....kernels.particles.groups import draw_levels
from .....kernels.runtime.cache import native
from ..bank.ensembles import Group


class Design(NamedTuple):
    shapes: Integers  # A row of (particles, legs, depth) for each ensemble.
    coefficients: Floats
    replicate: Integers
    replicates: int
    ordered: bool  # The draws were systematic, so neighbouring replicates are alike.

    @property
    def particles(self) -> int:
        return sum(self.shapes[:, 0].tolist())


@dataclass(frozen=True, eq=False)
class LevelLaw:
    """The arrays are by depth. They are empty for the method `particle`, which corrects nothing."""

    method: str
    depths: Integers
    legs: Integers
    weights: Floats  # P(l), up to a factor.
    systematic: bool  # Or else levels are drawn independently.
    count_decay: float  # For `multilevel`: N_l halves this many times with each level,
    fewest: int  # down to this.

    @property
    def max_depth(self) -> int:
        return int(self.depths.max(initial=0))

    @cached_property
    def probabilities(self) -> Floats:
        return np.asarray(self.weights / self.weights.sum())

    @cached_property
    def tails(self) -> Floats:
        """Q(l): the probability of drawing l or more."""
        return np.cumsum(self.probabilities[::-1])[::-1].copy()

    @cached_property
    def _kinds(self) -> Integers:
        """A row of `Design.shapes` for each level, with the particles left to fill in."""
        return np.column_stack([0 * self.depths, self.legs, self.depths])

    def multilevel_counts(self, particles: int) -> Integers:
        """N_l, given the first."""
        counts = np.ceil(particles * 2.0 ** (-self.count_decay * np.arange(len(self.depths))))
        return np.asarray(np.maximum(counts, min(particles, self.fewest)), dtype=np.int64)

    @cached_property
    def _costs(self) -> Floats:
        """Particle-steps for one particle and one base step, all legs counted."""
        return Group(np.column_stack([np.ones_like(self.legs), self.legs, self.depths]), 0).costs

    @cached_property
    def _coefficients(self) -> Floats:
        """One over the chance that a replicate has each level."""
        return 1 / (self.tails if self.method == "coupled-sum" else self.probabilities)

    @cached_property
    def _drawn_cost(self) -> float:
        return float(np.sum(self._costs / self._coefficients))

    def cost(self, particles: int) -> float:
        """A replicate's expected particle-steps for each base step."""
        if self.method == "multilevel":
            return float(self.multilevel_counts(particles) @ self._costs)
        return particles * self._drawn_cost

    def draw(self, replicates: int, particles: int, key: int) -> Design:
        """Algorithm 5 (single-term), Algorithm 6 (coupled-sum) or the multilevel filter, `replicates` times."""
        kinds, chances, coefficients, ordered = (
            self._kinds.copy(),
            self.probabilities,
            self._coefficients,
            self.systematic,
        )
        if replicates and self.method != "multilevel":
            kinds[:, 0] = particles
        else:  # No level has any chance, so every draw runs on to the last.
            kinds[:, 0], chances, coefficients = self.multilevel_counts(particles), 0 * chances, np.ones(len(kinds))
            ordered = False
        drawn = native(draw_levels)(
            kinds, chances, coefficients, key, ordered, replicates, self.method != "single-term"
        )
        return Design(*drawn, replicates, ordered)
