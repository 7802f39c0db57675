"""Turn ensembles' moments (see `kernels.moments`) into means, spreads and standard errors."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from .result import Moments


@dataclass(frozen=True)
class Part:
    """Independent or systematic replicates of a block of moments. Their mean is one term of an estimate."""

    rows: Floats
    ordered: bool = False

    def variance(self, values: Floats) -> Floats:
        """Of the mean of `values`. Successive differences leave out what systematic draws do not leave to chance."""
        count = len(values)
        if count < 2:
            return np.full(values.shape[1], np.nan)
        deviations = values[1:] - values[:-1] if self.ordered else values - values.sum(axis=0) / count
        return np.asarray((deviations * deviations).sum(axis=0) / ((2 if self.ordered else 1) * count * (count - 1)))


@dataclass(frozen=True)
class Summary:
    """Arrays are by reported function. `error_variances` has a row for each part: gamma(1) relative, then the means."""

    mass: float
    mean: Floats
    variance: Floats
    error_variances: Floats
    moments: Floats

    @property
    def relative_error(self) -> float:
        return math.sqrt(self.error_variances[:, 0].sum())

    @property
    def errors(self) -> Floats:
        return np.asarray(np.sqrt(self.error_variances[:, 1:].sum(axis=0)))

    def published(self) -> Moments:
        return Moments(self.mean.tolist(), self.errors.tolist(), np.sqrt(np.maximum(self.variance, 0)).tolist())

    def error_shares(self, states: int) -> Floats:
        """By part: the relative variance of gamma(1), and the worst of the means' in posterior variances.

        A `report` function counts for less than the state, and not at all where a few particles decide it.
        """
        spread = np.concatenate([self.variance[:states], 8 * self.variance[states:]])
        means = self.error_variances[:, 1:] / np.where(spread > 0, spread, np.inf)
        means[:, states:] = np.where(means[:, states:].sum(axis=0) < 1e-3, means[:, states:], 0.0)
        return np.column_stack([self.error_variances[:, 0], means.max(axis=1)])

    def covariance(self, centre: Floats, states: int) -> Floats:
        covariance = np.diag(np.maximum(self.variance[:states], 0.0))
        if states > 1:
            i, j = np.tril_indices(states, -1)
            offset, sd = self.mean - centre, np.sqrt(covariance.diagonal())
            products = self.moments[1 + 3 * len(centre) :] / self.mass - offset[i] * offset[j]
            covariance[i, j] = covariance[j, i] = products.clip(-sd[i] * sd[j], sd[i] * sd[j])
        return covariance


def mean_and_variance(moments: Floats, functions: int) -> tuple[Floats, Floats]:
    """The mean, from the centre, and the variance. What is only rounding error counts as no variance."""
    mass, first, second = (moments[..., k : 1 + 3 * functions : 3] for k in (1, 2, 3))
    offset, square = first / mass, second / mass
    variance = square - offset * offset
    return offset, np.where(abs(variance) > 1e-12 * abs(square), variance, 0.0 * variance)


def summarise(parts: list[Part], centre: Floats) -> Summary:
    """Standard errors add each part's variance, with the delta method for the ratio gamma(phi) / gamma(1)."""
    end = 1 + 3 * len(centre)
    moments = np.sum([part.rows.sum(axis=0) / len(part.rows) for part in parts], axis=0)
    offset, variance = mean_and_variance(moments, len(centre))
    scale = np.concatenate([moments[:1], moments[1:end:3]]) ** -2.0
    errors = [
        part.variance(np.hstack([part.rows[:, :1], part.rows[:, 2:end:3] - offset * part.rows[:, 1:end:3]])) * scale
        for part in parts
    ]
    return Summary(float(moments[0]), centre + offset, variance, np.array(errors), moments)
