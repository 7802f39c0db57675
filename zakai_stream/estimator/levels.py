"""Which ensembles a window holds, and their coefficients. This is all that the four methods differ in.

Levels are counted from the base here, as depths. A window's estimate is the carriers' mean (unless the scheme is
`paper`) plus the mean over replicates of the sum of coefficient times Psi.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Integers
from .bank import relative_cost

PAPER_ALPHA = 0.25  # The paper allows anything in (0, 1/2).


@dataclass(frozen=True)
class Design:
    shapes: Integers  # A row of (particles, legs, depth) for each ensemble.
    coefficients: Floats
    replicate: Integers
    replicates: int
    ordered: bool  # The draws were systematic, so neighbouring replicates are alike.


@dataclass(frozen=True)
class LevelLaw:
    method: str
    paper: bool
    max_depth: int
    constant_diffusion: bool
    decay: float = 1.5  # Under `antithetic`, P(depth) is proportional to 2^(-decay depth).

    @property
    def depths(self) -> Integers:
        if self.method == "particle":
            return np.arange(0)
        return np.arange(0 if self.paper else 1, self.max_depth + 1)

    @property
    def legs(self) -> Integers:
        return np.where(self.depths == 0, 1, 2 if self.paper else 3)

    def probabilities(self) -> Floats:
        """P(l) of the paper's Sections 4.2 and 5.2, or the geometric law."""
        depths = self.depths
        if self.paper:
            rate = 1.0 if self.constant_diffusion else 0.5 + PAPER_ALPHA
            weights = 2.0 ** (-rate * depths) * (depths + 1) * np.log2(depths + 2) ** 2
        else:
            weights = 2.0 ** (-self.decay * depths)
        return np.asarray(weights / weights.sum())

    def tails(self) -> Floats:
        """Q(l): the probability of drawing l or more."""
        return np.cumsum(self.probabilities()[::-1])[::-1]

    def multilevel_counts(self, particles: int) -> Integers:
        """N_l, given the first."""
        rate = (1.0 if self.constant_diffusion else 0.75) if self.paper else self.decay
        counts = np.ceil(particles * 2.0 ** (-rate * np.arange(len(self.depths))))
        return np.asarray(np.maximum(counts, min(particles, 1 if self.paper else 16)), dtype=np.int64)

    def cost(self, particles: int) -> float:
        """A replicate's expected particle-steps for each base step."""
        costs = relative_cost(self.legs, self.depths)
        if self.method == "multilevel":
            return float(self.multilevel_counts(particles) @ costs)
        return particles * float((self.tails() if self.method == "coupled-sum" else self.probabilities()) @ costs)

    def draw(self, replicates: int, particles: int, random: np.random.Generator) -> Design:
        """Algorithm 5 (single-term), Algorithm 6 (coupled-sum) or the multilevel filter, `replicates` times."""
        kinds = len(self.depths)
        counts, coefficients = np.full(kinds, particles), np.ones(kinds)
        present = np.ones((kinds, replicates), dtype=bool)
        randomised = self.method != "multilevel" and kinds > 0
        if randomised:
            uniforms = (
                random.random(replicates) if self.paper else (np.arange(replicates) + random.random()) / replicates
            )
            drawn = np.minimum(np.searchsorted(np.cumsum(self.probabilities()), uniforms, side="right"), kinds - 1)
            single = self.method == "single-term"
            present = (np.equal if single else np.less_equal)(np.arange(kinds)[:, None], drawn)
            coefficients = 1 / (self.probabilities() if single else self.tails())
        else:
            counts = self.multilevel_counts(particles)
        kind, replicate = np.nonzero(present)
        shapes = np.column_stack([counts[kind], self.legs[kind], self.depths[kind]]).astype(np.int64)
        return Design(shapes, coefficients[kind], replicate, replicates, ordered=randomised and not self.paper)
