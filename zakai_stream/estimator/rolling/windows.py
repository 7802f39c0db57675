"""One window: its coupled ensembles, and its estimate of gamma since it opened."""

import math
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ...kernels import combining
from ...kernels.cache import native
from ..bank.ensembles import NO_DRAWS, Output
from ..observations import Observations
from ..result import Gamma
from ..schemes.levels import Design
from ..summary import Summary
from .sweep import Sweep

_NOTHING = Output(np.empty((0, 0)), NO_DRAWS, 0)  # From a window that has no ensembles.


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
    died: float = 0.0  # The share of the carriers' particles that have left the model's domain since `start`.

    def absorb(self, data: Observations, growth: Floats, swept: Sweep, died: float) -> float:
        """Take in a unit. `growth` has each carrier's log gain in weight. Return that of them all together."""
        self.age += 1
        self.died += died
        self.gamma_offset += data.gamma_offset
        self.likelihood_offset += data.likelihood_offset
        kept = swept.kept.get(self.number, _NOTHING).results
        return native(combining.absorb_window)(self.carrier_logs, growth, self.scales, kept)

    def estimate(self, growth: Floats, moments: Floats, swept: Sweep, centre: Floats, states: int) -> Summary:
        """At the end of the unit, given the carriers' normalised `moments` there. This also updates `log_mass`."""
        final, carriers = swept.final.get(self.number, _NOTHING).results, moments if self.with_carriers else moments[:0]
        summary = Summary(*native(combining.estimate_window)(
            self.carrier_logs, growth, carriers, self.scales, final, swept.previewed, *self.design[1:], centre, states
        ))  # fmt: skip
        self.log_mass = summary.log_size if summary.sign > 0 else math.nan
        return summary

    def gamma(self, summary: Summary, ratios: list[float]) -> Gamma:
        """From its last `estimate`."""
        log_gamma, log_likelihood = summary.log_size + self.gamma_offset, self.log_mass + self.likelihood_offset
        return Gamma(self.start, log_gamma, summary.sign, summary.relative_error, log_likelihood, ratios)
