"""A model with every name replaced by its place in memory: all that its compiled code depends on.

In these expressions `x` is a particle, `p` the constants (see `constants`) and `k` a step's record (see
`kernels.data.steps`). A reading's expressions see the state at a share `f` of the way from `x` to `y`, and its `point`.
"""

import math
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

from ..kernels.model.records import INPUTS, KEYS, SUMS
from .boundaries import mirrors, reflection, sensor_mean, truncate_roots
from .definition import Channel, Model
from .edges import Edge, edges_of
from .expressions import Call, Expression, is_affine, names, substitute
from .forcings import lift_forcings
from .links import log_of, log_size, precision_of

Places = dict[str, Expression]


class Sensor(NamedTuple):
    """A channel whose readings are weighed as points."""

    channel: int
    potential: str  # Its name in `kernels.model.potentials`.
    saturates: bool
    parts: tuple[Expression, ...]  # The mean, its log, the noise, its log, the reciprocal of its square; any location.


class Wall(NamedTuple):
    component: int
    folded: Expression
    side: Expression


@dataclass(frozen=True)
class Shape:
    """Parameter values are not part of it."""

    drift: tuple[Expression, ...]
    diffusion: tuple[tuple[Expression, ...], ...]
    coefficients: tuple[Expression, ...]  # The drift, then the entries of sigma that are not always 0, at an instant.
    forcings: tuple[Expression, ...]  # Of the inputs, as rows.
    driven_rates: int  # The first so many of those are rates of events.
    observe: tuple[Expression, ...]  # Each channel's location, less its reference value.
    extended: tuple[Expression, ...]  # The same, as a guide takes it. Empty if there are no walls.
    scales: tuple[Expression, ...]  # The log of each one's noise, or 0 if that is known. Empty for a plain model.
    sensors: tuple[Sensor, ...]
    report: tuple[Expression, ...]
    walls: tuple[Wall, ...]
    mirrors: int
    edges: tuple[Edge, ...]  # Each has a row of `x` for its component.
    accumulators: tuple[int, ...]
    jumping: tuple[int, ...]
    regimes: int
    parameters: int
    inputs: int
    angles: bool
    cautious: bool
    ordered_by: int
    euler: bool

    def __hash__(self) -> int:
        """Every unit looks a shape up, so this must not walk all the expressions."""
        return hash((len(self.drift), self.drift[0], self.parameters, self.euler))

    @property
    def plain(self) -> bool:
        """As `Model.plain`."""
        return not self.scales

    @property
    def kicked(self) -> tuple[int, ...]:
        """The components that an event moves: those that jump, then the regimes."""
        return (*self.jumping, *range(len(self.drift) - self.regimes, len(self.drift)))

    @property
    def draws(self) -> int:
        """The rows of a step's noise. See `kernels.proposals.events`."""
        return len(self.diffusion[0]) + 2 * len(self.kicked)

    @property
    def forcings_at(self) -> int:
        return _forcings_at(len(self.observe), bool(self.sensors))

    @property
    def settles_at(self) -> int:
        """0 if there are no walls or accumulators."""
        return self.forcings_at + len(self.forcings) if self.walls or self.accumulators else 0

    @property
    def width(self) -> int:
        """Of a step's record."""
        return self.forcings_at + len(self.forcings) + (1 + 2 * len(self.accumulators) if self.settles_at else 0)

    @property
    def inputs_at(self) -> int:
        return self.parameters + len(self.observe)

    @property
    def keys_at(self) -> int:
        return self.inputs_at + self.inputs

    @property
    def known(self) -> int:
        """How many of the constants the generated code reads."""
        return self.keys_at + (KEYS * len(self.observe) if self.sensors else 0)

    @property
    def curved(self) -> bool:
        state = {f"x[{index}]" for index in range(len(self.drift) - self.regimes)}
        return not all(is_affine(location, state) for location in (*self.observe, *self.scales))

    @property
    def commuting(self) -> bool:
        """True if no entry of sigma depends on a component that another Brownian motion moves."""
        rows = self.diffusion
        for row in rows:
            for column, entry in enumerate(row):
                heard = [other for index, other in enumerate(rows) if f"x[{index}]" in names(entry)]
                if any(other[a] != 0.0 for other in heard for a in range(len(row)) if a != column):
                    return False
        return True


