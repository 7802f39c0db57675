"""Small throwaway ensembles that try a unit before the bank runs it. They share no randomness with the bank."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..kernels.records import LOG_GROWTH, WEIGHT_VARIANCE
from ..model.compiled import CompiledModel
from .approximation import POOL, Approximation
from .bank import Group, LocalBank, Order
from .laws import Law
from .straightness import is_monotone
from .summary import blocks, mean_and_variance

SCOUTS = 64
_GUIDE_COST = 1.5  # A guided step, in blind ones.


def run_trial(order: Order, shapes: list[tuple[int, int, int]], particles: Floats) -> Floats:
    bank = LocalBank()
    bank.add(0, Group.start(0, np.array(shapes), particles))
    return bank.advance(order)[0].results


def choose_guide(
    model: CompiledModel, order: Order, rough: Approximation | None, law: Law, random: np.random.Generator
) -> Order:
    """Give the order a guide, if that evens out the weights enough to pay for itself."""
    if rough is None or not len(rough.guide) or rough.information * (1 + rough.misfit.shift[0]) < 0.3:
        return order
    blind, order = order, replace(order, guide=rough.guide[: len(order.nodes) - 1])
    if model.model.linear:
        return order if rough.information * (1 + rough.misfit.shift[0]) > 0.8 else blind
    if not model.model.linear_sensor:
        cloud = law.draw(POOL, random)[:-1]
        if not is_monotone(model, order.points, order.nodes, cloud, order.key):
            return blind
    particles = law.draw(SCOUTS, random)

    def variance(trial: Order) -> float:
        result = run_trial(trial, [(SCOUTS, 1, 0)], particles)[0]
        return float(result[WEIGHT_VARIANCE]) if result[LOG_GROWTH] > -math.inf else math.inf

    if (unguided := variance(blind)) < 0.25 or not _GUIDE_COST * variance(order) + 0.25 < unguided:
        return blind
    return order


@dataclass(frozen=True)
class Roughness:
    """How far the first level above the base is from the base, by coupled ensembles."""

    bias: float  # The least it can be, squared, for the worst mean or standard deviation, in posterior sd.
    variance: float  # For one particle, of the difference in the means and in log gamma(1).
    drift: float  # The mean square of the difference in log gamma(1).

    @classmethod
    def of(cls, results: Floats, particles: int, spread: Floats, repeats: float = 1.0) -> "Roughness":
        """`spread` is the state's posterior variance. The results are taken to add up `repeats` times in a window."""
        fine, coarse = blocks(results)
        fine_mean, fine_variance = mean_and_variance(fine, len(spread))
        coarse_mean, coarse_variance = mean_and_variance(coarse, len(spread))
        scale = np.where(spread > 0, spread, np.inf)
        gaps = np.hstack([(fine_mean - coarse_mean) / np.sqrt(scale), (fine_variance - coarse_variance) / (2 * scale)])
        log_ratio = np.log(fine[:, 0] / coarse[:, 0])
        usable = np.isfinite(gaps.sum(axis=1) + log_ratio)
        if usable.sum() < 2:  # Only a base that dies out where the finer legs live is at fault.
            return cls(0.0, 0.0, 1.0 if (fine[:, 0] > 0).sum() > (coarse[:, 0] > 0).sum() else 0.0)
        gaps, log_ratio = gaps[usable], log_ratio[usable]
        noise = gaps.var(axis=0, ddof=1)
        return cls(
            bias=float(np.max(abs(gaps.mean(axis=0)) - 2 * np.sqrt(noise / len(gaps)), initial=0.0)) ** 2,
            variance=particles * float(noise[: len(spread)].max() + repeats * log_ratio.var(ddof=1)),
            drift=repeats * float(np.mean(log_ratio**2)),
        )

    def strain(self, mean_variance: float, carrier_variance: float) -> float:
        """Above 1, a finer base would be better, given the carriers' error in the mean and their variance a particle.

        The base's bias stays in the law that a window opens from, so it has to be below the standard error; and the
        corrections must be small and cheap beside the carriers.
        """
        variance = self.variance / (0.01 * max(carrier_variance, 1.0))
        return max(self.bias / max(0.5 * mean_variance, 1e-12), variance, self.drift / 0.2**2)
