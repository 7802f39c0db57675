"""Which parameters differ between the runs of a pooled fit, and so are better learnt by each device."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from ..arrays import Floats
from .drafting import toml_key
from .parameters import NOISE
from .result import Fit
from .scoring import ascend
from .search import measure, probe_scales
from .surface import Surface

_FEWEST_RUNS, _MOST_RUNS, _MOST_ROWS = 3, 24, 1024
_CHANCE = 1e-3
_VAGUE = 3.0  # In reaches: the sd of a prior that keeps a short run's values from running off.


def _own_values(surface: Surface, pooled: Floats) -> Floats | None:
    """One run's coordinates, and their variances."""
    surface.regrid(pooled, finely=False)
    sds = _VAGUE * surface.reach(pooled)

    def scored(points: Floats) -> list[Floats]:
        found = surface.each(surface.likelihood.scored, points)
        pulls = (points - pooled) / sds
        return [
            np.concatenate([own[:1] - pull @ pull / 2, own[1:], pull]) for own, pull in zip(found, pulls, strict=True)
        ]

    point, top, _ = ascend(scored, pooled, surface.reach, 0.1)
    if not math.isfinite(top):
        return None
    here = surface.smooth(point[None]).item()
    near = measure(surface.smooth, point, here, probe_scales(surface.smooth, point, here, surface.reach(point)))
    sizes, axes = np.linalg.eigh(near.information * np.outer(sds, sds))
    return np.array([point, axes**2 @ (1 / (1 + sizes.clip(0))) * sds**2])


@np.errstate(all="ignore")
def suggest_learning(surface: Surface, fit: Fit) -> list[str]:
    """By Cochran's test, with the spread as DerSimonian and Laird estimate it."""
    likelihood, free = surface.likelihood, [item for item in surface.free if item.name in fit.errors]
    runs = [run.part(_MOST_ROWS) for run in likelihood.course.runs() if run.rows > len(free)]
    if len(runs) < _FEWEST_RUNS or not free:
        return []
    # A positive parameter's coordinate is to be its log, and any other's the value itself.
    logs = [item.low >= 0 and fit.values[item.name] > 0 for item in free]
    free = [
        replace(item, start=fit.values[item.name], low=0.0 if log else -math.inf, high=math.inf)
        for item, log in zip(free, logs, strict=True)
    ]
    (fitted := likelihood.over(likelihood.course)).compiled = likelihood.at(fit.values) or likelihood.compiled
    surfaces = [Surface(fitted.over(run), free, 1, lambda *_: None) for run in runs[:: -(-len(runs) // _MOST_RUNS)]]
    found = [own for item in surfaces if (own := _own_values(item, item.start)) is not None]
    remarks = []
    for item, log, (values, variances) in zip(
        free, logs, np.transpose(found) if len(found) >= _FEWEST_RUNS else (), strict=False
    ):
        weights = 1 / variances
        scatter = weights @ (values - weights @ values / weights.sum()) ** 2
        if chdtrc(len(values) - 1, scatter) < _CHANCE and item.name not in likelihood.model.learn:
            sd = math.sqrt((scatter - len(values) + 1) / (weights.sum() - weights @ weights / weights.sum()))
            line = f"learn.{toml_key(item.name)} = {{ sd = {sd:.2g}{', log = true' * log} }}"
            cure = (
                "make it a parameter, and `learn` that"
                if item.name.startswith(NOISE)
                else f"to give each its own, add {line}"
            )
            remarks.append(f"{item.name} differs between the runs; {cure}")
    return remarks
