"""The free parameters of a fit, and the map from unbounded coordinates to their values."""

import math
from dataclasses import dataclass, replace

from ..errors import ConfigError, choices, quote
from ..model.definition import Model
from ..model.expressions import Call, Expression
from ..model.expressions import names as names_in

NOISE = "noise."  # Before a channel's name: its noise, where the configuration gives that as a plain number.


@dataclass(frozen=True)
class Free:
    name: str
    start: float
    low: float
    high: float

    @property
    def bounded(self) -> bool:
        return math.isfinite(self.low) or math.isfinite(self.high)

    def value(self, coordinate: float) -> float:
        if not self.bounded:
            return float(coordinate)
        grown = math.exp(min(max(coordinate, -200.0), 200.0))
        if math.isinf(self.high) or math.isinf(self.low):
            return self.low + grown if math.isinf(self.high) else self.high - grown
        return self.low + (self.high - self.low) * grown / (1 + grown)

    def coordinate(self, value: float) -> float:
        """A value on its bound is taken from just inside."""
        if not self.bounded:
            return value
        margin = 1e-3 * min(self.high - self.low, abs(value) or 1.0)
        above = value - self.low or margin if math.isfinite(self.low) else 1.0
        below = self.high - value or margin if math.isfinite(self.high) else 1.0
        return math.log(above / below if math.isfinite(self.low) else below)


def _factors(expression: Expression) -> set[str]:
    """The names that only scale an expression, so that their sign means nothing in a noise."""
    if isinstance(expression, Call) and expression.operation in ("*", "/", "sqrt"):
        return set().union(*map(_factors, expression.arguments))
    return {expression} if isinstance(expression, str) else set()


def free_parameters(model: Model, names: list[str], positive: list[str]) -> tuple[Model, list[Free]]:
    """The model, with any freed plain noise made a parameter; and each name's start and bounds."""
    plain = {
        NOISE + name: channel
        for name, channel in model.observe.items()
        if isinstance(channel.noise, float) and channel.law.noisy
    }
    if "noise" not in model.parameters:
        names = [new for name in names for new in ((list(plain) or [name]) if name == "noise" else [name])]
    given = [item.shape for item in model.observe.values() if item.law_name == "binomial"]
    given += [item.wrap for item in (*model.observe.values(), *model.state.values())]  # type: ignore[attr-defined]
    usual = [name for name in model.parameters if not any(name in names_in(item) for item in given)]
    names = list(dict.fromkeys(names or [*usual, *plain]))
    for name in [*names, *positive]:
        if name not in model.parameters and name not in plain:
            known = [*model.parameters, *plain]
            raise ConfigError(f"model {quote(model.name)} has no parameter {quote(name)}; {choices(name, known)}")
    lifted = {name: plain[name] for name in names if name in plain}
    model = replace(
        model,
        parameters={**model.parameters, **{name: float(channel.noise) for name, channel in lifted.items()}},  # type: ignore[arg-type]
        observe={**model.observe, **{name[len(NOISE) :]: replace(item, noise=name) for name, item in lifted.items()}},
    )
    spreads = [channel.noise for channel in model.observe.values()] + [part.initial_sd for part in model.state.values()]
    for column in zip(*(part.diffusion for part in model.state.values()), strict=True):
        spreads += [entry for entry in column if entry != 0.0][:1]  # Further entries' signs are correlations.
    spreads += [channel.shape for channel in model.observe.values()]
    spreads += [item for part in model.state.values() if part.jumps for item in (part.jumps.rate, part.jumps.sd)]
    spreads += [item for regime in model.regimes.values() for item in (regime.initial, *regime.to.values())]
    scales = set().union(*map(_factors, spreads))
    overrides = (pair for regime in model.regimes.values() for pair in regime.parameters.items())
    scales |= set().union(*(_factors(value) for name, value in overrides if name in scales))
    free = []
    for name in names:
        start = model.parameters[name]
        low, high = model.bounds.get(name, (0.0 if name in scales and start >= 0 else -math.inf, math.inf))
        low = max(low, 0.0) if name in positive else low
        if not low <= start <= high or low == high:
            raise ConfigError(
                f"models.{model.name}.parameters.{name}: starts at {start:g}, outside [{low:g}, {high:g}]"
            )
        free.append(Free(name, start, low, high))
    return model, free
