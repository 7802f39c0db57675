"""Fold the bank's pass through a unit into the carriers and the open windows."""

import math
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ..observations import Observations
from ..summary import Part, Summary, summarise
from .carriers import Carriers, healthy_carriers
from .sweep import Sweep
from .windows import Window, WindowEstimate, log_mean_exp

_IMPRECISE_ABOVE = 0.3  # The standard error of gamma(1), relative; or of a component's mean, in posterior sd.
_SHORT_WINDOW = 16  # Over more units than this, healthy carriers too drift far apart in likelihood.


@dataclass(frozen=True)
class Combined:
    estimate: WindowEstimate  # The oldest window's.
    carriers: Summary  # The healthy carriers alone, at the end of the unit.
    kept: Summary  # And where they now stand.
    healthy: np.ndarray
    by_window: float  # The unit's predictive log density, with corrections.
    by_carriers: float  # And without.

    def is_precise(self, states: int) -> bool:
        """A standard error that cannot be had (one replicate) does not count against an estimate."""
        summary = self.estimate.summary
        if not summary.mass > 0 or not np.isfinite(summary.mean[:states]).all():
            return False
        spread = self.carriers.variance[:states]
        wide = (summary.errors[:states] ** 2 > _IMPRECISE_ABOVE**2 * spread) | (summary.variance[:states] <= 0)
        return not (summary.relative_error > _IMPRECISE_ABOVE or (wide & (spread > 0)).any())


def combine(carriers: Carriers, windows: list[Window], centre: Floats, data: Observations, sweep: Sweep) -> Combined:
    oldest, youngest = windows[0], windows[-1]
    window_before, carriers_before = oldest.log_mass, log_mean_exp(oldest.carrier_logs)
    growth, kept_moments = carriers.absorb(sweep.kept[carriers.number])
    further, moments = carriers.preview(sweep.final[carriers.number]) if sweep.previewed else (0.0, kept_moments)
    terms = []
    for window in windows:
        window.absorb(data, growth, sweep.kept.get(window.number))
        terms.append(window.parts(further, moments, sweep.final.get(window.number), previewed=sweep.previewed))
    gained = log_mean_exp(oldest.carrier_logs) - carriers_before
    healthy = healthy_carriers(moments, growth, youngest.carrier_logs if youngest.age <= _SHORT_WINDOW else growth)

    def alone(rows: Floats) -> Summary:
        return summarise([Part(rows[healthy] if healthy.any() else rows)], centre)

    at_end = alone(moments)
    return Combined(
        estimate=oldest.estimate(*terms[0], centre),
        carriers=at_end,
        kept=alone(kept_moments) if sweep.previewed else at_end,
        healthy=healthy,
        by_window=oldest.log_mass - window_before + data.likelihood_offset,
        by_carriers=(gained if math.isfinite(gained) else log_mean_exp(growth)) + data.likelihood_offset,
    )
