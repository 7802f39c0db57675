"""A unit's observations as one model weighs them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..kernels.binning import bin_points
from ..kernels.cache import native
from ..kernels.moves import SUMS
from ..units import DT, TIME, Unit


@dataclass(frozen=True)
class Observations:
    """Each has log-potential a h - w h^2 / 2, with the channel's reference value subtracted from both y and h.

    Without the reference, 50 Hz read to 1 mHz would lose its digits. The two offsets put it back.
    """

    start: float
    length: float
    times: Floats  # From `start`.
    a: Floats
    w: Floats
    reference: Floats
    weight: Floats  # The sum of w, by channel.
    count: int
    squares: float  # The sum of a^2 / w.
    log_variances: float  # The sum of log(2 pi variance).

    @property
    def gamma_offset(self) -> float:
        """From the kernels' log gamma to the paper's."""
        return 0.5 * float(self.weight @ self.reference**2)

    @property
    def likelihood_offset(self) -> float:
        """From the kernels' log gamma to the log density of the data."""
        return -0.5 * (self.squares + self.log_variances)

    def without_data(self) -> "Observations":
        return replace(self, times=self.times[:0], a=self.a[:0], w=self.w[:0])

    def sums(self, nodes: Floats, depth: int = 0, *, left_point: bool = False) -> Floats:
        sums = np.zeros(((len(nodes) - 1) << depth, self.a.shape[1], SUMS))
        native(bin_points)(self.times, self.a, self.w, nodes, depth, left_point, sums)
        return sums


def weigh(unit: Unit, columns: list[int], noise: Floats, *, increments: bool) -> Observations:
    values = unit.rows.take(columns, axis=1)
    times, span = unit.rows[:, TIME] - unit.start, unit.rows[:, DT : DT + 1] if increments else 1.0
    seen = ~np.isnan(values)
    count = int(np.count_nonzero(seen))
    if count < seen.size:
        values[~seen] = 0.0
    exposure = seen * span
    exposed = exposure.sum(axis=0)
    reference = values.sum(axis=0) / np.maximum(exposed, 1e-300)
    precision = noise**-2.0
    residuals = values - exposure * reference
    a, weight = residuals * precision, exposed * precision
    squares = float(np.sum(a * residuals / span))
    log_variances = float(seen.sum(axis=0) @ np.log(2 * math.pi / precision))
    if increments:
        log_variances += float(np.sum(np.log(span) * seen))
    return Observations(
        start=unit.start,
        length=unit.end - unit.start,
        times=times,
        a=a,
        w=exposure * precision,
        reference=reference,
        weight=weight,
        count=count,
        squares=squares,
        log_variances=log_variances,
    )
