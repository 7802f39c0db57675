"""The free parameters of a fit, and the map from unbounded coordinates to their values."""

import math
from dataclasses import dataclass, replace

from ..errors import ConfigError, choices, quote
from ..model.bounds import bounds_of
from ..model.definition import Model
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

    def slope(self, coordinate: float) -> float:
        """Of the value, by the coordinate."""
        if not self.bounded:
            return 1.0
        grown = math.exp(min(max(coordinate, -200.0), 200.0))
        if math.isinf(self.high) or math.isinf(self.low):
            return grown if math.isinf(self.high) else -grown
        return (self.high - self.low) * grown / (1 + grown) ** 2

    def coordinate(self, value: float) -> float:
        """A value on its bound is taken from just inside."""
        if not self.bounded:
            return value
        margin = 1e-3 * min(self.high - self.low, abs(value) or 1.0)
        above = value - self.low or margin if math.isfinite(self.low) else 1.0
        below = self.high - value or margin if math.isfinite(self.high) else 1.0
        return math.log(above / below if math.isfinite(self.low) else below)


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
    free, bounds = [], bounds_of(model)
    for name in names:
        start = model.parameters[name]
        low, high = bounds[name]
        low = max(low, 0.0) if name in positive else low
        if not low <= start <= high or low == high:
            raise ConfigError(
                f"models.{model.name}.parameters.{name}: starts at {start:g}, outside [{low:g}, {high:g}]"
            )
        free.append(Free(name, start, low, high))
    return model, free


def with_priors(model: Model, names: list[str], positive: list[str]) -> tuple[Model, list[Free]]:
    """As `free_parameters`, by default for all that have priors. Each is bounded by its prior too."""
    for name in names:
        if name not in model.priors:
            raise ConfigError(f"models.{model.name}.priors: {quote(name)} has none; {choices(name, model.priors)}")
    free = []
    for item in free_parameters(model, names or list(model.priors), positive)[1] if model.priors else ():
        prior = model.priors[item.name]
        low, high = max(item.low, prior.support[0]), min(item.high, prior.support[1])
        if not low < high:
            limits = f"[{item.low:g}, {item.high:g}]"
            raise ConfigError(f"models.{model.name}.priors.{item.name}: it gives no chance to {limits}, its bounds")
        starts = (item.start, prior.centre, (low + high) / 2, low + abs(low) + 1, high - abs(high) - 1)
        free.append(Free(item.name, next(start for start in starts if low < start < high), low, high))
    return model, free
