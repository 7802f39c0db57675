"""A posterior's means, spreads and standard errors, from blocks of moments (see `kernels.particles.moments`)."""

from dataclasses import dataclass

from ....arrays import Floats
from ....kernels.particles.summaries import CENTRE, COVARIANCE, MEAN, SD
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
