"""How far the base level is from the one above it: the evidence for a finer grid."""

from dataclasses import dataclass

from .....arrays import Floats, Integers
from .....kernels.particles.differences import first_difference
from .....kernels.runtime.cache import native
from .....model.definition import Model

_BIAS_SHARE = 0.5  # Of the variance of the mean, that the base's squared bias may be.
_CORRECTION_SHARE = 0.01  # Of a carrier particle's variance, that a correction's may be. Past this they cost too much.
_LARGEST_DRIFT = 0.2  # In log gamma(1) over a window. Past this the ratio of the two levels has a heavy tail.


@dataclass(frozen=True)
class LevelDifference:
    """How far the first level above the base is from the base, by coupled ensembles."""

    bias: float  # The least it can be, squared, for the worst mean or standard deviation, in posterior sd.
    variance: float  # For one particle, of the difference in the means and in log gamma(1).
    drift: float  # The mean square of the difference in log gamma(1).

    @classmethod
    def of(
        cls, model: Model, results: Floats, shapes: Integers, spread: Floats, repeats: float = 1.0
    ) -> "LevelDifference":
        """`spread` is the state's posterior variance. The results are taken to add up `repeats` times in a window."""
        bias, variance, drift = native(first_difference)(results, shapes, spread, float(repeats))
        # Where a root touches 0, a finer base does not make the corrections smaller.
        return cls(bias, 0.0, 0.0) if model.rooted else cls(bias, variance, drift)

    def coarseness(self, mean_variance: float, carrier_variance: float) -> float:
        """Above 1, a finer base would be better, given the carriers' error in the mean and their variance a particle.

        The base's bias stays in the law that a window opens from, so it has to be below the standard error; and the
        corrections must be small and cheap beside the carriers.
        """
        variance = self.variance / (_CORRECTION_SHARE * carrier_variance)
        return max(self.bias / max(_BIAS_SHARE * mean_variance, 1e-12), variance, self.drift / _LARGEST_DRIFT**2)
