"""Maximum likelihood.

The Gaussian filter's likelihood is smooth and quick, and exact for a linear model or for regimes alone, so it is
climbed first. For any other model the stream's engine takes over from there.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import brentq

from ..arrays import Floats
from ..errors import InputError
from .likelihood import Likelihood
from .parameters import Free
from .search import climb, climb_in_stages, curvature, frame_of, probe_scales

_FLAT = 0.02  # A change in log-likelihood that tells nothing.
_GIVEN_UP = 0.1  # Log-likelihood spent to keep a value off its bound: a noise of zero would make a useless filter.
_RIDGE = 1e-4  # An eigenvalue of the curvature's correlation matrix.
_STIFF = 1.0  # A rate, times the spacing of the readings.
_RESTRAINT = 200.0  # Log-likelihood, for each square of the log of a rate's excess.
_LOOSENING = 3.0
_INSISTS = 2.0  # The gain in log-likelihood for which a faster rate is allowed.
_DRAWS = 2**13  # For each component, at most.
_DRAW_STEPS = 4e8  # In one evaluation, at most.
_NOISE_VARIANCE, _ROUGH_VARIANCE = 0.2**2, 0.45**2  # Of one evaluation, at best; and of a rough one.


@dataclass
class Fit:
    values: dict[str, float]
    errors: dict[str, float]  # Absent for a parameter that has a warning in its place.
    log_likelihood: float
    warnings: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


class _Search:
    def __init__(self, likelihood: Likelihood, free: list[Free], progress: Callable[[str, float], None]) -> None:
        self.likelihood, self.free, self.progress = likelihood, free, progress
        self.start = np.array([item.coordinate(item.start) for item in free])
        self.bounded = np.array([item.bounded for item in free])
        self.done = 0.0
        self.exact = likelihood.model.linear or not likelihood.model.state
        self.enough = 2e-3 if self.exact else 0.15  # An approximate likelihood's top need not be found so well.
        self.most_rate = _STIFF / likelihood.spacing

    def values(self, point: Floats) -> dict[str, float]:
        return {item.name: item.value(place) for item, place in zip(self.free, point.tolist(), strict=True)}

    def reach(self, point: Floats) -> Floats:
        """How far each coordinate may sensibly move at a time."""
        return np.where(self.bounded, 1.0, np.maximum(abs(point), np.where(self.start, abs(self.start), 1.0)))

    def gaussian(self, point: Floats) -> float:
        return self.likelihood.gaussian(self.values(point))

    def stiffness(self, point: Floats) -> float:
        """The log of the model's fastest rate, over the most that is allowed."""
        return math.log(max(self.likelihood.fastest_rate(self.values(point)) / self.most_rate, 1e-300))

    def restrained(self, point: Floats) -> float:
        self.progress("Gaussian filter", self.done)
        return self.gaussian(point) - _RESTRAINT * max(self.stiffness(point), 0.0) ** 2

    def within_rate(self, point: Floats, move: Floats) -> Floats:
        """As much of a move as leaves the model no faster than is allowed, or than it is."""
        most = max(self.stiffness(point), 0.0) + 1e-9
        if self.stiffness(point + move) <= most:
            return point + move
        return point + move * float(brentq(lambda part: self.stiffness(point + part * move) - most, 0, 1, xtol=1e-4))

    def climb_within_reason(self, share: float) -> tuple[Floats, float]:
        """Keep the model's rates to what the readings' spacing can show, and raise that limit only as the data insists.

        Noise that is white from one reading to the next is explained as well by any faster rate, however vast.
        """
        best, top = self.climb_gaussian(self.start, share)
        while (stiff_start := self.stiffness(self.start) > 0.1) or self.stiffness(best) > -0.01:
            limit, start = self.most_rate, self.start if stiff_start else best
            self.most_rate *= _LOOSENING * math.exp(max(self.stiffness(start), 0.0))
            point, value = self.climb_gaussian(start, share, tries=4 if stiff_start else 1)
            if not value > top + _INSISTS:
                self.most_rate = limit
                self.likelihood.regrid(self.values(best), exactly=True)
                break
            best, top = point, value
        return best, self.gaussian(best)

    def climb_gaussian(self, origin: Floats, share: float, tries: int = 4) -> tuple[Floats, float]:
        """From the given start and a few around it, then again as the grid is fitted to what was found."""
        self.likelihood.regrid(self.values(origin), exactly=False)
        random = np.random.default_rng(0)
        factors = [np.zeros(len(self.start)), *random.choice([-1.4, 1.4], (tries - 1, len(self.start)))]
        starts = [np.where(self.bounded, origin + factor, origin * np.exp(factor / 2)) for factor in factors]
        best, top = origin, -math.inf
        for count, start in enumerate(starts):
            self.done = max(self.done, share * count / (len(starts) + 1))
            point, value = climb(self.restrained, start, self.reach, self.enough)
            if value > top + 10 * self.enough:
                best, top = point, value
            elif math.isfinite(top) and (value > top - 10 * self.enough or self.likelihood.steps > 2**17):
                break
        for exactly in (False, True) if math.isfinite(top) else ():
            for _ in range(4):
                self.likelihood.regrid(self.values(best), exactly=exactly)
                before = self.restrained(best)
                best, top = climb(self.restrained, best, self.reach, self.enough)
                if not top > before + 1:
                    break
        self.done = share
        return best, top

    def settle_edges(self, point: Floats, top: float) -> tuple[Floats, dict[int, str]]:
        """Find the parameters that do nothing or have run to a bound, and pull the second kind back."""
        point, notes, axes, adrift = point.copy(), {}, np.eye(len(point)), set()
        for index, axis in enumerate(axes):  # Once a noise has gone, its rate is adrift. It waits at its start.
            back = self.within_rate(point, (self.start[index] - point[index]) * axis)
            is_rate = abs(self.stiffness(point - axis) - self.stiffness(point)) > 1e-6
            if is_rate and min(self.gaussian(back), self.gaussian(point - axis)) > top - _FLAT:
                point = back
                adrift.add(index)
        for index in sorted(range(len(point)), key=adrift.__contains__):
            item, axis = self.free[index], axes[index]

            def loss(move: float, axis: Floats = axis, top: float = top) -> float:
                return min(top - self.gaussian(self.within_rate(point, move * axis)), 1e9)

            back = self.start[index] - point[index]  # The search may have gone a long way onto a plateau.
            far = (
                np.array([min(back, 0) - 30, max(back, 0) + 30])
                if item.bounded
                else self.reach(point)[index] * np.array([-3, 3])
            )
            flat = [loss(move) < _FLAT or (item.bounded and loss(math.copysign(5, move)) < _FLAT) for move in far]
            if all(loss(move) < _FLAT for move in far):
                point[:] = self.within_rate(point, back * axis)
                notes[index] = "is not identified: the likelihood does not depend on it, so it is left as it was"
            elif item.bounded and any(flat):
                side = int(loss(far[0]) > loss(far[1])) if all(flat) else flat.index(True)
                if loss(far[1 - side]) > _GIVEN_UP:
                    move = brentq(lambda move: loss(move) - _GIVEN_UP, 0.0, far[1 - side], xtol=0.01)
                    point[:] = self.within_rate(point, move * axis)
                edge = item.value(math.copysign(math.inf, far[side]))
                edge = 0.0 if abs(edge) < 1e-80 else edge if abs(edge) < 1e80 else math.copysign(math.inf, edge)
                notes[index] = (
                    f"runs to its bound of {edge:g}; it is set just inside, at a cost of {_GIVEN_UP} in log-likelihood"
                )
            top = self.gaussian(point)
        return point, notes

    def climb_engine(self, point: Floats, moving: list[int], *, guided: bool) -> tuple[Floats, float, Floats, bool]:
        """Along the `moving` coordinates. If `guided`, the Gaussian filter's likelihood has its top at `point`."""
        likelihood, seeds, axes = self.likelihood, iter(range(1, 10**9)), np.eye(len(point))[moving].T
        first, variance = likelihood.by_engine(self.values(point), 1024, 0)
        if not math.isfinite(variance):
            raise InputError("the state always leaves the model's domain at the starting values; start from others")
        if not moving:
            return point, first, np.zeros((len(point), len(point))), True
        most = min(_DRAWS * len(likelihood.model.components), _DRAW_STEPS / likelihood.steps)
        draws = int(max(min(1024 * variance / _NOISE_VARIANCE, most), 2048))

        def objective(move: Floats, *, rough: bool = False) -> float:
            self.done += (1 - self.done) / (6 * len(moving) ** 2 + 30)
            self.progress(likelihood.engine.title, self.done)
            count = min(draws, max(draws // 4, int(1024 * variance / _ROUGH_VARIANCE))) if rough else draws
            return likelihood.by_engine(self.values(point + axes @ move), count, next(seeds), rough=rough)[0]

        still, reach = np.zeros(len(moving)), self.reach(point)[moving]
        frame = (
            frame_of(lambda move: self.gaussian(point + axes @ move), still, reach) if guided else np.diag(reach) / 8
        )
        move, top, bend, settled = climb_in_stages(objective, frame, reach, guided=guided)
        return self.within_rate(point, axes @ move), top, axes @ bend @ axes.T, settled


def _standard_errors(bend: Floats) -> tuple[Floats, list[list[int]]]:
    """From minus the Hessian. Also the sets of coordinates that lie along a ridge."""
    scale = np.sqrt(np.maximum(bend.diagonal(), 1e-300))
    sizes, axes = np.linalg.eigh(bend / np.outer(scale, scale))
    ridges = [np.flatnonzero(abs(axis) > 0.1).tolist() for axis in axes.T[sizes < _RIDGE]]
    return np.sqrt((axes**2 / np.where(sizes < _RIDGE, np.inf, sizes)).sum(axis=1)) / scale, ridges


@np.errstate(all="ignore")
def maximise(likelihood: Likelihood, free: list[Free], progress: Callable[[str, float], None]) -> Fit:
    """`progress(stage, fraction)` is called along the way."""
    search, warnings = _Search(likelihood, free, progress), []
    if not free:
        likelihood.regrid({}, exactly=True)
        return Fit(
            {}, {}, likelihood.gaussian({}) if likelihood.model.linear else likelihood.by_engine({}, 2**14, 0)[0]
        )
    point, top = search.climb_within_reason(0.9 if search.exact else 0.2)
    if search.exact:
        if not math.isfinite(top):
            raise InputError("the likelihood cannot be worked out at the starting values; start from others")
        point, notes = search.settle_edges(point, top)
        top, scales = search.gaussian(point), probe_scales(search.gaussian, point, search.reach(point))
        bend = curvature(search.gaussian, point, scales) / np.outer(scales, scales)
    else:
        point, notes = search.settle_edges(point, top) if math.isfinite(top) else (point, {})
        moving = [index for index in range(len(free)) if index not in notes]
        point, top, bend, settled = search.climb_engine(point, moving, guided=math.isfinite(top))
        if not settled:
            warnings.append("the search had not settled when it stopped; run fit again on its output")
    inner = [index for index in range(len(free)) if index not in notes]
    errors, ridges = _standard_errors(bend[np.ix_(inner, inner)]) if inner else (np.empty(0), [])
    for ridge in ridges:
        for place in ridge:
            others = ", ".join(free[inner[other]].name for other in ridge if other != place)
            notes[inner[place]] = "is not identified" + (f" apart from {others}; fix one of them" if others else "")
    found = {}
    for index, error in zip(inner, errors.tolist(), strict=True):
        item = free[index]
        if index not in notes:
            found[item.name] = abs(item.value(point[index] + 1e-4) - item.value(point[index] - 1e-4)) / 2e-4 * error
            if error > 2 * search.reach(point)[index] and item.bounded:
                warnings.append(f"{item.name} is barely identified: its standard error is several times its size")
    warnings += [f"{free[index].name} {note}" for index, note in sorted(notes.items())]
    return Fit(search.values(point), found, top, warnings)
