"""What one model made of one unit, and its part of the published message."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats
from ..model.compiled import CompiledModel
from ..model.expressions import is_probability
from .outlook import describe, finite
from .summary import Summary
from .windows import WindowEstimate

UNCERTAIN_ABOVE = 0.3  # The standard error of gamma(1), relative; or of a component's mean, in posterior sd.


@dataclass(frozen=True)
class Verdict:
    status: str
    window: WindowEstimate
    fallback: Summary  # The carriers alone, or the re-acquired state.
    predictive: float
    total_log_likelihood: float
    surprise: float
    died: int
    steps: int
    base_steps: int
    guided: bool
    sample: Floats


def is_trustworthy(summary: Summary, carriers: Summary, states: int) -> bool:
    """A standard error that cannot be had (one replicate) does not count against an estimate."""
    if not summary.mass > 0 or not np.isfinite(summary.mean[:states]).all():
        return False
    spread = carriers.variance[:states]
    varying = spread > 0
    wide = (summary.errors[:states] ** 2 > UNCERTAIN_ABOVE**2 * spread) | (summary.variance[:states] <= 0)
    return not (summary.relative_error > UNCERTAIN_ABOVE or (wide & varying).any())


def write_report(
    verdict: Verdict, model: CompiledModel, end: float, quantiles: tuple[float, ...], alarm_above: float
) -> dict[str, Any]:
    window, definition = verdict.window, model.model
    shown = window.summary if verdict.status == "ok" else verdict.fallback
    values = zip(
        shown.mean.tolist(), shown.errors.tolist(), np.sqrt(np.maximum(shown.variance, 0)).tolist(), strict=True
    )
    samples = model.functions(verdict.sample, end) if quantiles else None
    functions = {}
    for index, (name, (mean, error, sd)) in enumerate(zip(definition.functions, values, strict=True)):
        if name in definition.report and is_probability(definition.report[name]):
            mean = min(max(mean, 0.0), 1.0)
        entry: dict[str, Any] = {"mean": finite(mean), "se": finite(error), "sd": finite(sd)}
        if mean != window.summary.mean[index]:
            entry["gamma_ratio"] = finite(window.summary.mean[index])
        if samples is not None:
            entry["quantiles"] = describe(samples[index], quantiles)["quantiles"]
        functions[name] = entry
    return {
        "status": verdict.status,
        "window_start": window.start,
        "log_gamma": finite(window.log_gamma),
        "gamma_sign": (window.summary.mass > 0) - (window.summary.mass < 0),
        "gamma_rel_se": finite(window.summary.relative_error),
        "log_likelihood": finite(window.log_likelihood),
        "total_log_likelihood": finite(verdict.total_log_likelihood),
        "surprise": finite(verdict.surprise),
        "alarm": verdict.surprise > alarm_above or verdict.status == "lost",
        "filter": functions,
        "diagnostics": {
            "particle_steps": verdict.steps,
            "base_steps": verdict.base_steps,
            "guided": verdict.guided,
            "left_domain": verdict.died,
        },
    }
