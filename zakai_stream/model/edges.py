"""The edges that a root in the diffusion sets to a component, such as 0 for a number of infectives.

A step can overshoot one. The drift has no meaning there, and could drive the component on, so it is taken at the edge.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .definition import Model
from .expressions import Call, Expression, is_affine, names, radicands, substitute, values_of

_NEAR = 1e-6


class Edge(NamedTuple):
    component: str
    place: Expression
    side: str  # `max` if the component stays above it, and `min` if below.


def _zeros(model: Model, expression: Expression, name: str) -> Iterator[Expression]:
    """Of those parts of the expression that are straight lines in one component."""
    if names(expression) - model.constants == {name} and is_affine(expression, {name}):
        at_0, at_1 = (substitute(expression, {name: value}) for value in (0.0, 1.0))
        yield Call("/", (at_0, Call("-", (at_0, at_1)))) if at_0 != 0.0 else 0.0
    for argument in expression.arguments if isinstance(expression, Call) else ():
        yield from _zeros(model, argument, name)


def edges_of(model: Model) -> list[Edge]:
    """Where a radicand of a component's own noise changes sign: with the others as they start, or with those gone."""
    means = {name: model.value(part.initial_mean) for name, part in model.state.items()}
    usual = {name: 0.97 * mean or 0.37 for name, mean in means.items()} | dict.fromkeys([*model.inputs, "t"], 0.61)

    def turns(root: Expression, name: str, place: float, inwards: float) -> bool:
        values = np.array([place + inwards, place - inwards])
        tried = (usual, usual | dict.fromkeys(model.rooted, 0.0)) if place == 0.0 else (usual,)
        sides = (values_of(root, {**model.parameters, **others, name: values}) for others in tried)
        return (means[name] - place) * inwards >= 0 and any(inside > 0 > outside for inside, outside in sides)

    found: dict[tuple[str, str], Edge] = {}
    for name in (name for name in model.state if name in model.rooted and name not in model.walled):
        roots = [item for entry in model.state[name].diffusion for item in radicands(entry)]
        for root, place in [(item, zero) for item in roots for zero in _zeros(model, item, name)]:
            value = float(values_of(place, model.parameters))
            for side, sign in (("max", 1.0), ("min", -1.0)):
                if turns(root, name, value, sign * _NEAR * (abs(value) or 1.0)):
                    found.setdefault((name, side), Edge(name, place, side))
    return list(found.values())
