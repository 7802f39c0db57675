"""Fold the bank's sweep through a unit into the carriers and the open windows."""

import math
from dataclasses import dataclass

import numpy as np

from ....arrays import Floats, Integers
from ....kernels.particles.combining import absorb_carriers
from ....kernels.particles.summaries import MEAN, VARIANCE
from ....kernels.runtime.cache import native
from ....model.definition import Model
from ...observations import Observations
from ...result import Gamma, Moments
from ...windows import Window
from .bank.ensembles import Output
from .carriers import Carriers
from .corrections import Corrections
from .summary import Summary, make_circular, settle_reports

_IMPRECISE_ABOVE = 0.3  # The standard error of gamma(1), relative; or of a component's mean, in posterior sd.
# The share of the particles that may leave the model's domain in a window. They go from one tail, so losing this many
# moves the mean by about 0.05 sd.
_MOST_DEATHS = 0.02
_COLLAPSED = 1.0  # The sd, across the carriers, of their log-likelihoods of one unit.
_NO_LOGS = np.empty(0)
_SHORT_WINDOW = 16  # Over more units than this, healthy carriers too drift far apart in likelihood.


@dataclass(slots=True)
class Combined:
    gamma: Gamma  # The oldest window's.
    corrected: Summary  # And its posterior.
    variances: Floats  # The state's at the end of the unit, by the healthy carriers alone.
    kept: Summary  # Their posterior where they now stand.
    healthy: Integers
    by_window: float  # The unit's predictive log density, with corrections.
    by_carriers: float  # And without.
    moments: Moments  # To publish. Where the corrected estimate is too noisy, the carriers' stands in for it.
    precise: bool
    collapsed: bool  # The carriers' weights did, in this unit; or many of their particles died.


def _is_precise(corrected: Summary, moments: Moments, variances: Floats) -> bool:
    """Beside the state's `variances`. A standard error that cannot be had (one replicate) does not count against it."""
    mean, se, sd = moments.mean, moments.se, moments.sd
    for at, spread in enumerate(variances.tolist()):
        if not math.isfinite(mean[at]) or (
            spread > 0 and (se[at] * se[at] > _IMPRECISE_ABOVE**2 * spread or sd[at] <= 0)
        ):
            return False
    return corrected.sign > 0 and not corrected.relative_error > _IMPRECISE_ABOVE


def combine(
    model: Model, carriers: Carriers, windows: list[Window], settling: bool, centre: Floats, data: Observations,
    kept: Output, final: Output,
) -> Combined:  # fmt: skip
    """The outputs are from `sweep`. If `settling`, the next unit will need the estimate of every window."""
    oldest: Corrections = windows[0].corrections
    previewed, states, total = final is not kept, len(kept.draws), carriers.total
    recent = windows[-1].corrections.carrier_logs if windows[-1].age <= _SHORT_WINDOW else _NO_LOGS
    first = kept.rows[carriers.number].start
    growth, blocks, healthy, died, died_later, at_end, at_stop = native(absorb_carriers)(
        kept.results, final.results, previewed, first, carriers.log_masses, recent, centre, states
    )
    log_mass_before, died = oldest.log_mass, died / total
    gain, corrected = oldest.estimate(data, died, growth, kept, final, blocks, centre, states)
    for window in windows[1:]:
        if settling:
            window.corrections.estimate(data, died, growth, kept, final, blocks, centre, states)
        else:
            window.corrections.absorb(data, died, growth, kept)

    alone = Summary(*at_end)
    stopped = Summary(*at_stop) if at_stop else alone
    if model.periods:
        for summary in (corrected, alone, stopped)[: 2 + previewed]:
            make_circular(model, summary.table)
    gamma = oldest.gamma(windows[0].start, corrected, corrected.table[MEAN].tolist())
    if model.report:
        settle_reports(model, corrected)
    moments, variances, dying = corrected.published(), alone.table[VARIANCE, :states], died + died_later / total
    precise = oldest.died + died_later / total < _MOST_DEATHS and _is_precise(corrected, moments, variances)
    precise = precise and math.isfinite(oldest.gamma_offset)
    gains = growth[0].tolist()
    collapsed = dying > _MOST_DEATHS or len(healthy) < len(gains)
    collapsed = collapsed or (max(gains) - min(gains) > 2 * _COLLAPSED and float(np.std(gains)) > _COLLAPSED)
    by_window, by_carriers = oldest.log_mass - log_mass_before + data.likelihood_offset, gain + data.likelihood_offset
    moments = moments if precise else alone.published()
    return Combined(gamma, corrected, variances, stopped, healthy, by_window, by_carriers, moments, precise, collapsed)
