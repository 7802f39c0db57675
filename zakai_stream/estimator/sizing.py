"""Spend a budget of particle-steps: how many carriers and replicates, of how many particles."""

import math
from dataclasses import dataclass

from ..config import EstimatorSettings
from ..kernels.lanes import WIDTH
from .levels import LevelLaw

MOST_PARTICLES = 2**22  # In all the carriers. Past this, memory and checkpoints cost more than the accuracy is worth.
_PAPER_CARRIER_SHARE = 0.1


@dataclass(frozen=True)
class Sizes:
    carriers: int
    carrier_particles: int
    replicates: int
    particles: int


def _whole_vectors(count: float) -> int:
    return max(1, int(count / WIDTH)) * WIDTH


def _cohort(settings: EstimatorSettings, law: LevelLaw, allowance: float) -> tuple[int, int]:
    """Replicates and particles for `allowance` particle-steps a base step."""
    replicates, particles = settings.replicates, settings.particles
    if not len(law.depths):
        return 0, 0
    if law.method == "multilevel":
        replicates = replicates or (8 if law.paper else 4)
        if particles is None:
            particles = max(WIDTH, int(allowance / replicates / (law.cost(2**20) / 2**20)))
            while particles > WIDTH and replicates * law.cost(particles) > 1.05 * allowance:
                particles = max(WIDTH, int(0.9 * particles))
        return replicates, particles
    affordable = allowance / law.cost(1)
    if law.paper:
        particles = particles or (100 if law.constant_diffusion else 200)
    elif particles is None:
        particles = _whole_vectors(affordable / (replicates or min(max(affordable / 64, 8), 32)))
    return replicates or max(2 if law.paper else 8, min(round(affordable / particles), 2**20)), particles


def split(
    settings: EstimatorSettings,
    law: LevelLaw,
    allowance: float,
    share: float,
    cohorts: float,
    carrier_cost: float,
    carriers: int | None,
) -> Sizes:
    """`allowance` is in particle-steps a base step, of which the `cohorts` together get `share`."""
    aside = law.paper and len(law.depths) > 0  # The paper's estimators leave the carriers out.
    share = 1 - _PAPER_CARRIER_SHARE if aside else share
    replicates, particles = _cohort(settings, law, min(allowance, 4 * MOST_PARTICLES) * share / cohorts)
    spent = cohorts * replicates * law.cost(particles) if replicates else 0.0
    left = _PAPER_CARRIER_SHARE * allowance if aside else max(allowance - spent, 0.5 * allowance)
    total = min(left / carrier_cost, MOST_PARTICLES)
    if aside:
        return Sizes(16, _whole_vectors(min(max(total, 512), 2**16) / 16), replicates, particles)
    alone = law.method == "particle"
    if settings.particles is not None:
        count = settings.replicates if alone or settings.budget is None else None
        count = count or min(max(math.floor(total / settings.particles), 8), 4096)
        return Sizes(carriers or count, settings.particles, replicates, particles)
    count = carriers or (settings.replicates if alone else None) or (32 if total >= 32 * 256 else 16)
    return Sizes(count, _whole_vectors(total / count), replicates, particles)
