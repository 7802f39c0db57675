"""Quantiles and forecasts, from a sample of the carriers. They are consistent at the base level, not unbiased."""

from typing import Any

import numpy as np

from ....arrays import Floats
from ....model.compiled import CompiledModel
from ...distributions import Gaussian
from ...result import Moments
from ...samples import describe_all


def forecast(
    model: CompiledModel, states: Floats, now: float, horizons: tuple[float, ...], levels: tuple[float, ...],
    longest_step: float, key: int,
) -> list[dict[str, Any]]:  # fmt: skip
    """The law of every reported function at each horizon, if no more data came."""
    forecasts, reached = [], 0.0
    for index, horizon in enumerate(horizons):
        states = model.propagate(states, now + reached, now + horizon, longest_step, key ^ index)
        forecasts.append({"horizon": horizon, "filter": describe_all(model, states, now + horizon, levels)})
        reached = horizon
    return forecasts


def moments_of(model: CompiledModel, law: Gaussian, sample: Floats, time: float) -> Moments:
    """Of a re-acquired state. It is an approximation, so its errors are given as large as its spread."""
    values = describe_all(model, sample, time, ()).values()
    mean, sd = (np.array([value[key] for value in values], dtype=float) for key in ("mean", "sd"))
    mean[: model.states], sd[: model.states] = law.mean, np.sqrt(np.maximum(law.covariance.diagonal(), 0.0))
    return Moments(mean.tolist(), sd.tolist(), sd.tolist())
