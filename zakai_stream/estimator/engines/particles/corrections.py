"""One window's corrections: its coupled ensembles, and its estimate of gamma since it opened."""

import math
from dataclasses import dataclass

from ....arrays import Floats
from ....kernels.particles import combining
from ....kernels.runtime.cache import native
from ...observations import Observations
from ...result import Gamma
from .bank.ensembles import Output
from .schemes.levels import Design
from .summary import Summary


@dataclass
class Corrections:
    number: int  # Of its group in the bank.
    design: Design
    with_carriers: bool
    carrier_logs: Floats  # Each carrier's log gamma(1) since the window opened.
    scales: Floats  # The log of the factor taken out of each ensemble's weights.
    gamma_offset: float = 0.0
    likelihood_offset: float = 0.0
    log_mass: float = 0.0  # Of the last estimate, before the offsets. NaN if that was not positive.
    died: float = 0.0  # The share of the carriers' particles that have left the model's domain since then.

    def _count(self, data: Observations, died: float, output: Output) -> int:
        """Add a unit to the totals. Return where the window's rows start in the output."""
        self.died += died
        self.gamma_offset += data.gamma_offset
        self.likelihood_offset += data.likelihood_offset
        return output.rows[self.number].start if len(self.scales) else 0

    def absorb(self, data: Observations, died: float, growth: Floats, kept: Output) -> None:
        """Take in a unit. `growth` has each carrier's log gain in weight."""
        first = self._count(data, died, kept)
        native(combining.absorb_window)(self.carrier_logs, self.scales, growth, kept.results, first)

    def estimate(
        self, data: Observations, died: float, growth: Floats, kept: Output, final: Output, moments: Floats,
        centre: Floats, states: int,
    ) -> tuple[float, Summary]:  # fmt: skip
        """`absorb`; then return the carriers' gain in log gamma(1), and the estimate at the end of the unit.

        `moments` are the carriers' there, normalised.
        """
        first, (_, coefficients, replicate, replicates, ordered) = self._count(data, died, kept), self.design
        gain, fields = native(combining.estimate_window)(
            self.carrier_logs, self.scales, growth, kept.results, first, final.results, final is not kept,
            moments if self.with_carriers else moments[:0], coefficients, replicate, replicates, ordered, centre,
            states,
        )  # fmt: skip
        summary = Summary(*fields)
        self.log_mass = summary.log_size if summary.sign > 0 else math.nan
        return gain, summary

    def gamma(self, start: float, summary: Summary, ratios: list[float]) -> Gamma:
        """From its last `estimate`."""
        log_gamma, log_likelihood = summary.log_size + self.gamma_offset, self.log_mass + self.likelihood_offset
        return Gamma(start, log_gamma, summary.sign, summary.relative_error, log_likelihood, ratios)
