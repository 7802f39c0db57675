"""What a scheme decides, and the parts of sizing that the two share."""

import functools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from .....config import EstimatorSettings
from .....kernels.runtime.lanes import WIDTH
from .....model.definition import Model
from ....grid import GridRule
from ....observations import Observations
from ....time_scales import TimeScales
from ..guidance.proposals import Proposal
from .levels import Design, LevelLaw

MOST_PARTICLES = 2**22  # In all the carriers. Past this, memory and checkpoints cost more than the accuracy is worth.
DEEPEST_LEVEL = 20
_FEWEST_CARRIERS, _MOST_CARRIERS = 8, 4096  # Of a size that the user has fixed.
# There are 32 carriers if each can then have enough particles: this many for up to three components, and beyond that
# in proportion to their square. A small filter is biased, and far more so in many dimensions.
_ROOMY_CARRIER = 256
_FEW_ROWS = 3  # With more components, rows whose length is a round number would evict each other from the cache.


class Sizes(NamedTuple):
    carriers: int
    carrier_particles: int
    replicates: int  # In each window.
    particles: int  # In each ensemble of a replicate.


class Allowance(NamedTuple):
    """What there is to spend on each base step."""

    particle_steps: float
    correction_share: float
    windows_open: float
    carrier_cost: float  # Of one carrier particle.
    carriers: int | None  # How many there are already.

    def for_window(self, share: float) -> float:
        return min(self.particle_steps, 4 * MOST_PARTICLES) * share / self.windows_open


@dataclass(frozen=True)
class BaseGrid:
    rule: GridRule
    max_level: int | None  # None: it follows the budget.
    carrier_depth: int = 0  # The carriers halve each base step this many times.


def whole_vectors(count: float) -> int:
    return max(1, int(count / WIDTH)) * WIDTH


def even_level(scales: TimeScales, data: Observations) -> int:
    """The level whose even steps are as fine as the model and this unit's data need."""
    return (scales.rule.even_steps(data) - 1).bit_length()


class Scheme(ABC):
    euler: ClassVar[bool]  # Euler's steps, with the paper's coupling; or Heun's and Milstein's, with three legs.
    proposal: ClassVar[Proposal]
    self_tuning: ClassVar[bool]  # The grid, the budget and the level law follow what is measured.
    least_budget: ClassVar[float]  # Of a default one.
    largest_pool: ClassVar[int]  # Of distinct states for a window to start from.

    def __init__(self, settings: EstimatorSettings, model: Model) -> None:
        self.settings, self.model = settings, model
        self.level_law = functools.lru_cache(maxsize=1)(self._level_law)
        self.sizes = functools.lru_cache(maxsize=1)(self._sizes)

    @abstractmethod
    def base_grid(self, scales: TimeScales, data: Observations) -> BaseGrid:
        """From the first unit."""

    @abstractmethod
    def _level_law(self, max_depth: int, decay: float) -> LevelLaw:
        """`decay` is the exponent that the measured level variances call for."""

    @abstractmethod
    def _sizes(self, law: LevelLaw, allowance: Allowance) -> Sizes: ...

    @abstractmethod
    def corrects_carriers(self, design: Design) -> bool:
        """Whether a window's estimate is the carriers' plus its replicates', or else its replicates' alone."""

    def _multilevel_particles(self, law: LevelLaw, replicates: int, allowance: float) -> int:
        particles = max(WIDTH, int(allowance / replicates / (law.cost(2**20) / 2**20)))
        while particles > WIDTH and replicates * law.cost(particles) > 1.05 * allowance:  # N_l is rounded up.
            particles = max(WIDTH, int(0.9 * particles))
        return particles

    def _carriers(self, particle_steps: float, allowance: Allowance) -> tuple[int, int]:
        """How many carriers, of how many particles."""
        settings, total = self.settings, min(particle_steps / allowance.carrier_cost, MOST_PARTICLES)
        alone = settings.method == "particle"  # Then `replicates` can only mean the carriers.
        if settings.particles is not None:
            count = settings.replicates if alone or settings.budget is None else None
            count = count or min(max(math.floor(total / settings.particles), _FEWEST_CARRIERS), _MOST_CARRIERS)
            return allowance.carriers or count, settings.particles
        count = allowance.carriers or (settings.replicates if alone else None)
        states = max(len(self.model.state), 1)
        roomy = total / (_ROOMY_CARRIER * max(states / 3, 1) ** 2)
        count = count or (32 if roomy >= 32 else min(max(int(roomy), min(64 // states, 8), 4), 16))
        particles = whole_vectors(total / count)
        return count, particles - WIDTH * (states > _FEW_ROWS and particles % (8 * WIDTH) == 0)
