"""The end of a unit that a filter has yet to go through, when it has stopped at the last reading."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Floats
from .grid import NO_LAG
from .inputs import joined
from .observations import Observations


def last_pieces(data: Observations, lag: Floats) -> Floats | None:
    """Those of a unit's inputs that the nodes of a `lag` need, counted from its end."""
    if not len(data.last_inputs):
        return None
    needed = data.inputs[:, 0].searchsorted(data.length + lag.min(initial=0.0), side="right") - 1
    return joined([np.vstack([data.inputs[:1], data.inputs[max(needed, 1) :]])], [-data.length])


@dataclass
class Lag:
    nodes: Floats = field(default_factory=lambda: NO_LAG)  # In seconds from the unit's end, so all negative.
    inputs: Floats | None = None

    @classmethod
    def after(cls, data: Observations, rest: Floats) -> "Lag":
        """`rest` has the unit's nodes, from where the filter stands."""
        return cls(nodes := rest[:-1] - data.length, last_pieces(data, nodes))

    def before(self, data: Observations) -> Observations:
        """The next unit, with the inputs that came before it."""
        if self.inputs is None or not len(self.nodes):
            return data
        return replace(data, inputs=joined([self.inputs, data.inputs], [0.0, 0.0]))
