"""Keep an anchor (see `anchors`) beside the carriers, for as long as the filter's memory calls for one."""

import numpy as np

from ....arrays import Floats
from ....model.compiled import CompiledModel
from ...forgetting import TOLERATED, raised
from ...observations import Observations
from ...randomness import Randomness
from .anchors.bank import KalmanBank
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


def _end(state: State) -> None:
    if state.anchor is not None and state.renewing:
        state.memory.add_doubt(state.anchor.error() ** 2 * state.moments.covariance)
    state.anchor, state.renewing = None, False


def advance_anchor(model: CompiledModel, state: State, data: Observations, nodes: Floats, random: Randomness) -> None:
    """A bank is right only while its components are slow beside the posterior, which one reading can change."""
    anchor, memory = state.anchor, state.memory
    if anchor is None:
        return
    unfit = isinstance(anchor, KalmanBank) and _chosen(model, state, data, random) is None
    if unfit or not anchor.advance(model, data, nodes, random):
        _end(state)
    elif (error := anchor.error()) > TOLERATED:  # Resampling will hide it.
        covariance = anchor.moments().covariance
        memory.anchor_doubt = raised(memory.anchor_doubt, np.full(model.states, error), covariance)


def review_anchor(model: CompiledModel, state: State, data: Observations, noise: float, random: Randomness) -> None:
    """Begin or end one. `noise` is the variance of the carriers' mean, over the posterior's."""
    memory = state.memory
    if state.anchor is not None and memory.span < LONG_MEMORY / 2:
        _end(state)
    elif state.anchor is None and memory.span > LONG_MEMORY and _may_have_one(model, state):
        state.anchor = KalmanAnchor(state.moments) if model.model.conjugate else _chosen(model, state, data, random)
        error = memory.error()
        memory.anchor_doubt = np.nan_to_num(noise * state.moments.covariance + (0.0 if error is None else error))
