"""The numbers that a model's compiled code reads. They change with the parameters, and the code does not.

In order: the parameters, sorted by name; each channel's reference value; the inputs at an instant; and the tables
that `kernels.model.records.Code` points to.
"""

import math

import numpy as np

from ..arrays import Floats
from ..errors import ConfigError
from ..kernels.model.records import EVENT, KEYS, KNOWN_NOISE
from .boundaries import mirrors
from .definition import Channel, Model, Regime
from .expressions import names
from .shape import Shape


def table_places(shape: Shape) -> tuple[int, int, int, int]:
    """Where the periods, the events, the accumulators and the mirrors start."""
    periods = shape.keys_at + KEYS * len(shape.observe)
    events = periods + len(shape.drift)
    accumulators = events + max(shape.regimes, 1) * len(shape.kicked) * EVENT
    return periods, events, accumulators, accumulators + len(shape.accumulators) * (1 + len(shape.observe))


def _regimes(model: Model) -> list[Regime | None]:
    return [*model.regimes.values()] or [None]


def _keys(model: Model, channel: Channel) -> list[float]:
    law = KNOWN_NOISE if model.has_known_noise(channel) else channel.law.number
    driven = bool(channel.uses & set(model.inputs))
    return [law, model.shape_value(channel), model.value(channel.wrap), not model.is_summed(channel), driven]


def _events(model: Model, regime: Regime | None) -> list[list[float]]:
    """What can happen in a regime: each component's jump, then a switch to each regime."""
    parts = enumerate(model.state.values())
    jumps = [[*(model.value(item, regime) for item in part.jumps), index] for index, part in parts if part.jumps]
    rates = [model.value(regime.to.get(name, 0.0), regime) if regime else 0.0 for name in model.regimes]
    return jumps + [[rate, 0.0, 0.0, index] for index, rate in enumerate(rates, len(model.state))]


def constants_of(model: Model) -> Floats:
    """With nothing taken from any channel, and the inputs at their initial values."""
    channels = model.observe.values()
    values = [model.parameters[name] for name in sorted(model.parameters)] + [0.0] * len(channels)
    values += [item.initial for item in model.inputs.values()]
    values += [value for channel in channels for value in _keys(model, channel)]
    values += [model.periods.get(name, 0.0) for name in model.state] + [0.0] * len(model.regimes)
    for regime in _regimes(model):
        values += [value for event in _events(model, regime) for value in event]
    for name in model.accumulators:
        uses = (name in channel.uses for channel in channels)
        values += [model.components.index(name), *uses]
    for component, wall, noise in mirrors(model):
        values += [component, model.value(wall), noise]
    return np.array(values, dtype=float)


def event_rate(model: Model) -> float:
    """In the regime where it is highest."""
    return max(sum(event[0] for event in _events(model, regime)) for regime in _regimes(model))


def walls_of(model: Model) -> Floats:
    """The lowest and the highest value of each component, as two rows."""
    walls = [list(map(model.value, part.range)) for part in model.state.values()]
    return np.array(walls + [[-math.inf, math.inf]] * len(model.regimes)).T.copy()


def check_values(model: Model) -> None:
    """Refuse parameters under which the model means nothing. A configuration has had a closer look already."""
    regimes = list(model.regimes.values())
    spreads = [model.value(part.initial_sd) for part in model.state.values()]
    spreads += [value for regime in _regimes(model) for event in _events(model, regime) for value in event[::2]]
    weights = [model.value(regime.initial) for regime in regimes]
    positive = [model.value(item.shape) for item in model.observe.values() if item.law.key] + [*model.periods.values()]
    noises = [item.noise for item in model.observe.values() if names(item.noise) <= set(model.parameters)]
    positive += [model.value(noise, regime) for noise in noises for regime in _regimes(model)]
    positive += [*np.diff(walls_of(model), axis=0).ravel(), sum(weights or [1.0])]
    if min(spreads + weights) < 0 or min(positive) <= 0:
        raise ConfigError("a noise, a rate or a standard deviation is not positive")


def tabled(model: Model) -> set[str]:
    """The parameters that some table is worked out from."""
    entries = [entry for part in model.state.values() for entry in (*(part.jumps or ()), *part.range, part.wrap)]
    entries += [entry for channel in model.observe.values() for entry in (channel.shape, channel.wrap)]
    return set(model.parameters) if model.regimes else set().union(*map(names, entries))
