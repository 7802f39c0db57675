"""A posterior's means, spreads and standard errors, from blocks of moments (see `kernels.particles.moments`)."""

import math
from dataclasses import dataclass

from ....arrays import Floats
from ....kernels.particles.summaries import CENTRE, COVARIANCE, MEAN, SD, SE, VARIANCE
from ....model.definition import Model
from ...angles import NARROW, spread_of
from ...distributions import Gaussian
from ...result import Moments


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
        table[VARIANCE, index], shrink = sd * sd, min(sd / linear_sd, 1.0)
        table[COVARIANCE:, index] *= shrink
        table[COVARIANCE + index, : len(table) - COVARIANCE] *= shrink
