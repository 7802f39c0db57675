"""Find the maximum of a smooth log-likelihood, in coordinates without bounds. SciPy does the climbing.

Slopes come from twin filters, each with one coordinate shifted. An objective takes all such points at once, as rows.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ..arrays import Floats

Objective = Callable[[Floats], Floats]
_SHIFT, _STEP = 1e-4, 0.1  # For a slope, and for a curvature: in standard errors.
_FLATTEST = 1e-6  # A curvature, in those of the coordinates alone.


def value_at(objective: Objective, point: Floats) -> float:
    return objective(point[None]).item()


def probe_scales(
    objective: Objective, point: Floats, here: float, widest: Floats, guess: Floats | None = None
) -> Floats:
    """For each coordinate alone, about the standard error that the curvature implies, up to `widest`."""
    scales, pending = widest.copy() if guess is None else np.minimum(guess, widest), np.arange(len(point))
    growing = scales < widest
    for _ in range(40):
        moves = np.diag(scales)[pending]
        bends = abs(2 * here - objective(np.vstack([point + moves, point - moves])).reshape(2, -1).sum(axis=0))
        growing[pending] &= (bends < 0.1) & (scales[pending] < widest[pending])
        unsettled = growing[pending] | ~(bends < 4)
        if not unsettled.any():
            break
        pending, factors = pending[unsettled], np.where(np.isfinite(bends), np.sqrt(bends).clip(0.1, 10), 4)[unsettled]
        scales[pending] = np.minimum(scales[pending] / factors, widest[pending])
    return scales


class Quadratic(NamedTuple):
    """An objective near a point, in units of `scales`."""

    scales: Floats
    slope: Floats
    bend: Floats  # Minus the Hessian.

    @property
    def information(self) -> Floats:
        """`bend`, in the coordinates' own units."""
        return np.asarray(self.bend / np.outer(self.scales, self.scales))


def within(frame: Floats, widest: Floats) -> Floats:
    return np.asarray(frame / np.maximum(1.0, (abs(frame) / widest[:, None]).max(axis=0)))


def measure(objective: Objective, point: Floats, here: float, scales: Floats, step: float = _STEP) -> Quadratic:
    """By central differences, of that `step` in the `scales`."""
    size, axes, (rows, columns) = len(point), np.diag(scales) * step, np.triu_indices(len(point), 1)
    moves = np.vstack([axes, axes[rows] + axes[columns]])
    ahead, behind = objective(np.vstack([point + moves, point - moves])).reshape(2, -1)
    bends = (2 * here - ahead - behind) / step**2
    bend = np.diag(bends[:size])
    bend[rows, columns] = bend[columns, rows] = (bends[size:] - bends[rows] - bends[columns]) / 2
    slope = (ahead - behind)[:size] / (2 * step)
    return Quadratic(scales, *(np.nan_to_num(part, posinf=0, neginf=0) for part in (slope, bend)))


def broad_information(objective: Objective, point: Floats, here: float, widest: Floats, out: float = 1.0) -> Floats:
    """Minus the Hessian, over about `out` standard errors along each of its own axes. Shorter ripples are lost."""

    def flattened(points: Floats) -> Floats:
        return (objective(points) - here) / out**2

    frame = frame_of(
        measure(flattened, point, 0.0, probe_scales(flattened, point, 0.0, widest), 0.5).information, widest
    )

    def along(steps: Floats) -> Floats:
        return flattened(point + steps @ frame.T)

    origin, inverse, room = np.zeros(len(point)), np.linalg.inv(frame), 1 / (abs(frame) / widest[:, None]).max(axis=0)
    scales = probe_scales(along, origin, 0.0, room, np.ones(len(point)))
    return np.asarray(out**2 * inverse.T @ measure(along, origin, 0.0, scales, 1.0).information @ inverse)


def frame_of(information: Floats, widest: Floats) -> Floats:
    """Its columns are about a standard error each, on uncorrelated axes, and move no coordinate beyond `widest`."""
    scales = 1 / np.sqrt(np.maximum(information.diagonal(), widest**-2))
    sizes, axes = np.linalg.eigh(information * np.outer(scales, scales))
    return within(scales[:, None] * axes / np.sqrt(np.maximum(abs(sizes), _FLATTEST)), widest)


def _round(
    objective: Objective, point: Floats, here: float, near: Quadratic, widest: Floats, enough: float
) -> tuple[Floats, float]:
    """L-BFGS-B on the axes of the curvature, boxed in so that it cannot leap onto a plateau. Return the gain too."""
    frame, size = frame_of(near.information, widest), len(point)

    def moved(steps: Floats) -> Floats:
        return np.asarray(point + (steps @ frame.T).clip(-2 * widest, 2 * widest))

    def losses(steps: Floats) -> Floats:
        return np.nan_to_num(here - objective(moved(steps)), nan=1e9).clip(None, 1e9)

    def loss_and_slope(step: Floats) -> tuple[float, Floats]:
        found = losses(step + np.eye(size + 1, size, -1) * _SHIFT)
        return found[0], (found[1:] - found[0]) / _SHIFT

    limits = 2 / (abs(frame) / widest[:, None]).max(axis=0)
    newton = (frame.T @ (near.slope / near.scales)).clip(-limits, limits)
    promised, loss = float(newton @ newton) / 2, losses(newton[None]).item()
    if promised < enough / 10 or (promised < 1 and abs(promised + loss) < 0.2 * promised):
        return moved(newton), -loss
    options = {"maxiter": 2 * size + 8, "ftol": enough**2 / 40, "gtol": math.sqrt(enough / size) / 4, "maxls": 8}
    bounds = list(zip(-limits, limits, strict=True))
    found = minimize(loss_and_slope, newton * (loss < 0), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    if promised > 10 * enough > -found.fun:  # Differences can mislead on a rough surface; a simplex needs none.
        simplex = found.x + 0.5 * np.eye(size + 1, size, -1)
        plain = {"initial_simplex": simplex, "maxfev": 25 * size, "fatol": enough / 2, "xatol": 25 * enough}
        found = minimize(lambda step: losses(step[None]).item(), found.x, method="Nelder-Mead", options=plain)
    return moved(found.x), -float(found.fun)


def climb(
    objective: Objective, point: Floats, reach: Callable[[Floats], Floats], enough: float
) -> tuple[Floats, float]:
    """In rounds, each no further than twice the `reach`, until one gains less than `enough`."""
    best, scales = value_at(objective, point), None
    for _ in range(40 if math.isfinite(best) else 0):
        widest = reach(point)
        scales = probe_scales(objective, point, best, widest, scales)
        found, gain = _round(objective, point, best, measure(objective, point, best, scales), widest, enough)
        if gain > 0:
            point, best = found, best + gain
        if not gain > enough:
            break
    return point, best
