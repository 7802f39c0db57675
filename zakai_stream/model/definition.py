"""A model: dX = drift dt + diffusion dW, observed through h with Gaussian noise."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..arrays import Floats
from .expressions import Expression, has_jump, is_affine, is_probability, names, radicands, value_of


@dataclass(frozen=True)
class Component:
    drift: Expression
    diffusion: tuple[Expression, ...]  # A whole row of sigma.
    initial_mean: Expression
    initial_sd: Expression


@dataclass(frozen=True)
class Channel:
    mean: Expression
    noise: Expression


@dataclass(frozen=True)
class Input:
    between: str = "hold"
    initial: float = 0.0


@dataclass(frozen=True)
class Model:
    name: str
    parameters: Mapping[str, float]
    state: Mapping[str, Component]
    observe: Mapping[str, Channel]
    report: Mapping[str, Expression]
    prior: float = 1.0
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    inputs: Mapping[str, Input] = field(default_factory=dict)

    @cached_property
    def constants(self) -> set[str]:
        """The names whose values never change."""
        return set(self.parameters)

    @cached_property
    def functions(self) -> list[str]:
        """The names of everything that is reported."""
        return [*self.state, *self.report]

    @cached_property
    def probabilities(self) -> set[str]:
        """The names of the `report` functions whose means are probabilities."""
        return {name for name, function in self.report.items() if is_probability(function)}

    @property
    def identity(self) -> str:
        """Equal for two models exactly when one can carry on from the other's particles."""
        text = repr((sorted(self.parameters.items()), list(self.state.items()), sorted(self.observe.items())))
        return text + (repr(list(self.inputs.items())) if self.inputs else "")

    @cached_property
    def constant_diffusion(self) -> bool:
        return not any(names(entry) & set(self.state) for part in self.state.values() for entry in part.diffusion)

    @cached_property
    def rooted(self) -> set[str]:
        """The components under a root in the diffusion. They stop where it is 0, but a step can overshoot."""
        entries = (entry for part in self.state.values() for entry in part.diffusion)
        return {name for entry in entries for item in radicands(entry) for name in names(item)} & set(self.state)

    @cached_property
    def reports_jump(self) -> bool:
        return any(map(has_jump, self.report.values()))

    @cached_property
    def unstirred(self) -> list[str]:
        """The uncertain components that no noise ever reaches. Resampling thins out their values for good."""
        stirred = {name for name, part in self.state.items() if any(entry != 0.0 for entry in part.diffusion)}
        for _ in self.state:
            stirred |= {name for name, part in self.state.items() if names(part.drift) & stirred}
        return [name for name, part in self.state.items() if name not in stirred and part.initial_sd != 0.0]

    @cached_property
    def autonomous(self) -> bool:
        """Whether `t` appears nowhere in the dynamics or the sensors."""
        dynamics = (entry for part in self.state.values() for entry in (part.drift, *part.diffusion))
        return not any("t" in names(entry) for entry in (*dynamics, *(item.mean for item in self.observe.values())))

    @cached_property
    def linear_sensor(self) -> bool:
        return all(is_affine(channel.mean, set(self.state)) for channel in self.observe.values())

    @cached_property
    def linear(self) -> bool:
        drifts = all(is_affine(part.drift, set(self.state)) for part in self.state.values())
        return drifts and self.linear_sensor and self.constant_diffusion

    def noise(self) -> Floats:
        return np.array([value_of(channel.noise, self.parameters) for channel in self.observe.values()])

    def initial_law(self) -> tuple[Floats, Floats]:
        """Each component's mean and standard deviation."""
        parts = self.state.values()
        means = [value_of(part.initial_mean, self.parameters) for part in parts]
        return np.array(means), np.array([value_of(part.initial_sd, self.parameters) for part in parts])
