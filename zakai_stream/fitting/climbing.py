"""Climb the smooth likelihood: from several starts, within a limit on the model's rates, and back from its bounds."""

import math

import numpy as np
from scipy.optimize import brentq

from ..arrays import Floats
from ..model.compiled import CompiledModel
from .scoring import ascend
from .search import climb, probe_scales, value_at
from .surface import Surface

_FLAT = 0.02  # A change in log-likelihood that tells nothing.
_GIVEN_UP = 0.1  # Log-likelihood spent to keep a value off its bound: a noise of zero would make a useless filter.
_STIFF = 1.0  # A rate, times the spacing of the readings.
_RESTRAINT = 200.0  # Log-likelihood, for each square of the log of a rate's excess.
_LOOSENING = 3.0
_INSISTS = 2.0  # The gain in log-likelihood for which a faster rate is allowed.
_ROUGHLY = 0.25  # A further start need only show that it leads to the same top.
_WELL_KNOWN = 0.2  # A standard error, over the reach. Such a parameter is at no edge.
_EXACT_PART, _PART, _SHARE = 2**14, 2**11, 16  # A first climb takes so many readings, or one in so many if more.


class Climber:
    def __init__(self, surface: Surface) -> None:
        self.surface, self.start = surface, surface.start
        self.enough = surface.likelihood.resolution
        self.most_rate = _STIFF / surface.likelihood.spacing
        self.scales: Floats | None = None  # About each coordinate's standard error, with the others fixed.
        self.doubtful: list[int] = []  # The coordinates for which that is large.
        self.forgone: float | None = None  # If it has stopped at that limit: what a higher one gained.

    def smooth(self, point: Floats) -> float:
        return value_at(self.surface.smooth, point)

    def _stiffness(self, model: CompiledModel | None) -> float:
        return math.log(max(self.surface.likelihood.fastest_rate(model) / self.most_rate, 1e-300))

    def stiffness(self, point: Floats) -> float:
        """The log of the model's fastest rate, over the most that is allowed."""
        return self._stiffness(self.surface.model_at(point))

    def _ascend(self, point: Floats, *, held: float | None = None, enough: float = 0.0) -> tuple[Floats, float]:
        """By scoring, and if that does not settle by L-BFGS-B. The stiffness is kept under 0, or `held` at a value."""
        surface, enough = self.surface, max(enough, self.enough)

        def excess(model: CompiledModel | None) -> float:
            return max(self._stiffness(model), 0.0) if held is None else self._stiffness(model) - held

        def scored(model: CompiledModel | None) -> Floats:
            found, over = surface.likelihood.scored(model), excess(model)
            found[0] -= _RESTRAINT * over**2
            return np.append(found, math.sqrt(2 * _RESTRAINT) * over)

        def restrained(model: CompiledModel | None) -> float:
            return surface.likelihood.smooth(model) - _RESTRAINT * excess(model) ** 2

        def noting(points: Floats) -> list[Floats]:
            found = surface.each(scored, points)
            if held is None and found[0][0] > surface.top:
                surface.note(points[0], found[0][0])
            return found

        point, top, settled = ascend(noting, point, surface.reach, enough)
        if not settled:
            point, top = climb(lambda rows: np.array(surface.each(restrained, rows)), point, surface.reach, enough)
        return point, top

    def within_rate(self, point: Floats, move: Floats) -> Floats:
        """As much of a move as leaves the model no faster than is allowed, or than it is."""
        most = max(self.stiffness(point), 0.0) + 1e-9
        if self.stiffness(point + move) <= most:
            return point + move
        return point + move * float(brentq(lambda part: self.stiffness(point + part * move) - most, 0, 1, xtol=1e-4))

    def find_top(self, share: float) -> tuple[Floats, float]:
        """A long recording is first climbed on a part of it. `share` is of the whole fit's progress."""
        surface, whole = self.surface, self.surface.likelihood
        rows = max(_EXACT_PART if whole.model.linear else _PART, whole.course.rows // _SHARE)
        if whole.course.rows < 3 * rows:
            return self._climb_within_reason(self.start, share, 4)
        surface.likelihood = whole.over(whole.course.part(rows))
        try:
            point, _ = self._climb_within_reason(self.start, share / 2, 4)
        finally:
            surface.likelihood = whole
        surface.note(point, -math.inf)
        surface.regrid(point, finely=False)
        # What the part knows little of, such as a weekly cycle, may have gone astray there.
        here = self.smooth(point)
        for index in range(len(point)):
            back = np.where(np.arange(len(point)) == index, self.start, point)
            if (value := self.smooth(back)) > here - _FLAT:
                point, here = back, value
        return self._climb_within_reason(point, share, 1)

    def _climb_within_reason(self, origin: Floats, share: float, tries: int) -> tuple[Floats, float]:
        """Keep the model's rates to what the readings' spacing can show, and raise that limit only as the data insists.

        Noise that is white from one reading to the next is explained as well by any faster rate, however vast. So a
        small gain is refused, unless it leads to a top that is inside the new limit.
        """
        best, top = self._climb(origin, share, tries)
        while (stiff_start := self.stiffness(origin) > 0.1) or self.stiffness(best) > -0.01:
            limit, start, self.forgone = self.most_rate, origin if stiff_start else best, None
            self.most_rate *= _LOOSENING * math.exp(max(self.stiffness(start), 0.0))
            point, value = self._climb(start, share, tries if stiff_start else 1)
            inside = value > top + _FLAT and self.stiffness(point) < -0.1 and self._is_a_top(point, value)
            if not (inside or value > top + _INSISTS):
                self.most_rate = limit
                self.forgone = value - top if self.stiffness(best) > -0.01 else None
                self.surface.regrid(best, finely=True)
                break
            best, top = point, value
        self.surface.note(best, top := self.smooth(best))
        return best, top

    def _is_a_top(self, point: Floats, value: float) -> bool:
        """Rather than a plateau: whether the likelihood falls when the model is made to be faster still."""
        return self._ascend(point, held=self.stiffness(point) + 0.5)[1] < value - _FLAT

    def _climb(self, origin: Floats, share: float, tries: int) -> tuple[Floats, float]:
        """From the given start and a few around it, then again as the grid is fitted to what was found."""
        surface, random = self.surface, np.random.default_rng(0)
        surface.regrid(origin, finely=False)
        factors = [np.zeros(len(origin)), *random.choice([-1.4, 1.4], (tries - 1, len(origin)))]
        starts = [np.where(surface.bounded, origin + factor, origin * np.exp(factor / 2)) for factor in factors]
        best, top = origin, -math.inf
        for count, start in enumerate(starts):
            surface.done = max(surface.done, share * count / (len(starts) + 1))
            point, value = self._ascend(start, enough=_ROUGHLY if math.isfinite(top) else 0.0)
            if value > top + 10 * self.enough:
                best, top = self._ascend(point) if math.isfinite(top) else (point, value)
            elif math.isfinite(top) and (value > top - 4 * _ROUGHLY or surface.likelihood.course.steps > 2**17):
                break
        for _ in range(5 if math.isfinite(top) and not surface.likelihood.model.linear else 0):
            surface.regrid(best, finely=True)
            surface.note(best, before := self.smooth(best))
            best, top = self._ascend(best)
            if not top > before + 1:
                break
        surface.done = max(surface.done, share)
        return best, top

    def settle_edges(self, point: Floats, top: float) -> tuple[Floats, dict[int, str]]:
        """Find the parameters that do nothing or have run to a bound, and pull the second kind back."""
        surface, point, notes, axes, adrift = self.surface, point.copy(), {}, np.eye(len(point)), set()
        reach = surface.reach(point)
        self.scales = probe_scales(surface.smooth, point, top, reach, reach / math.sqrt(surface.likelihood.course.rows))
        doubtful = self.doubtful = np.flatnonzero(self.scales > _WELL_KNOWN * reach).tolist()
        for index in doubtful:  # Once a noise has gone, its rate is adrift. It waits at its start.
            axis = axes[index]
            back = self.within_rate(point, (self.start[index] - point[index]) * axis)
            is_rate = abs(self.stiffness(point - axis) - self.stiffness(point)) > 1e-6
            if is_rate and min(self.smooth(back), self.smooth(point - axis)) > top - _FLAT:
                point = back
                adrift.add(index)
        for index in sorted(doubtful, key=adrift.__contains__):
            if note := self._settle(point, top, index):
                notes[index], top = note, self.smooth(point)
        return point, notes

    def _settle(self, point: Floats, top: float, index: int) -> str | None:
        """Move one coordinate of the point, if it is at an edge."""
        item, axis = self.surface.free[index], np.eye(len(point))[index]

        def loss(move: float) -> float:
            return min(top - self.smooth(self.within_rate(point, move * axis)), 1e9)

        back, reach = self.start[index] - point[index], self.surface.reach(point)[index]
        # The search may have gone a long way onto a plateau.
        far = [min(back, 0) - 30, max(back, 0) + 30] if item.bounded else [-3 * reach, 3 * reach]
        losses = list(map(loss, far))
        if max(losses) < _FLAT:
            point[:] = self.within_rate(point, back * axis)
            return "is not identified: the likelihood does not depend on it, so it is left as it was"
        flat = [
            item.bounded and min(own, loss(math.copysign(5, move))) < _FLAT
            for move, own in zip(far, losses, strict=True)
        ]
        if not any(flat):
            return None
        side = int(losses[0] > losses[1]) if all(flat) else flat.index(True)
        if losses[1 - side] > _GIVEN_UP:
            point[:] = self.within_rate(
                point, axis * brentq(lambda move: loss(move) - _GIVEN_UP, 0, far[1 - side], xtol=0.01)
            )
        edge = item.value(math.copysign(math.inf, far[side]))
        edge = 0.0 if abs(edge) < 1e-80 else edge if abs(edge) < 1e80 else math.copysign(math.inf, edge)
        return (
            f"runs to its bound of {edge:g}; it is set just inside, at a cost of {_GIVEN_UP} in log-likelihood. "
            "The other standard errors take it as known, and may be too small"
        )
