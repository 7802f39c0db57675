"""Where the particles go on from after a long gap."""

import numpy as np

from ....model.compiled import CompiledModel
from ...distributions import Cloud, Law
from ...grid import STEP_FRACTION
from ...observations import Observations
from ...time_scales import time_scales

_PARTICLES = _MOST_STEPS = 4096
_FEWEST_STEPS = 64
_FEWEST_SURVIVORS = 64  # With fewer left in the model's domain, the initial law is the better guess.


def cross_gap(model: CompiledModel, law: Law, time: float, data: Observations, key: int) -> Cloud | None:
    """Run a sample on to the start of this unit, or through as much of the way's end as takes a few thousand steps."""
    cloud = law.draw(_PARTICLES, np.random.default_rng(key % 2**64))[:-1]
    gap, model = data.start - time, model.holding(data.earlier_inputs)
    if gap > 0:
        step = min(gap / _FEWEST_STEPS, STEP_FRACTION / max(time_scales(model, cloud, data).signal_rate, 1e-300))
        cloud = model.propagate(cloud, data.start - min(gap, _MOST_STEPS * step), data.start, step, key)
    return Cloud(cloud) if cloud.shape[1] >= _FEWEST_SURVIVORS else None
