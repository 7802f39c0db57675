"""Rewrite a model's expressions so that a step across the edge of the state's range does no harm."""

import math

from .definition import Channel, Model
from .expressions import Call, Expression, is_root, names


def truncate_roots(expression: Expression, model: Model) -> Expression:
    """Take a root of `rooted` components as 0 where it would be undefined. A finer step overshoots less."""
    if not isinstance(expression, Call) or not model.rooted:
        return expression
    first, *rest = (truncate_roots(argument, model) for argument in expression.arguments)
    components = names(first) & set(model.state)
    if is_root(expression) and components and components <= model.rooted:
        truncated = Call("max", (first, 0.0))
        if rest and not isinstance(rest[0], float):  # Under a whole power, a negative base is left as it is.
            whole = Call("-", (1.0, Call("<", (Call("floor", (rest[0],)), rest[0]))))
            truncated = Call("max", (first, Call("*", (first, whole))))
        first = truncated
    return Call(expression.operation, (first, *rest))


def sensor_mean(channel: Channel, model: Model) -> Expression:
    """A count's mean is kept in its range too, where only an overshoot could take it out."""
    mean, components = truncate_roots(channel.mean, model), names(channel.mean) & set(model.state)
    if channel.law.counts and components and components <= model.rooted:
        mean = Call("max", (mean, 0.0))
        return Call("min", (mean, channel.shape)) if channel.law.link == "logit" else mean
    return mean


def reflection(x: Expression, low: Expression, high: Expression) -> tuple[Expression, Expression]:
    """x folded back between two walls; and the slope of that, which is 1 or -1.

    A reflected component is stepped unfolded, on the whole line. Paths at different levels then stay together, where
    reflecting each at its own steps would part them.
    """

    def side(wall: Expression, place: Expression) -> Expression:
        return Call("-", (1.0, Call("*", (2.0, Call("<", (place, wall))))))

    if low == -math.inf:
        return Call("-", (high, Call("abs", (Call("-", (high, x)),)))), side(x, high)
    height = Call("abs", (Call("-", (x, low)),))
    if high == math.inf:
        return Call("+", (low, height)), side(low, x)
    width = Call("-", (high, low))
    cycle = Call("*", (2.0, width))
    phase = Call("mod", (height, cycle))
    folded = Call("+", (low, Call("min", (phase, Call("-", (cycle, phase))))))
    return folded, Call("*", (side(low, x), side(phase, width)))


def mirrors(model: Model) -> list[tuple[int, Expression, int]]:
    """Each wall of a component that has one noise to itself, between the numbers of that component and that noise."""
    parts, found = list(model.state.values()), []
    for index, part in enumerate(parts):
        noises = [column for column, entry in enumerate(part.diffusion) if entry != 0.0]
        if len(noises) == 1 and sum(other.diffusion[noises[0]] != 0.0 for other in parts) == 1:
            found += [(index, wall, noises[0]) for wall in part.range if wall not in (-math.inf, math.inf)]
    return found
