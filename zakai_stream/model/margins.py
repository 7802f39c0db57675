"""A condition's margin: a function that is above 0 where it holds, and elsewhere says how far off it is."""

from functools import reduce

from ..errors import ConfigError
from .definition import Model
from .expressions import Call, Expression, call, names, substitute

_HAIR = 1e-300  # So that `>=` holds at its edge.


def margin_of(condition: Expression) -> Expression:
    match condition:
        case Call("<", (low, high)):
            return call("-", high, low)
        case Call("*" | "min" | "max" as operation, arguments):
            return Call("max" if operation == "max" else "min", tuple(map(margin_of, arguments)))
        case Call("-", (1.0, opposite)):
            return call("-", _HAIR, margin_of(opposite))
    raise ConfigError('write a comparison, such as "x > 10"; for both of two their product, and for either their max')


def _change(margin: Expression, moves: dict[str, Expression], size: float) -> Expression:
    """Along some moves of the components, by a difference of that size. It is exact for a linear margin."""
    moved = {name: call("+", name, call("*", size, move)) for name, move in moves.items() if move != 0.0}
    return call("/", call("-", substitute(margin, moved), margin), size) if names(margin) & moved.keys() else 0.0


def motion_of(margin: Expression, model: Model, span: float) -> tuple[Expression, Expression]:
    """Its drift, to first order, and the variance that it gains in a second. The state moves little in the `span`."""
    drift = _change(margin, {name: part.drift for name, part in model.state.items()}, span)
    columns = zip(*(part.diffusion for part in model.state.values()), strict=True)
    slopes = [_change(margin, dict(zip(model.state, column, strict=True)), span**0.5) for column in columns]
    squares = [call("**", slope, 2.0) for slope in slopes if slope != 0.0]
    return drift, reduce(lambda a, b: call("+", a, b), squares or [0.0])
