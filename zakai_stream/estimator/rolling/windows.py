"""One window: its coupled ensembles, and its estimate of gamma since it opened."""

import math
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ...kernels.records import LOG_GROWTH
from ..bank.ensembles import Output, blocks
from ..observations import Observations
from ..result import Gamma
from ..schemes.levels import Design
from ..summary import Part, Summary, summarise


def log_mean_exp(logs: Floats) -> float:
    top = float(logs.max())
    return top + math.log(np.exp(logs - top).sum() / len(logs)) if math.isfinite(top) else -math.inf


@dataclass(frozen=True)
class WindowEstimate:
    start: float
    summary: Summary
    log_gamma: float
    log_likelihood: float  # NaN unless gamma(1) came out positive.

    def published(self) -> Gamma:
        summary, sign = self.summary, (self.summary.mass > 0) - (self.summary.mass < 0)
        return Gamma(
            self.start, self.log_gamma, sign, summary.relative_error, self.log_likelihood, summary.mean.tolist()
        )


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

    def absorb(self, data: Observations, growth: Floats, output: Output | None) -> None:
        """Take in a unit. `growth` is the log of each carrier's gain in weight."""
        self.age += 1
        self.gamma_offset += data.gamma_offset
        self.likelihood_offset += data.likelihood_offset
        self.carrier_logs = self.carrier_logs + growth
        if output is not None:
            self.scales = self.scales + output.results[:, LOG_GROWTH]

    def parts(
        self, further: Floats | float, carriers: Floats, output: Output | None, *, previewed: bool
    ) -> tuple[list[Part], float]:
        """The estimate's terms, and the log of their common factor. This also updates `log_mass`.

        `carriers` holds normalised moments. `further`, and the growth in a `previewed` output, were not absorbed.
        """
        logs = self.carrier_logs + further
        scales = self.scales + output.results[:, LOG_GROWTH] if output and previewed else self.scales
        top = max(float(logs.max()) if self.with_carriers else -math.inf, float(scales.max(initial=-math.inf)))
        top = top if math.isfinite(top) else 0.0
        parts = [Part(carriers * np.exp(logs - top)[:, None])] if self.with_carriers else []
        if output is not None:
            fine, coarse = blocks(output.results)
            rows = terms = (fine - coarse) * (self.design.coefficients * np.exp(scales - top))[:, None]
            if len(terms) > self.design.replicates:
                rows = np.zeros((self.design.replicates, terms.shape[1]))
                np.add.at(rows, self.design.replicate, terms)
            parts.append(Part(rows, self.design.ordered))
        mass = sum(part.rows[:, 0].sum() / len(part.rows) for part in parts)
        self.log_mass = top + math.log(mass) if mass > 0 else math.nan
        return parts, top

    def estimate(self, parts: list[Part], top: float, centre: Floats) -> WindowEstimate:
        summary = summarise(parts, centre)
        log_gamma = top + float(np.log(abs(summary.mass))) + self.gamma_offset
        return WindowEstimate(self.start, summary, log_gamma, self.log_mass + self.likelihood_offset)
