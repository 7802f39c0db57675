"""How a unit is cut into base steps."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..kernels.data.binning import aligned_nodes
from ..kernels.runtime.cache import native
from .observations import Observations

NO_LAG = np.empty(0)
STEP_FRACTION = 0.26  # Of the fastest time scale.
RICHARDSON = 4 / 3  # A second-order step's error, over what halving it changes.
MAX_STEPS = 2**16
ALWAYS_ALIGN = 16  # With so few readings in a unit, a node at each costs next to nothing.
MOST_BREAKS = 2**12  # In a unit, for a model that needs a node at each.
_MOST_QUARTERINGS, _SHORTEST = 8, 1e-6  # Of a graded step. The second is in units.
_FORGETTING = 0.98  # What is left of an earlier need for fine steps, after each review.
_SAME_STEPS = (0.7, 1.3)  # Two rules whose needs are in a ratio within these are not worth a change of grid.


@functools.lru_cache(maxsize=16)
def _even_nodes(steps: int, length: float) -> Floats:
    return np.arange(steps + 1.0) * (length / steps)


def _after(lag: Floats, nodes: Floats) -> Floats:
    return np.concatenate([lag, nodes]) if len(lag) else nodes


def halved(nodes: Floats, times: int = 1) -> Floats:
    parts = np.arange(2**times) / 2**times
    return np.append(nodes[:-1, None] + np.diff(nodes)[:, None] * parts, nodes[-1])


@dataclass(frozen=True)
class GridRule:
    """A rule that gives a unit's base grid from its observation times alone."""

    steps: int  # The least in a unit: what the signal's own dynamics need.
    sharpness: tuple[float, ...] = ()  # By channel: steps a unit, for each root of the data's weight, that h needs.
    halvings: int = 0  # Every step is halved this many times more.
    align_up_to: int = ALWAYS_ALIGN
    graded: bool = False  # Steps shorten towards each sharp reading.

    @property
    def level(self) -> int:
        """No step is longer than 2^-level units."""
        return self.steps.bit_length() - 1 + self.halvings

    def _data_steps(self, data: Observations) -> float:
        squares = 0.0
        for channel, sharpness in enumerate(self.sharpness):
            squares += sharpness * sharpness * data.weight.item(channel)
        return math.sqrt(squares)

    def even_steps(self, data: Observations) -> int:
        needed = self._data_steps(data)
        return max(self.steps, math.ceil(min(needed, MAX_STEPS))) if needed > self.steps else self.steps

    def is_sharp(self, data: Observations, margin: float = 1.0) -> bool:
        """Whether, between two readings, the signal moves by more than the sensor can resolve, times a `margin`."""
        return self._data_steps(data) * STEP_FRACTION > margin * len(data.times)

    def _most_aligned(self, even: int) -> int:
        """Up to this many readings in a unit, each gets a node."""
        return max(self.align_up_to, 2 * even if self.sharpness else 0)

    def pooling(self, data: Observations) -> float:
        """The length of a step that holds several readings; or 0 if each has a step to itself."""
        even = self.even_steps(data)
        return 0.0 if len(data.times) <= self._most_aligned(even) else data.length / even

    def nodes(self, data: Observations, lag: Floats = NO_LAG) -> Floats:
        """Even steps; or, where those would be about as many as the readings, a node at every reading.

        They follow the nodes of `lag`, which are before the unit.
        """
        even, length = self.even_steps(data), data.length
        times, limit = data.times, self._most_aligned(even)
        if data.breaks is not None and self.align_up_to > 0:
            times, limit = data.breaks, max(limit, MOST_BREAKS)
            even = max(even, min(len(times), limit))
        if 0 < len(times) <= limit * 2 * data.a.shape[1]:
            nodes = native(aligned_nodes)(times, length, self.steps, self.halvings, limit + 1)
            if len(nodes):
                nodes = _after(lag, nodes)
                return self._grade(nodes, len(lag), data) if self.graded and self.is_sharp(data) else nodes
        return _after(lag, _even_nodes(even << self.halvings, length))

    def _grade(self, nodes: Floats, lagging: int, data: Observations) -> Floats:
        """Quarter the step before each reading, until the last moves the signal by no more than the sensor resolves.

        A guide misjudges a step that has a kink or an event. The short steps after it then steer the error out.
        """
        ends = nodes.searchsorted(data.times - _SHORTEST * data.length)
        ends = ends[ends > 0]
        quarterings = math.ceil(math.log2(self._data_steps(data) * STEP_FRACTION / len(data.times)))
        shares = 0.25 ** np.arange(1, min(quarterings, _MOST_QUARTERINGS) + 1)
        steps = np.diff(nodes)
        spans = steps[ends - 1]
        if lagging and len(ends):  # The unit's start may have cut the step before its first reading short.
            spans[0] = steps[lagging - 1 : ends[0]].max()
        lengths = np.outer(shares, spans)
        return np.union1d(nodes, (nodes[ends] - lengths)[lengths > 2 * _SHORTEST * data.length])

    def differs(self, other: "GridRule") -> bool:
        if self == other:
            return False
        ratios = [(a + 1e-12) / (b + 1e-12) for a, b in zip(self.sharpness, other.sharpness, strict=True)]
        low, high = _SAME_STEPS
        ratios.append(self.steps / other.steps)
        return self.halvings != other.halvings or any(not low < ratio < high for ratio in ratios)

    def remembering(self, earlier: "GridRule") -> "GridRule":
        """No coarser than nearly `earlier`: a signal that has left a steep place will come back to it."""
        sharpness = tuple(max(a, _FORGETTING * b) for a, b in zip(self.sharpness, earlier.sharpness, strict=True))
        return replace(self, steps=max(self.steps, int(_FORGETTING * earlier.steps)), sharpness=sharpness)

    def refined(self, halvings: int) -> "GridRule":
        return replace(self, halvings=self.halvings + halvings)
