"""Which anchor a model can have, and whether it needs one where its state now is."""

import numpy as np

from .....arrays import Floats
from .....model.compiled import CompiledModel
from .....model.definition import Model
from ....approximation import approximate
from ....distributions import Gaussian, Law
from ....observations import Observations
from .bank import KalmanBank
from .kalman import KalmanAnchor

Anchor = KalmanAnchor | KalmanBank
LONG_MEMORY = 8.0  # Units.
# Shares of a component's variance that one unit's noise renews. Below the first, it may be remembered for long.
# Below the second, a bank's terms stay thin in it. Below the last, the carriers would lose it even with nothing fast.
_LASTING, _SLOW, _STILL = 1 / LONG_MEMORY, 0.004, 1e-6
_LEEWAY, _STILL_LEEWAY = 5.0, 100.0  # A bank that is running goes on until it is so many times over the last two.


def _renewed(model: CompiledModel, moments: Gaussian, data: Observations, nodes: Floats) -> Floats | None:
    start, variances = Gaussian(moments.mean, 0 * moments.covariance), moments.covariance.diagonal()
    rough = approximate(model, data.without_data(), nodes, start)
    if rough is None:
        return None
    added = rough.end.covariance.diagonal() - (1e-9 * rough.end.mean) ** 2  # Less what rounding gives it.
    return np.where(variances > 0, np.maximum(added, 0.0) / variances, np.where(added > 0, 1.0, np.nan))


def _with_dependants(model: Model, part: set[str]) -> set[str]:
    for _ in model.state:
        part = part | {name for name in model.state if model.inputs_to(name) & part}
    return part


def _left_to_draw(model: Model, renewed: dict[str, float], slow: float) -> list[str]:
    """A few slow components, given which the rest are Gaussian and of no effect on them; if there are any such."""
    gaussian = _with_dependants(model, {name for name, share in renewed.items() if share > slow})
    if not model.is_gaussian_in(gaussian):
        return []
    for name in sorted(renewed, key=lambda name: -np.nan_to_num(renewed[name])):
        more = _with_dependants(model, gaussian | {name})
        if len(more) < len(model.state) and model.is_gaussian_in(more):
            gaussian = more
    return [name for name in model.state if name not in gaussian]


def choose_anchor(
    model: CompiledModel, law: Law, moments: Gaussian, data: Observations, nodes: Floats, random: np.random.Generator,
    running: Anchor | None = None,
) -> Anchor | None:  # fmt: skip
    """A bank that is `running` is kept, if it is still needed. `law` has the posterior's shape."""
    definition = model.model
    if (renewed := _renewed(model, moments, data, nodes)) is None:
        return running
    if definition.conjugate:
        return KalmanAnchor(moments) if (renewed < _LASTING).any() else None
    leeway = _LEEWAY if running else 1.0
    drawn = _left_to_draw(definition, dict(zip(definition.state, renewed.tolist(), strict=True)), _SLOW * leeway)
    slow = [at for at, name in enumerate(definition.state) if name in drawn]
    mixed = (renewed > _SLOW * _LEEWAY / leeway).any()
    if not (renewed[slow] >= 0).any() or not (mixed or (renewed < _STILL * (_STILL_LEEWAY if running else 1.0)).any()):
        return None
    return running or KalmanBank.start(slow, law, moments, random)
