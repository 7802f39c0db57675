"""Fold the bank's sweep through a unit into the carriers and the open windows."""

import math
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Integers
from ...kernels.cache import native
from ...kernels.combining import absorb_carriers
from ...model.definition import Model
from ..angles import make_circular
from ..observations import Observations
from ..result import Gamma, Moments
from ..summary import Summary
from .carriers import Carriers
from .sweep import Sweep
from .windows import Window

_IMPRECISE_ABOVE = 0.3  # The standard error of gamma(1), relative; or of a component's mean, in posterior sd.
# The share of the particles that may leave the model's domain in a window. They go from one tail, so losing this many
# moves the mean by about 0.05 sd.
_MOST_DEATHS = 0.02
_NO_LOGS = np.empty(0)
_SHORT_WINDOW = 16  # Over more units than this, healthy carriers too drift far apart in likelihood.


@dataclass(slots=True)
class Combined:
    gamma: Gamma  # The oldest window's.
    corrected: Summary  # And its posterior.
    carriers: Summary  # The healthy carriers alone, at the end of the unit.
    kept: Summary  # And where they now stand.
    healthy: Integers
    by_window: float  # The unit's predictive log density, with corrections.
    by_carriers: float  # And without.
    moments: Moments  # To publish. Where the corrected estimate is too noisy, the carriers' stands in for it.
    precise: bool


def _is_precise(corrected: Summary, moments: Moments, carriers: Summary) -> bool:
    """A standard error that cannot be had (one replicate) does not count against an estimate."""
    for mean, se, sd, spread in zip(*moments, carriers.state_variance.tolist(), strict=False):
        if not math.isfinite(mean) or (spread > 0 and (se * se > _IMPRECISE_ABOVE**2 * spread or sd <= 0)):
            return False
    return corrected.sign > 0 and not corrected.relative_error > _IMPRECISE_ABOVE


def combine(
    model: Model,
    carriers: Carriers,
    windows: list[Window],
    longest: int,
    centre: Floats,
    data: Observations,
    swept: Sweep,
) -> Combined:
    """`longest` is the age at which a window closes."""
    (oldest, *younger), kept, final = windows, swept.kept[carriers.number], swept.final[carriers.number]
    recent, states = windows[-1].carrier_logs if windows[-1].age < _SHORT_WINDOW else _NO_LOGS, len(kept.draws)
    growth, blocks, healthy, at_end, at_stop = native(absorb_carriers)(
        kept.results, final.results, swept.previewed, carriers.log_masses, recent, centre, states
    )
    died = kept.died / carriers.total
    log_mass_before, gain = oldest.log_mass, oldest.absorb(data, growth, swept, died)
    corrected = oldest.estimate(growth, blocks, swept, centre, states)
    for window in younger:
        window.absorb(data, growth, swept, died)
    if younger and oldest.age == longest:  # The next unit's predictive density will be the gain on this estimate.
        younger[0].estimate(growth, blocks, swept, centre, states)

    alone = Summary(*at_end)
    stopped = Summary(*at_stop) if at_stop else alone
    if model.periods:
        for summary in (corrected, alone, stopped)[: 2 + swept.previewed]:
            make_circular(model, summary.table)
    moments = corrected.published()
    gamma = oldest.gamma(corrected, moments.mean)
    died = oldest.died + (final.died / carriers.total if swept.previewed else 0.0)
    precise = died < _MOST_DEATHS and _is_precise(corrected, moments, alone)
    by_window, by_carriers = oldest.log_mass - log_mass_before + data.likelihood_offset, gain + data.likelihood_offset
    moments = moments if precise else alone.published()
    return Combined(gamma, corrected, alone, stopped, healthy, by_window, by_carriers, moments, precise)
