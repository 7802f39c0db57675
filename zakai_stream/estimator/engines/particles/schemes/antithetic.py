"""The default scheme: guided carriers at a base level that adapts, corrected by three-legged couplings."""

import numpy as np

from .....kernels.runtime.lanes import WIDTH
from ....grid import GridRule
from ....observations import Observations
from ....time_scales import TimeScales
from ..guidance.proposals import Guided
from .levels import Design, LevelLaw
from .scheme import Allowance, BaseGrid, Scheme, Sizes, even_level, whole_vectors

# Enough for a rough standard error, for a fair one, and for a good one. The first is only for corrections that have too
# little variance, or too small a budget, to be given one vector of particles in each of the second.
_FEWEST_REPLICATES, _FAIR_REPLICATES, _USUAL_REPLICATES = 4, 8, 32
_SMALL_ENSEMBLE = 64  # Particles. Replicates are added only while each keeps this many.
_MULTILEVEL_COPIES = 4
_CARRIERS_LEAST_SHARE = 0.5  # Of the budget, whatever the corrections' least sizes cost.


class Antithetic(Scheme):
    euler = False
    proposal = Guided()
    self_tuning = True
    least_budget = 500_000
    largest_pool = 2**12  # A difference between two levels hardly depends on where it starts.

    def base_grid(self, scales: TimeScales, data: Observations) -> BaseGrid:
        base, top, rule = self.settings.base_level, self.settings.max_level, scales.rule
        if base is not None:
            rule = GridRule(2**base, align_up_to=2**base)
        elif top is not None:
            even = even_level(scales, data)
            aligned = min(max(rule.align_up_to, 2 ** (even + 1)), 2**top)
            level = (rule.steps - 1).bit_length() if len(data.times) <= aligned else even
            rule = GridRule(2 ** min(level, top), align_up_to=aligned)
        return BaseGrid(rule, top)

    def _level_law(self, max_depth: int, decay: float) -> LevelLaw:
        method = self.settings.method
        depths = np.arange(1, 1 if method == "particle" else max_depth + 1)
        return LevelLaw(method, depths, np.full(len(depths), 3), 2.0 ** (-decay * depths), True, decay, WIDTH)

    def corrects_carriers(self, design: Design) -> bool:
        return True

    def _sizes(self, law: LevelLaw, allowance: Allowance) -> Sizes:
        replicates, particles = self._corrections(law, allowance.for_window(allowance.correction_share))
        spent = allowance.windows_open * replicates * law.cost(particles) if replicates else 0.0
        left = max(allowance.particle_steps - spent, _CARRIERS_LEAST_SHARE * allowance.particle_steps)
        return Sizes(*self._carriers(left, allowance), replicates, particles)

    def _corrections(self, law: LevelLaw, allowance: float) -> tuple[int, int]:
        replicates, particles = self.settings.replicates, self.settings.particles
        if not len(law.depths):
            return 0, 0
        if law.method == "multilevel":
            replicates = replicates or _MULTILEVEL_COPIES
            return replicates, particles or self._multilevel_particles(law, replicates, allowance)
        affordable = allowance / law.cost(1)
        planned = replicates or min(max(affordable / _SMALL_ENSEMBLE, _FAIR_REPLICATES), _USUAL_REPLICATES)
        particles = particles or whole_vectors(affordable / planned)
        return replicates or max(_FEWEST_REPLICATES, min(round(affordable / particles), 2**20)), particles
