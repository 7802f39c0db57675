"""One window's corrections: its coupled ensembles, and its estimate of gamma since it opened."""

import math
from dataclasses import dataclass, replace

from ....arrays import Floats
from ....kernels.particles import combining
from ....kernels.runtime.cache import native
from ...observations import Observations
from ...result import Gamma
from .bank.ensembles import Bank, Output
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
    error: float = 0.0  # Of the last estimate's mass, relative to it.
    earlier_error: float = 0.0  # Likewise, of what is in the offsets from before the carriers were renewed.
    borrowed: bool = False  # Its ensembles are a later window's.

    def continued_by(self, later: "Corrections") -> "Corrections":
        """The carriers have been renewed. The window's gamma is now its last mass, times the gamma of a `later` one."""
        return replace(
            later, carrier_logs=later.carrier_logs.copy(), scales=later.scales.copy(), died=self.died, borrowed=True,
            gamma_offset=self.gamma_offset + self.log_mass, likelihood_offset=self.likelihood_offset + self.log_mass,
            earlier_error=math.hypot(self.earlier_error, self.error),
        )  # fmt: skip

    def release(self, bank: Bank) -> None:
        if len(self.scales) and not self.borrowed:
            bank.drop(self.number)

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
        self.error = summary.relative_error
        return gain, summary

    def gamma(self, start: float, summary: Summary, ratios: list[float]) -> Gamma:
        """From its last `estimate`."""
        log_gamma, log_likelihood = summary.log_size + self.gamma_offset, self.log_mass + self.likelihood_offset
        error = math.hypot(self.earlier_error, summary.relative_error)
        return Gamma(start, log_gamma, summary.sign, error, log_likelihood, ratios)