def _forcings_at(channels: int, points: bool) -> int:
    return (SUMS + 2 * points) * channels


class _Placer:
    def __init__(self, model: Model) -> None:
        self.model, self.forcings = model, {rate: f"forcing {at}" for at, rate in enumerate(model.driven_rates)}
        self.parameters: Places = {name: f"splat(p[{at}])" for at, name in enumerate(sorted(model.parameters))}
        inputs_at = len(model.parameters) + len(model.observe)
        self.instants: Places = {name: f"splat(p[{at}])" for at, name in enumerate(model.inputs, inputs_at)}
        self.points = not all(map(model.is_summed, model.observe.values()))
        self.edges = [
            Edge(f"x[{model.components.index(name)}]", _placed(place, self.parameters), side)
            for name, place, side in edges_of(model)
        ]
        self.walls = [self.wall(name, "x[{0}]") for name in model.walled]

    def wall(self, name: str, row: str) -> Wall:
        index, walls = self.model.components.index(name), self.model.state[name].range
        return Wall(index, *reflection(row.format(index), *(substitute(wall, self.parameters) for wall in walls)))

    def places(self, row: str = "x[{0}]", *, folded: bool = True) -> Places:
        """Of the state and the parameters. One that regimes override is the sum of its values times their rows."""
        model, places = self.model, dict(self.parameters)
        for name in model.switched:
            terms = (
                Call("*", (row.format(index), substitute(regime.parameters.get(name, name), self.parameters)))
                for index, regime in enumerate(model.regimes.values(), len(model.state))
            )
            places[name] = reduce(lambda a, b: Call("+", (a, b)), terms)
        places |= {name: row.format(index) for index, name in enumerate(model.state)}
        return places | {name: self.wall(name, row).folded for name in model.walled if folded}

    def at_instant(self, expression: Expression, *, folded: bool = True) -> Expression:
        return _placed(truncate_roots(expression, self.model), self.places(folded=folded) | self.instants)

    def over_step(self, expression: Expression) -> Expression:
        if isinstance(expression, float):  # As most of a wide model's diffusion is.
            return expression
        lifted = lift_forcings(truncate_roots(expression, self.model), self.model, self.forcings)
        first = _forcings_at(len(self.model.observe), self.points)
        means = {name: f"splat(k[{at}])" for at, name in enumerate(self.forcings.values(), first)}
        return _placed(lifted, self.places() | means)

    def dynamics(self) -> tuple[tuple[Expression, ...], tuple[tuple[Expression, ...], ...]]:
        """Beyond a wall the drift is mirrored, and so is any noise that other components share."""
        parts, regimes = self.model.state.values(), len(self.model.regimes)
        drift = [self.over_step(part.drift) for part in parts]
        for row, place, limit in self.edges:
            drift = [_placed(entry, {row: Call(limit, (row, place))}) for entry in drift]
        sigma = [list(map(self.over_step, part.diffusion)) for part in parts]
        flag = f"splat(k[{_forcings_at(len(self.model.observe), self.points) + len(self.forcings)}])"
        for index, _, mirror in self.walls:
            side = Call("max", (mirror, Call("-", (Call("*", (2.0, flag)), 3.0))))
            drift[index] = Call("*", (side, drift[index]))
            for column, entry in enumerate(sigma[index]):
                if entry != 0.0 and sum(row[column] != 0.0 for row in sigma) > 1:
                    sigma[index][column] = Call("*", (side, entry))
        still = (0.0,) * (len(sigma[0]) if sigma else 1)
        return (*drift, *[0.0] * regimes), (*map(tuple, sigma), *[still] * regimes)

    def centred(self, expression: Expression, channel: int) -> Expression:
        return Call("-", (expression, f"splat(p[{len(self.model.parameters) + channel}])"))

    def location(self, channel: Channel, index: int, places: Places | None = None) -> Expression:
        location = truncate_roots(replace(channel, mean=sensor_mean(channel, self.model)).location, self.model)
        location = _placed(location, self.places() | self.instants | (places or {}))
        return self.centred(location if channel.law.link == "identity" else Call("bounded", (location,)), index)

    def extended(self, channel: Channel, index: int) -> Expression:
        """The location, carried on beyond the walls by turning it about each. It is then as straight as can be."""
        stopped: Places = {}
        for name in self.model.walled:
            low, high = (substitute(wall, self.parameters) for wall in self.model.state[name].range)
            stopped[name] = f"x[{self.model.components.index(name)}]"
            stopped[name] = stopped[name] if low == -math.inf else Call("max", (stopped[name], low))
            stopped[name] = stopped[name] if high == math.inf else Call("min", (stopped[name], high))
        return Call("-", (Call("*", (2.0, self.location(channel, index, stopped))), self.location(channel, index)))

    def sensor(self, channel: Channel, index: int) -> Sensor:
        model, inputs = self.model, enumerate(self.model.inputs, INPUTS)
        places = self.places("(x[{0}] + f * (y[{0}] - x[{0}]))") | {name: f"splat(point[{at}])" for at, name in inputs}
        mean, noise = sensor_mean(channel, model), truncate_roots(channel.noise, model)
        parts = [_placed(part, places) for part in (mean, log_of(mean), noise, log_size(noise), precision_of(noise))]
        if model.has_known_noise(channel):
            return Sensor(index, "known_noise", False, (self.centred(parts[0], index), 0.0, 0.0, 0.0, 0.0))
        name = ("wrapped_" if channel.wrap != 0.0 else "") + channel.law_name.replace("-", "_")
        if channel.saturates:
            parts.append(self.location(channel, index, places))
        return Sensor(index, name, channel.saturates, tuple(parts))

    def circular(self) -> list[Expression]:
        """For each angle: its sine, its cosine, and their sum, whose error gives the covariance of theirs."""
        found: list[Expression] = []
        for name in self.model.periods:
            turns = Call("/", (name, self.model.state[name].wrap))
            sine, cosine = (Call(function, (Call("*", (math.tau, turns)),)) for function in ("sin", "cos"))
            found += [sine, cosine, Call("+", (sine, cosine))]
        return list(map(self.at_instant, found))


