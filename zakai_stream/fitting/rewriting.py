"""Put fitted values into a configuration, leaving its comments and layout as they were."""

import json
import math
from typing import Any

import tomlkit

from .parameters import NOISE
from .result import Fit

_MARK = "# fit: "


def describe(fit: Fit) -> list[str]:
    lines, errors = [f"log-likelihood {fit.log_likelihood:.2f}"] * math.isfinite(fit.log_likelihood), fit.errors
    for name, value in fit.values.items():
        lines.append(f"{name} = {value:.8g}" + (f" +- {errors[name]:.2g}" if name in errors else ""))
    for name, (value, error) in fit.derived.items():
        lines.append(f"{name} = {value:.8g}" + f" +- {error:.2g}" * math.isfinite(error) + " (derived)")
    return lines + fit.remarks


def _rounded(value: float, error: float) -> float:
    """Six digits, or as many more as it takes to stay within a hundredth of the standard error."""
    spellings = (float(f"{value:.{digits}g}") for digits in range(6, 18))
    return next(short for short in spellings if abs(short - value) <= 0.01 * error)


def rewrite(text: str, model: str, fit: Fit) -> str:
    label = f"{_MARK}{json.dumps(model)} "
    document: Any = tomlkit.parse("".join(line for line in text.splitlines(True) if not line.startswith(label)))
    for name, value in fit.values.items():
        value = _rounded(value, fit.errors.get(name, 1e-4 * abs(value)))
        if name.startswith(NOISE):
            document["models"][model]["observe"][name[len(NOISE) :]]["noise"] = value
        else:
            document["models"][model]["parameters"][name] = value
    notes = "".join(f"{label}{line}\n" for line in [*describe(fit), *fit.warnings])
    return f"{tomlkit.dumps(document).rstrip()}\n\n{notes}"
