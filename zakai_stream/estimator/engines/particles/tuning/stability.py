"""A curved drift can turn stiff within a unit, as at a reactor's ignition. The step then makes particles explode."""

import numpy as np

from .....arrays import Floats
from .....model.compiled import CompiledModel
from ....distributions import Law
from ....grid import MAX_STEPS
from ....randomness import Randomness

_NOTABLE_DEATHS = 0.002  # A share of the particles.
_EXPECTED_DEATHS, _FEWEST_PROBES = 16, 128
_FACTORS = (4, 16, 64)


def steps_to_survive(
    model: CompiledModel, law: Law, start: float, nodes: Floats, share: float, random: Randomness
) -> int | None:
    """A `share` of the particles have died along these nodes. Return enough steps to save them, if any number would."""
    if share < _NOTABLE_DEATHS:
        return None
    probes = law.draw(max(round(_EXPECTED_DEATHS / share), _FEWEST_PROBES), random())[:-1]

    def deaths(steps: int) -> int:
        key, step = int(random().integers(2**62)), (nodes[-1] - nodes[0]) / steps
        return int(np.count_nonzero(~model.moved(probes, start + nodes[0], start + nodes[-1], step, key)[1]))

    steps = len(nodes) - 1
    if (usual := deaths(steps)) < _EXPECTED_DEATHS / 2:
        return None
    finer = (factor * steps for factor in _FACTORS if 2 * factor * steps <= MAX_STEPS)
    return next((2 * more for more in finer if deaths(more) < usual / _EXPECTED_DEATHS), None)
