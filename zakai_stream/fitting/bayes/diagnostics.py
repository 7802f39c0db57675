"""Whether chains agree, and how many independent draws they are worth. ArviZ works that out, and is an extra."""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats

MOST_R_HAT, FEWEST_EFFECTIVE = 1.01, 400  # As Vehtari and others (2021) advise for four chains.


class Diagnosis(NamedTuple):
    """By parameter."""

    r_hats: Floats
    bulk: Floats  # Effective sample sizes: for the mean, and for the 5% and 95% quantiles.
    tail: Floats

    @property
    def poor(self) -> list[int]:
        sound = (self.r_hats <= MOST_R_HAT) & (np.minimum(self.bulk, self.tail) >= FEWEST_EFFECTIVE)
        return list(np.flatnonzero(~sound).tolist())


def diagnose(points: Floats) -> Diagnosis | None:
    """Of draws by chain, draw and parameter. None without the extra."""
    try:
        from arviz_stats.base import array_stats
    except ModuleNotFoundError:
        return None
    draws = np.moveaxis(points, -1, 0)
    sizes = array_stats.ess(draws), array_stats.ess(draws, method="tail", prob=(0.05, 0.95))
    return Diagnosis(np.asarray(array_stats.rhat(draws)), *(np.nan_to_num(own) for own in sizes))
