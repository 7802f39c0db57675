"""How deep the corrections go, and how fast their probabilities fall with depth."""

import math
from dataclasses import dataclass, field

import numpy as np

from .....arrays import Floats, Integers
from .....kernels.particles.differences import add_level_squares
from .....kernels.runtime.cache import native

# The level variance of a rough model falls so slowly that deeper corrections would be nearly all noise.
ROUGH_DEPTH = 3
_SLOWEST, _FASTEST = 1.05, 1.5  # Above 1 the expected cost is finite. 1.5 suits a variance that falls at rate 2.
_DEPTHS = 4  # Deeper levels are drawn too seldom to learn from.
_FORGETTING = 0.98  # For each window.
_ENOUGH_DRAWS = 10  # At the third depth.


def affordable_depth(method: str, particles: float, steps: float) -> int:
    """`particles` is the budget over the base `steps`."""
    if method == "multilevel":  # It runs every level always, so it cannot afford as many.
        return min(max(int(math.log2(particles / 2048)), 2), 8)
    # Deep enough to pass the data's resolution. The finest draw costs some tens of ordinary units, and has at most
    # four million steps, whose tables must fit in memory.
    return min(max(int(math.log2(particles / 4)), 6), 10, 22 - int(steps).bit_length())


@dataclass
class LevelDecay:
    """P(depth) is proportional to 2^(-exponent depth)."""

    exponent: float = _FASTEST
    sums: Floats = field(default_factory=lambda: np.zeros((2, _DEPTHS)))  # By depth: log Psi^2, and counts.

    def record(self, results: Floats, shapes: Integers) -> None:
        """Note a closing window's corrections."""
        native(add_level_squares)(results, shapes, _FORGETTING, self.sums)

    def review(self) -> None:
        """A variance that falls at rate b, and a cost that rises at rate 1, call for (b + 1) / 2."""
        logs, counts = self.sums.tolist()
        if counts[2] >= _ENOUGH_DRAWS:
            rate = -sum(at * logs[at] for at in range(_DEPTHS)) / sum(at * at * counts[at] for at in range(_DEPTHS))
            self.exponent = min(max((rate + 1) / 2, _SLOWEST), _FASTEST)
