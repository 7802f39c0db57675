"""The values that a parameter may take."""

import math

from .definition import Model
from .expressions import Call, Expression


def _factors(expression: Expression) -> set[str]:
    """The names that only scale an expression, so that their sign means nothing in a noise."""
    if isinstance(expression, Call) and expression.operation in ("*", "/", "sqrt"):
        return set().union(*map(_factors, expression.arguments))
    return {expression} if isinstance(expression, str) else set()


def bounds_of(model: Model) -> dict[str, tuple[float, float]]:
    """By parameter. Without `bounds` of its own, one that scales a noise, a law's constant or a rate stays positive."""
    spreads = [channel.noise for channel in model.observe.values()] + [part.initial_sd for part in model.state.values()]
    for column in zip(*(part.diffusion for part in model.state.values()), strict=True):
        spreads += [entry for entry in column if entry != 0.0][:1]  # Further entries' signs are correlations.
    spreads += [channel.shape for channel in model.observe.values()]
    spreads += [item for part in model.state.values() if part.jumps for item in (part.jumps.rate, part.jumps.sd)]
    spreads += [item for regime in model.regimes.values() for item in (regime.initial, *regime.to.values())]
    scales = set().union(*map(_factors, spreads))
    overrides = (pair for regime in model.regimes.values() for pair in regime.parameters.items())
    scales |= set().union(*(_factors(value) for name, value in overrides if name in scales))
    return {
        name: model.bounds.get(name, (0.0 if name in scales and value >= 0 else -math.inf, math.inf))
        for name, value in model.parameters.items()
    }
