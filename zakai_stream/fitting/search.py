"""Find the maximum of a log-likelihood, in coordinates without bounds. SciPy does the climbing."""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from ..arrays import Floats

Objective = Callable[[Floats], float]
_MANY = 8  # Parameters. A whole quadratic in more takes too many evaluations, so the Gaussian filter's curvature stays.
_PROGRESS = 0.5  # In log-likelihood, from one round to the next.


def probe_scales(objective: Objective, point: Floats, widest: Floats) -> Floats:
    """For each coordinate alone, about the standard error that the curvature implies, up to `widest`."""
    here, scales = objective(point), widest.copy()
    for index, axis in enumerate(np.eye(len(point))):
        for _ in range(40):
            bend = abs(2 * here - objective(point + scales[index] * axis) - objective(point - scales[index] * axis))
            if bend < 4:
                break
            scales[index] /= min(math.sqrt(bend), 10.0) if math.isfinite(bend) else 4.0
    return scales


def climb(
    objective: Objective, point: Floats, reach: Callable[[Floats], Floats], enough: float
) -> tuple[Floats, float]:
    """L-BFGS-B, rescaled and boxed in by `reach` at each round, so that it cannot leap onto a plateau.

    It stops at a round that gains less than `enough`.
    """
    best = objective(point)
    for _ in range(30 if math.isfinite(best) else 0):
        widest = reach(point)
        scales = probe_scales(objective, point, widest)

        def loss(step: Floats, point: Floats = point, scales: Floats = scales, best: float = best) -> float:
            value = best - objective(point + step * scales)
            return min(value, 1e9) if math.isfinite(value) else 1e9

        limits = [(-size, size) for size in 2 * widest / scales]
        options = {"eps": 1e-4, "maxiter": 40, "ftol": enough**2 / 40}
        found = minimize(loss, np.zeros(len(point)), method="L-BFGS-B", bounds=limits, options=options)
        if found.fun > -0.5:  # Differences can mislead on a rough surface; a simplex needs none.
            simplex = found.x + np.vstack([np.zeros(len(point)), 0.5 * np.eye(len(point))])
            options = {"initial_simplex": simplex, "maxfev": 25 * len(point), "fatol": enough / 2, "xatol": 25 * enough}
            found = minimize(loss, found.x, method="Nelder-Mead", options=options)
        if found.fun > -1e-6:
            break
        point, best = point + found.x * scales, best - found.fun
        if found.fun > -enough:
            break
    return point, best


def curvature(objective: Objective, point: Floats, scales: Floats) -> Floats:
    """Minus the Hessian, in units of `scales`."""
    size, step = len(point), 0.1
    axes, matrix = np.diag(scales) * step, np.zeros((size, size))
    for i, j in itertools.combinations_with_replacement(range(size), 2):
        corners = [objective(point + a * axes[i] + b * axes[j]) * a * b for a in (1, -1) for b in (1, -1)]
        matrix[i, j] = matrix[j, i] = -sum(corners) / (4 * step**2)
    return np.nan_to_num(matrix, posinf=0, neginf=0)


def newton_step(objective: Objective, point: Floats, frame: Floats) -> tuple[Floats, float, bool, bool]:
    """On a noisy objective, along each column of `frame` apart. They should be standard errors on uncorrelated axes.

    Returns the point, the value, whether the top was near, and whether `frame` had the curvature about right.
    """
    here = float(np.mean([objective(point) for _ in range(2)]))
    ahead, behind = (np.array([objective(point + side * axis) for axis in frame.T]) for side in (1.5, -1.5))
    slope, bend = (ahead - behind) / 3, (2 * here - ahead - behind) / 1.5**2
    slope = np.where(np.isfinite(slope), slope, 0.0)
    step = (slope / np.fmax(bend, 1.0)).clip(-2, 2)
    return point + frame @ step, here + float(slope @ step) / 2, abs(step).max() < 1, (abs(bend - 1) < 0.6).all()


