"""What becomes of the filter's state in a long gap. A `conjugate` model crosses it exactly, and any other by `gaps`."""

import numpy as np

from ....arrays import Floats
from ....model.compiled import CompiledModel
from ...distributions import Law
from ...observations import Observations, no_readings
from . import gaps
from .anchors.kalman import filter_exactly
from .bank.ensembles import Bank
from .carriers import resampled
from .schemes.scheme import whole_vectors
from .state import State

_PARTICLES = 2**15


def cross_gap(
    model: CompiledModel, law: Law, time: float, data: Observations, random: np.random.Generator
) -> Law | None:
    if model.model.conjugate:
        model = model.holding(data.earlier_inputs)
        return filter_exactly(model, law, no_readings(model, time, data.start - time))
    crossing = gaps.cross_gap(model, law.draw(_PARTICLES, random), 1, time, data, random)
    return crossing and crossing.cloud


def skip_to(
    model: CompiledModel, state: State, bank: Bank, data: Observations, otherwise: Law, random: np.random.Generator
) -> tuple[Law, tuple[int, Floats] | None]:
    """Take the state's memory to the unit's start. Return the law there; and any carriers, as a count and particles.

    Those cross the gap themselves, and so stay independent, and keep their rare events.
    """
    memory, sparing, crossing = state.memory, model.model.has_events, None
    if (anchor := state.anchor) is not None:
        state.renew(bank, random)
        memory.add_doubt(anchor.error(lasting=True) ** 2 * state.moments.covariance)
    count, before = len(state.carriers.log_masses) if state.carriers else 1, state.moments.covariance
    each = whole_vectors(_PARTICLES / count)
    if model.model.conjugate:
        if state.carriers:  # Their noise will no longer be seen in their spread.
            memory.add_doubt(memory.span / state.carriers.total * before)
        law = cross_gap(model, state.moments, state.law_time, data, random) or otherwise
    else:
        particles = (
            resampled(bank.export()[state.carriers.number], each, state.ancestors, random, sparing=sparing)
            if state.carriers
            else state.law.draw(each, random)
        )
        crossing = gaps.cross_gap(model, particles, count, state.law_time, data, random)
        law = crossing.cloud if crossing else otherwise
    state.memory = memory.across_gap(before.diagonal(), law.covariance)
    if crossing is None:
        return law, None
    state.memory.add_doubt(crossing.doubt)
    return law, (count, resampled(crossing.group, each, [], random, sparing=sparing)) if count > 1 else None
