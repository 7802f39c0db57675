"""What to say when the defaults cannot do their job: the cause, and the setting."""

import math

from .....model.definition import Model
from .budget import TARGETS, Errors

_EXACT = ", or set `estimator.exact = true`, since it is linear"


def too_stiff(model: Model, rate: float, length: float, steps: int) -> str:
    return (
        f"it is too stiff for its unit: its fastest time scale is {1 / rate:.2g} s, so a unit of {length:g} s takes "
        f"{steps:,} steps or more. Rates are per second: check the parameters, or shorten `unit`"
        + _EXACT
        * model.linear
    )


def _errors(errors: Errors) -> str:
    (mass, mean), (mass_target, mean_target) = map(math.sqrt, errors.totals), map(math.sqrt, TARGETS)
    return (
        f"the Monte Carlo errors are {mass:.2g} in the log-likelihood and {mean:.2g} sd in the mean, "
        f"where the default aims at {mass_target:g} and {mean_target:g}"
    )


def at_ceiling(model: Model, errors: Errors, budget: float, price: int) -> str:
    return (
        f"{_errors(errors)}. At {price:,} operations a step it stops at {budget:,.0f} particle-steps a unit, to keep "
        "up with the feed. Raise `estimator.budget`, or lower `estimator.window`" + _EXACT * model.linear
    )


def misfit(model: Model, errors: Errors) -> str:
    return (
        f"{_errors(errors)}. The data does not fit the model, which more particles would not cure, so the budget is "
        "not raised. Fit the model again, or set `estimator.budget`" + _EXACT * model.linear
    )