def climb_noisy(
    objective: Objective, point: Floats, frame: Floats, widest: Floats, random: np.random.Generator
) -> tuple[Floats, float, Floats, bool]:
    """Fit quadratics to a noisy objective, and move to their tops. The columns of `frame` are about a standard error.

    Returns the point, the value, minus the Hessian, and whether the search settled.
    """
    size, radius, best, stalls = len(point), 2.0, -math.inf, 0
    upper = np.triu_indices(size)
    for _ in range(12):
        directions = random.standard_normal((size * (size + 1) + size + 2, size))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        steps = radius * np.vstack([directions, -directions, np.zeros((4, size))])
        values = np.array([objective(point + frame @ step) for step in steps])
        usable = np.isfinite(values)
        design = np.column_stack([np.ones(len(steps)), steps, (steps[:, :, None] * steps[:, None, :])[:, *upper]])
        if usable.sum() < design.shape[1] + 2:
            frame = frame / 2
            bend, top, moved = np.eye(size), -math.inf, math.inf
            continue
        fitted = np.linalg.lstsq(design[usable], values[usable])[0]
        slope, half = fitted[1 : size + 1], np.zeros((size, size))
        half[upper] = -fitted[size + 1 :]
        sizes, axes = np.linalg.eigh(half + half.T)
        bend = axes * np.maximum(sizes, 1e-9) @ axes.T
        step = axes @ (axes.T @ slope / np.maximum(sizes, 0.1))
        moved = float(np.linalg.norm(step))
        step *= min(1.0, 4 * radius / max(moved, 1e-12))
        top = float(fitted[0] + slope @ step - 0.5 * step @ bend @ step)
        point = point + frame @ step
        if moved < radius and sizes.max() < 4:
            break
        best, stalls = max(best, top), stalls + (top < best + _PROGRESS)
        if stalls == 2:  # The surface is no quadratic, and further rounds would only wander over it.
            moved = moved if moved < radius else math.inf
            break
        radius = min(max(moved / 3, 2.0), 8.0)
        rescale = axes / np.sqrt(sizes.clip(0.25, None))
        rescale /= np.maximum(1.0, (abs(frame @ rescale) * 2 * radius / widest[:, None]).max(axis=0))
        frame, bend = frame @ rescale, rescale.T @ bend @ rescale
    else:
        moved = math.inf
    inverse = np.linalg.inv(frame)
    return point, top, inverse.T @ bend @ inverse, math.isfinite(moved)


def climb_in_stages(
    objective: Callable[..., float], frame: Floats, reach: Floats, *, guided: bool
) -> tuple[Floats, float, Floats, bool]:
    """From the origin, as `climb_noisy`. Rough evaluations find the top and its shape, and good ones check."""
    move: Floats = np.zeros(len(reach))
    many = len(reach) > _MANY
    rough, random = functools.partial(objective, rough=True), np.random.default_rng(0)
    if not (guided and (many or all(newton_step(rough, move, frame)[2:]))):
        found, _, bend, guided = climb_noisy(rough, move, frame, reach, random)
        move, frame = (found, _within(_roots(bend, frame), reach)) if guided else (move, frame)
    settled = fits = False
    for _ in range(3 * guided):
        found, top, settled, fits = newton_step(objective, move, frame)
        move = found if fits or many else move
        if settled or not (fits or many):
            break
    if guided and (many or (settled and fits)):
        return move, top, np.asarray(np.linalg.inv(frame @ frame.T), dtype=float), settled
    return climb_noisy(objective, move, frame, reach, random)


def _roots(bend: Floats, frame: Floats) -> Floats:
    """Standard errors on uncorrelated axes. Where the curvature shows none, `frame` has to do."""
    sizes, axes = np.linalg.eigh(frame.T @ bend @ frame)
    return np.asarray(frame @ axes / np.sqrt(np.where(sizes > 1e-6, sizes, 1.0)))


def _within(frame: Floats, widest: Floats) -> Floats:
    return np.asarray(frame / np.maximum(1.0, (4 * abs(frame) / widest[:, None]).max(axis=0)))


def frame_of(objective: Objective, point: Floats, widest: Floats) -> Floats:
    """For `newton_step`, from a smooth objective."""
    scales = probe_scales(objective, point, widest / 4)
    return _within(_roots(curvature(objective, point, scales) / np.outer(scales, scales), np.diag(scales)), widest)
