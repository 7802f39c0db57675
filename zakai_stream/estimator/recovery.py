"""Where the filter goes on from after a long gap, or after losing the state."""

import numpy as np

from ..arrays import Floats
from ..model.compiled import CompiledModel
from .approximation import Approximation, reacquire
from .laws import Cloud, Gaussian, Law
from .outlook import describe
from .pace import STEP_FRACTION, survey
from .points import Points
from .state import State
from .summary import Summary

_GAP_PARTICLES = _GAP_STEPS = 4096
_FEWEST_SURVIVORS = 64


def cross_gap(model: CompiledModel, state: State, points: Points, initial: Gaussian, key: int) -> Law:
    """Run a sample on to the start of this unit, or through as much of the way's end as takes a few thousand steps."""
    cloud = state.law.draw(_GAP_PARTICLES, np.random.default_rng(key))[:-1]
    gap = max(points.start - state.time, 0.0) - state.lag.min(initial=0.0)
    if gap > 0:
        step = min(gap / 64, STEP_FRACTION / max(survey(model, cloud, points).signal_rate, 1e-300))
        cloud = model.propagate(cloud, points.start - min(gap, _GAP_STEPS * step), points.start, step, key)
    return Cloud(cloud) if cloud.shape[1] >= _FEWEST_SURVIVORS else initial


def find_state(
    model: CompiledModel, state: State, points: Points, judge: Approximation | None, initial: Gaussian
) -> Gaussian:
    """From this unit's data, starting where the filter was or else from the initial law."""
    nodes = state.with_lag(state.tuning.natural.nodes(points))
    for start in (state.moments, initial):
        usual = state.usual if state.usual is not None else (judge.end if judge else start).covariance.diagonal()
        if (found := reacquire(model, points, nodes, start, usual.copy())) is not None:
            return found
    return initial


def summary_of(model: CompiledModel, law: Gaussian, sample: Floats, time: float) -> Summary:
    """It is an approximation, so its errors are given as large as its spread."""
    values = [describe(row, ()) for row in model.functions(sample, time)]
    mean, sd = (np.array([value[key] for value in values], dtype=float) for key in ("mean", "sd"))
    mean[: model.states], sd[: model.states] = law.mean, np.sqrt(np.maximum(law.covariance.diagonal(), 0.0))
    return Summary(1.0, mean, sd**2, np.append(1.0, sd**2)[None], mean)
