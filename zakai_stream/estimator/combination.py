"""Fold the bank's pass through a unit into the carriers and the open windows."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..kernels.records import DIED
from .bank import Outcome
from .carriers import sound_carriers
from .points import Points
from .state import State
from .summary import Part, Summary, summarise
from .windows import WindowEstimate, log_mean_exp

_SHORT_WINDOW = 16  # Over more units than this, sound carriers too drift far apart in likelihood.


@dataclass(frozen=True)
class Run:
    """The bank's pass through a unit."""

    kept: dict[int, Outcome]  # Where its particles now stand.
    final: dict[int, Outcome]  # At the end of the unit. The same, unless the last steps were only previewed.
    lag: Floats
    guided: bool

    @property
    def previewed(self) -> bool:
        return self.final is not self.kept

    @property
    def died(self) -> int:
        outcomes = (*self.kept.values(), *(self.final.values() if self.previewed else ()))
        return int(sum(outcome.results[:, DIED].sum() for outcome in outcomes))


@dataclass(frozen=True)
class Combined:
    estimate: WindowEstimate  # The oldest window's.
    carriers: Summary  # The sound carriers alone, at the end of the unit.
    kept: Summary  # And where they now stand.
    sound: np.ndarray
    by_window: float  # The unit's predictive log density, with corrections.
    by_carriers: float  # And without.


def combine(state: State, points: Points, run: Run) -> Combined:
    carriers, oldest, youngest = state.carriers, state.windows[0], state.windows[-1]
    assert carriers is not None
    window_before, carriers_before = oldest.log_mass, log_mean_exp(oldest.carrier_logs)
    growth, kept_moments = carriers.absorb(run.kept[carriers.number])
    further, moments = carriers.preview(run.final[carriers.number]) if run.previewed else (0.0, kept_moments)
    terms = []
    for window in state.windows:
        window.absorb(points, growth, run.kept.get(window.number))
        terms.append(window.parts(further, moments, run.final.get(window.number), previewed=run.previewed))
    gained = log_mean_exp(oldest.carrier_logs) - carriers_before
    sound = sound_carriers(moments, growth, youngest.carrier_logs if youngest.age <= _SHORT_WINDOW else growth)

    def alone(rows: Floats) -> Summary:
        return summarise([Part(rows[sound] if sound.any() else rows)], state.centre)

    at_end = alone(moments)
    return Combined(
        estimate=oldest.estimate(*terms[0], state.centre),
        carriers=at_end,
        kept=alone(kept_moments) if run.previewed else at_end,
        sound=sound,
        by_window=oldest.log_mass - window_before + points.likelihood_offset,
        by_carriers=(gained if math.isfinite(gained) else log_mean_exp(growth)) + points.likelihood_offset,
    )
