"""A unit's observations as one model weighs them."""

from typing import NamedTuple

from ..arrays import Floats, Integers
from ..kernels.binning import bin_depths
from ..kernels.cache import native
from ..kernels.weighing import weigh_rows
from ..model.compiled import CompiledModel
from ..units import Unit


class Observations(NamedTuple):
    """Each has log-potential a h - w h^2 / 2, with the channel's reference value subtracted from both y and h.

    Without the reference, 50 Hz read to 1 mHz would lose its digits. The two offsets put it back.
    """

    start: float
    length: float
    times: Floats  # From `start`.
    a: Floats
    w: Floats
    constants: Floats  # What the model's compiled code reads: its parameters, then each channel's reference value.
    weight: Floats  # The sum of w, by channel.
    readings: int
    squares: float  # The sum of a^2 / w.
    log_variances: float  # The sum of log(2 pi variance).
    gamma_offset: float  # From the kernels' log gamma to the paper's.

    @property
    def likelihood_offset(self) -> float:
        """From the kernels' log gamma to the log density of the data."""
        return -0.5 * (self.squares + self.log_variances)

    def without_data(self) -> "Observations":
        return self._replace(times=self.times[:0], a=self.a[:0], w=self.w[:0])

    def sums(self, nodes: Floats) -> Floats:
        """By step and channel, as `kernels.binning` gives them."""
        return native(bin_depths)(self.times, self.a, self.w, nodes, 1, False)[: len(nodes) - 1]


def weigh(unit: Unit, columns: Integers, model: CompiledModel, *, increments: bool) -> Observations:
    """`columns` says where the model's channels are in the unit's rows."""
    weighed = native(weigh_rows)(unit.rows, unit.start, columns, model.parameters, model.noise, increments)
    return Observations(unit.start, unit.end - unit.start, *weighed)
