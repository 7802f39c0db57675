"""Where the particles go on from after a long gap."""

import numpy as np

from ...model.compiled import CompiledModel
from ..grid import STEP_FRACTION
from ..laws import Cloud, Gaussian, Law
from ..observations import Observations
from ..time_scales import time_scales
from .state import State

_PARTICLES = _MOST_STEPS = 4096
_FEWEST_STEPS = 64
_FEWEST_SURVIVORS = 64  # With fewer left in the model's domain, the initial law is the better guess.


def cross_gap(model: CompiledModel, state: State, data: Observations, initial: Gaussian, key: int) -> Law:
    """Run a sample on to the start of this unit, or through as much of the way's end as takes a few thousand steps."""
    cloud = state.law.draw(_PARTICLES, np.random.default_rng(key % 2**64))[:-1]
    gap = max(data.start - state.time, 0.0) - state.lag.min(initial=0.0)
    if gap > 0:
        step = min(gap / _FEWEST_STEPS, STEP_FRACTION / max(time_scales(model, cloud, data).signal_rate, 1e-300))
        cloud = model.propagate(cloud, data.start - min(gap, _MOST_STEPS * step), data.start, step, key)
    return Cloud(cloud) if cloud.shape[1] >= _FEWEST_SURVIVORS else initial
