"""One window: its cohort of ensembles, and its estimate of gamma since it opened."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..kernels.records import LOG_GROWTH
from .levels import Design
from .points import Points
from .summary import Part, Summary, blocks, summarise


def log_mean_exp(logs: Floats) -> float:
    top = float(logs.max())
    return top + math.log(np.exp(logs - top).sum() / len(logs)) if math.isfinite(top) else -math.inf


@dataclass
class Window:
    number: int  # Of its group in the bank.
    start: float
    design: Design
    with_carriers: bool
    carrier_logs: Floats  # Each carrier's log gamma(1) since `start`.
    scales: Floats  # The log of the factor taken out of each ensemble's weights.
    age: int = 0
    gamma_offset: float = 0.0
    likelihood_offset: float = 0.0
    log_mass: float = 0.0  # Of the last estimate, before the offsets. NaN if that was not positive.

    def absorb(
        self, points: Points, growth: Floats, carriers: Floats, results: Floats | None
    ) -> tuple[list[Part], float]:
        """Take in a unit. Return the estimate's parts, and the log of their common factor.

        `carriers` holds each carrier's normalised moments, and `growth` the log of its gain in weight.
        """
        self.age += 1
        self.gamma_offset += points.gamma_offset
        self.likelihood_offset += points.likelihood_offset
        self.carrier_logs = self.carrier_logs + growth
        top = float(self.carrier_logs.max()) if self.with_carriers else -math.inf
        if results is not None:
            self.scales = self.scales + results[:, LOG_GROWTH]
            top = max(top, float(self.scales.max()))
        top = top if math.isfinite(top) else 0.0
        parts = [Part(carriers * np.exp(self.carrier_logs - top)[:, None])] if self.with_carriers else []
        if results is not None:
            fine, coarse = blocks(results)
            terms = (fine - coarse) * (self.design.coefficients * np.exp(self.scales - top))[:, None]
            rows = np.zeros((self.design.replicates, terms.shape[1]))
            np.add.at(rows, self.design.replicate, terms)
            parts.append(Part(rows, self.design.ordered))
        mass = sum(part.rows[:, 0].sum() / len(part.rows) for part in parts)
        self.log_mass = top + math.log(mass) if mass > 0 else math.nan
        return parts, top


@dataclass(frozen=True)
class WindowEstimate:
    start: float
    summary: Summary
    log_gamma: float
    log_likelihood: float  # NaN unless gamma(1) came out positive.

    @classmethod
    def of(cls, window: Window, parts: list[Part], top: float, centre: Floats) -> "WindowEstimate":
        summary = summarise(parts, centre)
        magnitude = top + float(np.log(abs(summary.mass)))
        return cls(window.start, summary, magnitude + window.gamma_offset, window.log_mass + window.likelihood_offset)
