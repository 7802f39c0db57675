"""Which ensembles a window holds, and their coefficients. This is all that the four methods differ in.

Levels are counted from the base here, as depths. Each replicate is a sum of coefficient times Psi, the difference
between an ensemble's fine and coarse legs.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Floats, Integers
from ..bank.ensembles import relative_cost


@dataclass(frozen=True)
class Design:
    shapes: Integers  # A row of (particles, legs, depth) for each ensemble.
    coefficients: Floats
    replicate: Integers
    replicates: int
    ordered: bool  # The draws were systematic, so neighbouring replicates are alike.


@dataclass(frozen=True)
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
        return np.cumsum(self.probabilities[::-1])[::-1]

    def multilevel_counts(self, particles: int) -> Integers:
        """N_l, given the first."""
        counts = np.ceil(particles * 2.0 ** (-self.count_decay * np.arange(len(self.depths))))
        return np.asarray(np.maximum(counts, min(particles, self.fewest)), dtype=np.int64)

    def cost(self, particles: int) -> float:
        """A replicate's expected particle-steps for each base step."""
        costs = relative_cost(self.legs, self.depths)
        if self.method == "multilevel":
            return float(self.multilevel_counts(particles) @ costs)
        return particles * float((self.tails if self.method == "coupled-sum" else self.probabilities) @ costs)

    def draw(self, replicates: int, particles: int, random: np.random.Generator) -> Design:
        """Algorithm 5 (single-term), Algorithm 6 (coupled-sum) or the multilevel filter, `replicates` times."""
        kinds = len(self.depths)
        counts, coefficients = np.full(kinds, particles), np.ones(kinds)
        present = np.ones((kinds, replicates), dtype=bool)
        randomised = self.method != "multilevel" and kinds > 0
        if randomised:
            uniforms = (
                (np.arange(replicates) + random.random()) / replicates if self.systematic else random.random(replicates)
            )
            drawn = np.minimum(np.searchsorted(np.cumsum(self.probabilities), uniforms, side="right"), kinds - 1)
            single = self.method == "single-term"
            present = (np.equal if single else np.less_equal)(np.arange(kinds)[:, None], drawn)
            coefficients = 1 / (self.probabilities if single else self.tails)
        else:
            counts = self.multilevel_counts(particles)
        kind, replicate = np.nonzero(present)
        shapes = np.column_stack([counts[kind], self.legs[kind], self.depths[kind]]).astype(np.int64)
        return Design(shapes, coefficients[kind], replicate, replicates, ordered=randomised and self.systematic)
