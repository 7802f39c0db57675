"""A unit's innovations: how far each reading was from its prediction, in predicted standard deviations.

They split into three sums of squares, independent and chi-squared if the model holds: each channel's overall shift,
the movement from step to step, and the scatter within steps. One sum of them all would drown a shift in a thousand
ordinary readings.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special.cython_special import chdtrc

from ..arrays import Floats, Integers
from ..kernels.gaussian.central import BY_CHANNEL, EXPLAINED, PER_CHANNEL, SLOPE_SQUARES, SQUARES
from ..kernels.gaussian.mixture import tally_scores
from ..kernels.runtime.cache import native
from ..model.compiled import CompiledModel
from .observations import Observations
from .outliers import TAMED

_SHARPEST = 30.0  # A bound on what an ordinary reading adds to the deviance: a noise a millionth of the signal.
_NOISIER_SENSOR = 100.0  # Up to this factor in variance, scatter is blamed on the sensor rather than on the state.


def empty_tally(channels: int) -> Floats:
    """For a kernel to fill in, and `Innovations.of` to read."""
    return np.zeros(BY_CHANNEL + PER_CHANNEL * channels)


def step_scores(running: Floats) -> Floats:
    """From the tally after each step, each channel's normalised innovation in it; NaN where it was not read."""
    added = np.diff(running[:, BY_CHANNEL:], axis=0, prepend=0.0)
    return np.where(added[:, 1::PER_CHANNEL] > 0, added[:, ::PER_CHANNEL], np.nan)


def _tail(squares: float, freedom: float) -> float:
    """SciPy's takes forty times as long for one degree of freedom as for others."""
    return math.erfc(math.sqrt(squares / 2)) if freedom == 1.0 else float(chdtrc(freedom + 0.0, squares))


def log_tail(squares: float, freedom: float) -> float:
    """The log of the chi-squared tail, finite however far out."""
    if (tail := _tail(squares, freedom)) > 1e-300:
        return math.log(tail)
    half, shape = min(squares, 1e300) / 2, freedom / 2
    return (shape - 1) * math.log(half) - half - math.lgamma(shape) - math.log1p(-(shape - 1) / half)


def oddity(*parts: tuple[float, float]) -> float:
    """-log10 of the smallest of some chi-squared tails, corrected for being the smallest (Tippett)."""
    least, count = 1.0, 0
    for squares, freedom in parts:
        if freedom > 0.0:
            count += 1
            if squares > 0.0 and (tail := _tail(squares, freedom)) < least:
                least = tail
    if least < 1e-13:
        logs = (log_tail(squares, freedom) for squares, freedom in parts if freedom > 0.0 and squares > 0.0)
        return -(min(logs) + math.log(count)) / math.log(10)
    return 0.0 - math.log10(-math.expm1(count * math.log1p(-least))) if least < 1.0 - 1e-12 else 0.0


@dataclass(slots=True)
class Innovations:
    """Pairs of a sum of squares and its degrees of freedom."""

    shift: tuple[float, float]
    movement: tuple[float, float]
    scatter: tuple[float, float]
    shifts: Sequence[float] = ()  # By channel: the root of its part of `shift`, with its sign.
    tamed: "Innovations | None" = None  # The same, if wild readings of heavy-tailed channels count for little.
    wild_run: float = 0.0  # The oddity of the wild readings on one side that such a channel has lately given.
    by_channel: Floats | None = None  # Each one's part of the tally.

    @classmethod
    def of(cls, tally: Floats, data: Observations) -> "Innovations":
        values, shifts, shift, steps, channels = tally.tolist(), [], 0.0, 0.0, 0.0
        for at in range(BY_CHANNEL, len(values), PER_CHANNEL):
            if count := values[at + 1]:
                shift, steps, channels = shift + values[at] * values[at] / count, steps + count, channels + 1.0
            shifts.append(values[at] / math.sqrt(count or 1.0))
        unexplained, within = (1 - 1e-13) * data.squares - values[EXPLAINED], data.readings - steps
        scatter = (unexplained if unexplained > 0.0 else 0.0) + values[SLOPE_SQUARES] if within > 0.0 else 0.0
        movement = (values[SQUARES] - shift, steps - channels)
        return cls((shift, channels), movement, (scatter, within), shifts, None, 0.0, tally[BY_CHANNEL:])

    @classmethod
    def of_scores(cls, model: CompiledModel, data: Observations, scores: Floats, steps: Integers) -> "Innovations":
        """From each reading's normal scores, and the step that it is in."""

        def up_to(limit: float) -> "Innovations":
            tally = empty_tally(model.channels)
            tally[EXPLAINED] = data.squares  # Every reading has had an update of its own.
            native(tally_scores)(model.code, data.constants, scores, steps, limit, tally)
            return cls.of(tally, data)

        found = up_to(math.inf)
        found.tamed = up_to(TAMED) if model.model.heavy_tailed else None
        return found

    @classmethod
    def at_least(cls, log_likelihood: float, data: Observations) -> "Innovations | None":
        """From the likelihood alone, which can show that the data is far out but not how far in it is."""
        squares = -2 * log_likelihood - data.log_variances - _SHARPEST * data.readings
        return cls((squares, 1), (0.0, 0), (0.0, 0)) if 0 < squares < math.inf else None

    @property
    def squares(self) -> float:
        return self.shift[0] + self.movement[0] + self.scatter[0]

    def _scaled(self, factor: float) -> "Innovations":
        shift, movement = (self.shift[0] * factor, self.shift[1]), (self.movement[0] * factor, self.movement[1])
        shifts, tamed = [item * math.sqrt(factor) for item in self.shifts], self.tamed and self.tamed._scaled(factor)
        by_channel = self.by_channel
        if by_channel is not None and factor != 1.0:
            by_channel = (by_channel.reshape(-1, PER_CHANNEL) * [math.sqrt(factor), 1.0, factor]).ravel()
        return Innovations(shift, movement, self.scatter, shifts, tamed, self.wild_run, by_channel)

    def relieved(self, excess: float) -> "Innovations":
        """Where a better filter finds the data likelier than the one that made these, by `excess`, believe it."""
        return self._scaled(max(0.0, 1 - 2 * max(excess, 0.0) / max(self.shift[0] + self.movement[0], 1e-12)))

    def contradiction(self) -> float:
        """The oddity that is down to the state. A sensor that is merely noisier than its model adds none."""
        if self.tamed is not None:
            return max(self.tamed.contradiction(), self.wild_run)
        measurable = self.scatter[1] >= max(16, 3 * (self.shift[1] + self.movement[1]))  # Several readings a step.
        noisier = min(max(self.scatter[0] / self.scatter[1], 1.0), _NOISIER_SENSOR) if measurable else 1.0
        state = self._scaled(1 / noisier)
        return oddity(state.shift, state.movement)
