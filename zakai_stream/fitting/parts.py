"""Split a model into parts that share nothing unknown. Its likelihood is their product, so each is fitted alone."""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..model.definition import Channel, Component, Model
from ..model.expressions import names
from .parameters import Free


def _uses(item: Component | Channel) -> set[str]:
    if isinstance(item, Channel):
        return item.uses | names(item.shape) | names(item.wrap)
    entries = (item.drift, *item.diffusion, item.initial_mean, item.initial_sd, *item.range, item.wrap)
    return set().union(*map(names, (*entries, *(item.jumps or ()))))


def _part(model: Model, states: list[str], channels: list[str]) -> Model:
    observe, rows = {name: model.observe[name] for name in channels}, [model.state[name].diffusion for name in states]
    columns = [at for at, column in enumerate(zip(*rows, strict=True)) if set(column) != {0.0}] or [0]
    state = {
        name: replace(model.state[name], diffusion=tuple(row[at] for at in columns))
        for name, row in zip(states, rows, strict=True)
    }
    used = set().union(*map(_uses, state.values()), *map(_uses, observe.values()))
    parameters = {name: value for name, value in model.parameters.items() if name in used}
    inputs = {name: item for name, item in model.inputs.items() if name in used}
    return replace(model, parameters=parameters, state=state, observe=observe, report={}, inputs=inputs, limits={})


def independent_parts(model: Model, free: list[Free]) -> list[tuple[Model, list[Free]]]:
    """Components and channels belong together if they share a component, a free parameter or a Brownian motion."""
    unknown = {*model.state, *(item.name for item in free)}
    needs: list[set[str | int]] = [
        {name, *(_uses(part) & unknown), *(at for at, entry in enumerate(part.diffusion) if entry != 0.0)}
        for name, part in model.state.items()
    ]
    needs += [{*(_uses(channel) & unknown)} for channel in model.observe.values()]
    count, labels = connected_components(np.array([[bool(one & other) for other in needs] for one in needs]))
    groups = [
        (
            [name for name, label in zip(model.state, labels, strict=False) if label == group],
            [name for name, label in zip(model.observe, labels[len(model.state) :], strict=True) if label == group],
        )
        for group in range(count)
    ]
    if count == 1 or model.regimes or not all(states and channels for states, channels in groups):
        return [(model, free)]
    parts = [_part(model, *group) for group in groups]
    idle = {item.name: item.start for item in free if not any(item.name in part.parameters for part in parts)}
    parts[0] = replace(parts[0], parameters={**parts[0].parameters, **idle})
    return [(part, [item for item in free if item.name in part.parameters]) for part in parts]