def _placed(expression: Expression, places: Places) -> Expression:
    """As `substitute`, but nothing is worked out, since the log of a constant 0 or less is no fault here."""
    if isinstance(expression, Call):
        return Call(expression.operation, tuple(_placed(argument, places) for argument in expression.arguments))
    return places.get(expression, expression) if isinstance(expression, str) else expression


def shape_of(model: Model, *, euler: bool) -> Shape:
    placer, parts, channels = _Placer(model), list(model.state.values()), list(model.observe.values())
    drift, diffusion = placer.dynamics()
    rows = {name: f"x[{index}]" for index, name in enumerate(model.inputs)}
    sigma = [entry for part in parts for entry in part.diffusion if entry != 0.0]
    coefficients = [*(part.drift for part in parts), *[0.0] * len(model.regimes), *sigma]
    scales = [0.0 if model.has_known_noise(item) or not item.law.noisy else log_size(item.noise) for item in channels]
    return Shape(
        drift=drift,
        diffusion=diffusion,
        coefficients=tuple(placer.at_instant(entry, folded=False) for entry in coefficients),
        forcings=tuple(_placed(forcing, placer.parameters | rows) for forcing in placer.forcings),
        driven_rates=len(model.driven_rates),
        observe=tuple(placer.location(channel, index) for index, channel in enumerate(channels)),
        extended=tuple(placer.extended(item, index) for index, item in enumerate(channels) if model.walled),
        scales=() if model.plain else tuple(map(placer.at_instant, scales)),
        sensors=tuple(placer.sensor(item, index) for index, item in enumerate(channels) if not model.is_summed(item)),
        report=(*map(placer.at_instant, model.report.values()), *placer.circular()),
        walls=tuple(placer.walls),
        mirrors=len(mirrors(model)),
        edges=tuple(placer.edges),
        accumulators=tuple(index for index, part in enumerate(parts) if part.reset),
        jumping=tuple(index for index, part in enumerate(parts) if part.jumps),
        regimes=len(model.regimes),
        parameters=len(model.parameters),
        inputs=len(model.inputs),
        angles=bool(model.periods),
        cautious=model.cautious,
        ordered_by=model.components.index(model.ordered_by) if model.ordered_by else -1,
        euler=euler,
    )
