"""The published message. `docs/estimates.md` describes each field."""

from typing import Any

from .estimator.result import Result, finite
from .kernels.cache import native
from .kernels.weighing import channel_totals
from .model.definition import Model
from .model.expressions import values_of
from .monitor.surprise import Assessment
from .units import VALUES, Unit

SCHEMA = 1
Estimate = dict[str, Any]


def observed(unit: Unit, channels: list[str], *, increments: bool) -> dict[str, dict[str, float | None]]:
    """Each channel's count, mean and range, in the units of h."""
    entries = {}
    for column, name in enumerate(channels, VALUES):
        count, amount, span, least, greatest = native(channel_totals)(unit.rows, column)
        entry: dict[str, float | None] = {"count": count, "mean": None, "min": None, "max": None}
        if count:
            entry["mean"] = finite(amount / (span if increments else count))
        if count and not increments:
            entry["min"], entry["max"] = least, greatest
        entries[name] = entry
    return entries


def _expected(model: Model, means: list[float], inputs: dict[str, float], time: float) -> dict[str, float | None]:
    """Each channel's `mean`, with the state at its posterior mean."""
    known: dict[str, Any] = dict(zip(model.components, means, strict=False))
    if not model.reads_components:
        regimes = model.regimes.items()
        mixed = {name: sum(known[key] * model.value(name, item) for key, item in regimes) for name in model.switched}
        known = {**model.parameters, **inputs, **{name: known[name] for name in model.state}, **mixed, "t": time}
    found = {}
    for name, channel in model.observe.items():
        mean = known[channel.mean] if isinstance(channel.mean, str) else float(values_of(channel.mean, known))
        found[name] = finite(mean % model.value(channel.wrap) if channel.wrap != 0.0 else mean)
    return found


def model_report(
    model: Model, result: Result, assessment: Assessment, inputs: dict[str, float], time: float
) -> dict[str, Any]:
    gamma, functions = result.gamma, {}
    for name, mean, se, sd, ratio in zip(model.functions, *result.moments, gamma.ratios, strict=False):
        if name in model.periods:
            mean = ratio = mean % model.periods[name]
        if name in model.probabilities:
            mean = min(max(mean, 0.0), 1.0)
        functions[name] = {"mean": finite(mean), "se": finite(se), "sd": finite(sd)}
        if mean != ratio:
            functions[name]["gamma_ratio"] = finite(ratio)
    return {
        "status": assessment.status,
        "window_start": gamma.start,
        "log_gamma": finite(gamma.log_mass),
        "gamma_sign": gamma.sign,
        "gamma_rel_se": finite(gamma.relative_se),
        "log_likelihood": finite(gamma.log_likelihood),
        "total_log_likelihood": finite(result.total_log_likelihood),
        "surprise": finite(assessment.surprise),
        "alarm": assessment.alarm,
        "filter": functions,
        "expected": _expected(model, result.moments.mean, inputs, time),
        "diagnostics": result.diagnostics,
    }
