"""A posterior's means, spreads and standard errors, from blocks of moments (see `kernels.particles.moments`)."""

import math
from dataclasses import dataclass

from ....arrays import Floats
from ....kernels.particles.summaries import BASE_MEAN, BASE_SD, CENTRE, COVARIANCE, MEAN, SD, SE, VARIANCE
from ....model.definition import Model
from ...angles import NARROW, spread_of
from ...distributions import Gaussian
from ...result import Moments

# Towards a default budget, a `report` function counts for less than the state; and not at all if its error is so large
# that a few particles must be deciding it.
_REPORT_DISCOUNT, _REPORT_HOPELESS = 8.0, 1e-3
_STEP_GAIN = 0.8  # The most that a shift of the state moves a probability, each in its own sd, if the law is normal.


@dataclass(slots=True)
class Summary:
    sign: int  # Of the mass, gamma(1),
    log_size: float  # and the log of its magnitude.
    relative_error: float  # The standard error of the mass, over it.
    # The carriers' and the corrections' parts of two variances: of the mass, relative to it; and of the worst mean, in
    # posterior variances.
    carriers_mass_error: float
    carriers_mean_error: float
    corrections_mass_error: float
    corrections_mean_error: float
    table: Floats  # With the rows that `kernels.particles.summaries` names.

    @property
    def centre(self) -> Floats:
        """The means; or where one is unknown, the centre that the moments were taken about."""
        return self.table[CENTRE, :]

    def gaussian(self) -> Gaussian:
        states = len(self.table) - COVARIANCE
        return Gaussian(self.table[MEAN, :states], self.table[COVARIANCE:, :states])

    def published(self) -> Moments:
        return Moments(*self.table[: SD + 1].tolist())


def settle_reports(model: Model, summary: Summary) -> None:
    """Leave out each correction that would add more noise than it takes bias away, and count what error is left.

    That is the rule for a comparison, which only the few particles whose legs lie on both sides of it can correct. The
    state's own corrections say how large its bias can be.
    """
    table, states, shift = summary.table, len(model.components), 0.0
    means, ses, sds, _, _, base_means, base_ses, base_sds = table[:COVARIANCE].tolist()
    for at in range(states):
        squares = (means[at] - base_means[at]) ** 2 + (sds[at] - base_sds[at]) ** 2
        if base_sds[at] > 0:  # Part of that is the corrections' own noise.
            shift = max(shift, (squares - 1.5 * (ses[at] ** 2 - base_ses[at] ** 2)) / base_sds[at] ** 2)
    for at, stepped in enumerate(model.stepped_reports, states):
        carriers = base_ses[at] ** 2
        corrections, bias = ses[at] ** 2 - carriers, shift * (_STEP_GAIN * base_sds[at]) ** 2
        # Where no particle's legs differ, the correction is 0 and so is its spread. Its true noise is far more.
        if stepped and bias <= max(corrections, 4 * carriers):
            table[[MEAN, SE, SD], at] = base_means[at], math.sqrt(carriers + bias), base_sds[at]
            corrections = 0.0
        if (spread := _REPORT_DISCOUNT * sds[at] ** 2) > 0 and carriers + corrections < _REPORT_HOPELESS * spread:
            summary.carriers_mean_error = max(summary.carriers_mean_error, carriers / spread)
            summary.corrections_mean_error = max(summary.corrections_mean_error, corrections / spread)


def make_circular(model: Model, table: Floats) -> None:
    """Rewrite the angles' columns of a `Summary`'s table. Each mean stays on the turn that it was on."""
    for number, (name, period) in enumerate(model.periods.items()):
        index, first, radian = model.components.index(name), len(model.functions) + 3 * number, period / math.tau
        (sine, cosine, _), errors = table[MEAN, first : first + 3].tolist(), table[SE, first : first + 3] ** 2
        square, linear_sd = sine * sine + cosine * cosine, table[SD, index]
        if not (linear_sd > NARROW * radian and square > 0):
            continue
        mean = radian * math.atan2(sine, cosine)
        table[MEAN, index] = table[CENTRE, index] = mean + period * round((table[MEAN, index] - mean) / period)
        across = cosine**2 * errors[0] + sine**2 * errors[1] - sine * cosine * (errors[2] - errors[0] - errors[1])
        table[SE, index] = radian * math.sqrt(abs(across)) / square
        table[SD, index] = sd = radian * spread_of(math.sqrt(square))
        table[BASE_MEAN, index], table[BASE_SD, index] = table[MEAN, index], sd
        table[VARIANCE, index], shrink = sd * sd, min(sd / linear_sd, 1.0)
        table[COVARIANCE:, index] *= shrink
        table[COVARIANCE + index, : len(table) - COVARIANCE] *= shrink
