"""The anchor of a `conjugate` model: its exact filter."""

from dataclasses import dataclass, replace

import numpy as np

from .....arrays import Floats
from .....model.compiled import CompiledModel
from ....distributions import Gaussian, Law
from ....observations import Observations
from ....randomness import Randomness
from ...exact.engine import ExactEngine


def in_logs(model: CompiledModel, data: Observations) -> tuple[CompiledModel, Observations]:
    """`Model.in_logs`, and the readings as that weighs them. Their totals are left as they were."""
    if model.model.linear:
        return model, data
    precisions = np.where(model.known_noise, 1.0, model.noise**-2.0)
    linear = model.variant(in_logs=True)
    return linear, replace(data, a=data.a * precisions, w=data.w * precisions)


def filter_exactly(model: CompiledModel, law: Law, data: Observations) -> Gaussian | None:
    model, data = in_logs(model, data)
    found = ExactEngine.filter(model, ExactEngine.adopt(model, law), data, 0.0)
    return found and found.end


def carry(model: CompiledModel, law: Law, data: Observations) -> tuple[Law, Law] | None:
    """For a `Regression`."""
    model, data = in_logs(model, data)
    return ExactEngine.carry(model, law, data)


@dataclass(slots=True)
class KalmanAnchor:
    exact: Gaussian

    def advance(self, model: CompiledModel, data: Observations, nodes: Floats, random: Randomness) -> bool:
        """Filter from the first of the nodes to the last. False if that cannot be done."""
        found = filter_exactly(model, self.exact, data.between(nodes[0], nodes[-1]))
        self.exact = found or self.exact
        return found is not None

    def moments(self) -> Gaussian:
        return self.exact

    def law(self, random: np.random.Generator) -> Law:
        return self.exact

    def error(self, *, lasting: bool = False) -> float:
        """Of its means, in sd."""
        return 0.0
