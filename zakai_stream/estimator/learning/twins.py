"""Twin filters, each with one parameter shifted. They give the slopes of the likelihood and of the state's mean.

They are exact or Gaussian filters whatever the stream's engine is, since particles would drown a slope in noise.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Floats
from ...errors import ConfigError
from ...kernels.learning import SD
from ...model.compiled import CompiledModel
from ..distributions import Gaussian, Law, Mixture
from .belief import Belief

_SHIFT = 1e-6  # Of the prior's sd. So small that a twin's terms nearly always split and merge as the others' do.


@dataclass
class Twins:
    laws: list[Law]  # With no parameter shifted, and then with each.
    shifts: Floats
    time: float  # That they hold at.

    def slopes(self, model: CompiledModel) -> Floats:
        """Of the means, by coordinate and component. A regime's is left at 0."""
        means = np.array([law.mean for law in self.laws])
        apart, definition = means[1:] - means[0], model.model
        for name, period in definition.periods.items():
            column = apart[:, definition.components.index(name)]
            column -= period * np.rint(column / period)
        if definition.regimes:
            apart[:, len(definition.state) :] = 0.0
        return np.asarray(apart / self.shifts[:, None])

    def move(self, offset: Floats) -> None:
        self.laws = [moved(law, offset) for law in self.laws]


def moved(law: Law, offset: Floats) -> Law:
    if not isinstance(law, Mixture):
        return Gaussian(law.mean + offset, law.covariance)
    terms, whole = law.terms.copy(), law.whole.copy()
    terms[:, -2] += offset
    whole[-2] += offset
    return replace(law, terms=terms, whole=whole)


def shifts_for(belief: Belief) -> Floats:
    return np.asarray(np.maximum(_SHIFT * belief.prior[SD], 1e-12 * abs(belief.centre)))


def twin_models(origin: CompiledModel, belief: Belief, centre: Floats, shifts: Floats) -> list[CompiledModel] | None:
    """None if the model means nothing at one of them."""
    try:
        base = origin.with_parameters(belief.values(centre))
        shifted = belief.values(centre + shifts)
        return [base, *(base.with_parameters({name: shifted[name]}) for name in belief.names)]
    except ConfigError:
        return None
