"""The algorithms of Ruzayqat and Jasra as published. The carriers only supply the law that a window opens from."""

import math

import numpy as np

from ....grid import GridRule
from ....observations import Observations
from ....time_scales import TimeScales
from ..guidance.proposals import Bootstrap
from .levels import Design, LevelLaw
from .scheme import DEEPEST_LEVEL, Allowance, BaseGrid, Scheme, Sizes, even_level, whole_vectors

_ALPHA = 0.25  # The paper allows anything in (0, 1/2).
_STABLE_STEP = 1.5  # In time constants of the drift. Euler's method blows up at 2.
_CARRIER_SHARE = 0.1  # Of the budget.
_CARRIERS, _CARRIER_PARTICLES = 16, (512, 2**16)  # The second is the fewest and the most in all.
_MULTILEVEL_COPIES = 8  # The paper has one, which gives no standard error.


class Paper(Scheme):
    euler = True
    proposal = Bootstrap()
    self_tuning = False
    least_budget = 16_000_000
    largest_pool = 2**18

    def base_grid(self, scales: TimeScales, data: Observations) -> BaseGrid:
        settings, even = self.settings, even_level(scales, data)
        base, top, alone = settings.base_level, settings.max_level, settings.method == "particle"
        if base is None:
            stable = max(0, math.ceil(math.log2(max(scales.drift_rate * data.length / _STABLE_STEP, 1e-9))))
            base = min((top or even + 2) if alone else min(stable, 16), DEEPEST_LEVEL if top is None else top)
        if top is None:  # Past the model's time scales, and down to the data's resolution.
            top = max(base + 3, even + 2, min(len(data.times) - 1, 1023).bit_length())
        return BaseGrid(GridRule(2**base, align_up_to=-1), top, 0 if alone else max(0, min(even + 1, top) - base))

    def _level_law(self, max_depth: int, decay: float) -> LevelLaw:
        """P(l) of Sections 4.2 and 5.2."""
        method, constant = self.settings.method, self.model.constant_diffusion
        depths = np.arange(0 if method == "particle" else max_depth + 1)
        rate = 1.0 if constant else 0.5 + _ALPHA
        weights = 2.0 ** (-rate * depths) * (depths + 1) * np.log2(depths + 2) ** 2
        return LevelLaw(method, depths, np.where(depths == 0, 1, 2), weights, False, rate, 1)

    def corrects_carriers(self, design: Design) -> bool:
        return not len(design.shapes)

    def _sizes(self, law: LevelLaw, allowance: Allowance) -> Sizes:
        if not len(law.depths):
            return Sizes(*self._carriers(allowance.particle_steps, allowance), 0, 0)
        replicates, particles = self.settings.replicates, self.settings.particles
        for_window = allowance.for_window(1 - _CARRIER_SHARE)
        if law.method == "multilevel":
            replicates = replicates or _MULTILEVEL_COPIES
            particles = particles or self._multilevel_particles(law, replicates, for_window)
        else:
            particles = particles or (100 if self.model.constant_diffusion else 200)  # As in Section 5.2.
            replicates = replicates or max(2, min(round(for_window / law.cost(1) / particles), 2**20))
        fewest, most = _CARRIER_PARTICLES
        total = min(max(_CARRIER_SHARE * allowance.particle_steps / allowance.carrier_cost, fewest), most)
        return Sizes(_CARRIERS, whole_vectors(total / _CARRIERS), replicates, particles)
