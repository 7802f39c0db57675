"""What a fit gives."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..arrays import Floats
from ..model.definition import Model
from ..model.expressions import Expression, names, values_of

Covariance = dict[str, dict[str, float]]


@dataclass
class Fit:
    values: dict[str, float]
    log_likelihood: float
    covariance: Covariance = field(default_factory=dict)  # It lacks a parameter that has a warning in its place.
    derived: dict[str, tuple[float, float]] = field(default_factory=dict)
    draws: dict[str, Floats] = field(default_factory=dict)  # Of a posterior, by chain and draw.
    warnings: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    @property
    def errors(self) -> dict[str, float]:
        return {name: math.sqrt(row[name]) for name, row in self.covariance.items()}

    def join(self, other: "Fit") -> None:
        """Take in the fit of other parameters, to other readings."""
        self.values |= other.values
        self.log_likelihood += other.log_likelihood
        rows = self.covariance | other.covariance
        self.covariance = {name: dict.fromkeys(rows, 0.0) | row for name, row in rows.items()}
        self.derived |= other.derived
        self.draws |= other.draws
        self.warnings += other.warnings
        self.remarks += other.remarks


def joined(fits: dict[str, Fit]) -> Fit:
    """Of several models. If there is more than one, each name then begins with its model's."""
    whole = Fit({}, 0.0)
    for model, fit in fits.items():

        def named(entries: dict[str, Any], prefix: str = f"{model}." * (len(fits) > 1)) -> dict[str, Any]:
            return {prefix + name: entry for name, entry in entries.items()}

        covariance = named({name: named(row) for name, row in fit.covariance.items()})
        values, derived, draws = named(fit.values), named(fit.derived), named(fit.draws)
        whole.join(replace(fit, values=values, covariance=covariance, derived=derived, draws=draws))
    return whole


class Interrupted(KeyboardInterrupt):
    """With the best that had been found."""

    def __init__(self, fit: Fit) -> None:
        super().__init__()
        self.fit = fit


def by_name(order: list[str], matrix: Floats) -> Covariance:
    return {name: dict(zip(order, row, strict=True)) for name, row in zip(order, matrix.tolist(), strict=True)}


def derivable(model: Model) -> dict[str, Expression]:
    """The `report` functions of the parameters alone."""
    return {name: item for name, item in model.report.items() if names(item) and names(item) <= model.constants}


def derive(model: Model, fit: Fit) -> dict[str, tuple[float, float]]:
    """From any draws, or else by the delta method. The error is NaN where a fitted parameter's is missing."""
    if fit.draws:
        drawn = {name: values_of(item, {**model.parameters, **fit.draws}) for name, item in derivable(model).items()}
        return {name: (float(own.mean()), float(own.std())) for name, own in drawn.items()}
    values, errors, found = {**model.parameters, **fit.values}, fit.errors, {}
    shifts = 1e-3 * np.diag(list(errors.values()))
    matrix = np.array([list(row.values()) for row in fit.covariance.values()]).reshape(shifts.shape)
    sides = [
        values | {name: values[name] + side * row for name, row in zip(errors, shifts, strict=True)} for side in (1, -1)
    ]
    for name, function in derivable(model).items():
        ahead, behind = (values_of(function, side) for side in sides)
        slope = (ahead - behind) / (2 * shifts.diagonal())
        known = not names(function) & (fit.values.keys() - errors.keys())
        error = math.sqrt(max(slope @ matrix @ slope, 0.0)) if known else math.nan
        found[name] = float(values_of(function, values)), error
    return found
