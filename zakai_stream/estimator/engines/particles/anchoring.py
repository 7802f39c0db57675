"""Keep an anchor (see `anchors`) beside the carriers, for as long as the filter's memory calls for one."""

import numpy as np

from ....arrays import Floats
from ....model.compiled import CompiledModel
from ...observations import Observations
from ...randomness import Randomness
from .anchors.choice import LONG_MEMORY, Anchor, choose_anchor
from .anchors.kalman import KalmanAnchor
from .schemes import SCHEMES
from .state import State


def _may_have_one(model: CompiledModel, state: State) -> bool:
    """The paper's scheme, and a window that never closes, are left as the paper has them."""
    definition, tuning = model.model, state.tuning
    smooth = not (definition.has_events or definition.accumulators or definition.periods or definition.rough)
    return smooth and tuning.window > 0 and SCHEMES[tuning.settings.scheme].self_tuning


def _chosen(model: CompiledModel, state: State, data: Observations, random: Randomness) -> Anchor | None:
    nodes = state.tuning.grid.natural.nodes(data)
    return choose_anchor(model, state.law, state.moments, data, nodes, random(), state.anchor)


def start_anchor(model: CompiledModel, state: State, data: Observations, random: Randomness) -> None:
    """From the state's law. The units to come will be like `data`."""
    state.anchor, state.renewing, state.memory.anchor_doubt = None, False, state.memory.error()
    if _may_have_one(model, state):
        state.anchor = _chosen(model, state, data, random)


def advance_anchor(model: CompiledModel, state: State, data: Observations, nodes: Floats, random: Randomness) -> None:
    if state.anchor is not None and not state.anchor.advance(model, data, nodes, random):
        state.anchor, state.renewing = None, False


def review_anchor(model: CompiledModel, state: State, data: Observations, noise: float, random: Randomness) -> None:
    """Begin or end one. `noise` is the variance of the carriers' mean, over the posterior's."""
    memory, running, covariance = state.memory, state.anchor, state.moments.covariance
    if memory.span < (LONG_MEMORY / 2 if running else LONG_MEMORY) or not _may_have_one(model, state):
        state.anchor = None
    elif model.model.conjugate:
        state.anchor = running or KalmanAnchor(state.moments)
    else:
        state.anchor = _chosen(model, state, data, random)
    if running is None and state.anchor is not None:
        error = memory.error()
        memory.anchor_doubt = np.nan_to_num(noise * covariance + (0.0 if error is None else error))
    if running is not None and state.anchor is None and state.renewing:
        memory.add_doubt(running.error() ** 2 * covariance)
    state.renewing = state.renewing and state.anchor is not None
