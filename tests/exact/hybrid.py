"""A grid filter for one component with any law, jumps, regimes, walls or a period. It shares no code with the package.

The state is a Markov chain on (regime, cell), whose generator is exponentiated. The grid's ends reflect, or join.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats
from scipy.linalg import expm

from .kalman import Answer


@dataclass
class Hybrid:
    law: object  # Of (x, regime, dt): a frozen SciPy distribution of the reading.
    drift: object = lambda x, regime: -x
    diffusion: object = lambda x, regime: 1.0
    initial: tuple = (0.0, 0.5)
    span: tuple = (-4.0, 4.0)
    cells: int = 400
    jumps: tuple | None = None  # The rate, mean and sd.
    switches: object = ((0.0,),)  # Rates from each regime to each.
    weights: tuple = (1.0,)
    periodic: bool = False
    reading_period: float = 0.0
    edges: tuple = (-np.inf, np.inf)  # At which the sensor saturates.

    def __post_init__(self):
        edges, kinds = np.linspace(*self.span, self.cells + 1), len(self.weights)
        x, step = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
        self.x, self.regime, self._moves = np.tile(x, kinds), np.repeat(np.arange(kinds), self.cells), {}
        flows = np.kron(np.transpose(self.switches), np.eye(self.cells))
        for regime in range(kinds if self.cells > 1 else 0):
            spread, push = self.diffusion(x, regime) ** 2 / (2 * step**2) + 0 * x, self.drift(x, regime) / (2 * step)
            block = np.diag((spread + push)[:-1], -1) + np.diag((spread - push)[1:], 1)
            if self.periodic:
                block[0, -1], block[-1, 0] = (spread + push)[-1], (spread - push)[0]
            if self.jumps:
                block += self.jumps[0] * step * stats.norm.pdf(x[:, None] - x, *self.jumps[1:])
            flows[np.ix_(self.regime == regime, self.regime == regime)] += block
        self.generator = flows - np.diag(flows.sum(axis=0))
        places = self.x + np.ptp(self.span) * np.c_[range(-5, 6) if self.periodic else [0]]
        start = np.exp(-0.5 * ((places - self.initial[0]) / self.initial[1]) ** 2).sum(axis=0)
        start *= np.take(self.weights, self.regime)
        self.start = start / start.sum()

    def _move(self, span):
        if (key := round(span, 10)) not in self._moves:
            self._moves[key] = expm(self.generator * span).clip(0) if key else np.eye(len(self.x))
        return self._moves[key]

    def simulate(self, times, random, dt=None):
        cell, cells = random.choice(len(self.x), p=self.start), []
        for span, uniform in zip(np.diff(times, prepend=0.0), random.random(len(times)), strict=True):
            cumulative = np.cumsum(self._move(span)[:, cell])
            cells.append(cell := np.searchsorted(cumulative, uniform * cumulative[-1]))
        readings = self.law(self.x[cells], self.regime[cells], dt).rvs(len(times), random_state=random) * 1.0
        return self.x[cells], readings % self.reading_period if self.reading_period else readings.clip(*self.edges)

    def _densities(self, values, dt):
        law, values = self.law(self.x, self.regime, dt), np.reshape(values, (-1, 1))
        if self.reading_period:
            return sum(law.pdf(values + turn * self.reading_period) for turn in range(-30, 31))
        counts, (low, high) = hasattr(law.dist, "pmf"), self.edges
        special = [np.isnan(values), values <= low, values >= high], [1.0, law.cdf(low), law.sf(high - counts)]
        return np.select(*special, law.pmf(values) if counts else law.pdf(values))

    def _moments(self, mass):
        """Of the component if there is one, and then of each regime if there are any."""
        mean = mass @ self.x
        variance, shares = mass @ (self.x - mean) ** 2, np.bincount(self.regime, mass)
        if self.periodic:
            radian = (self.span[1] - self.span[0]) / (2 * np.pi)
            direction = mass @ np.exp(1j * self.x / radian)
            mean, variance = np.angle(direction) % (2 * np.pi) * radian, -2 * np.log(abs(direction)) * radian**2
        shares = shares[: len(shares) * (len(shares) > 1)]
        means, variances = [mean, *shares], [variance, *np.maximum(shares * (1 - shares), 1e-4)]
        return np.array(means[self.cells == 1 :]), np.diag(variances[self.cells == 1 :])

    def coarser(self):
        return replace(self, cells=max(self.cells // 2, 1))

    def extrapolated(self, fine, coarse, circular=False):
        """The grid's error falls as the square of its cell, so a `coarser` one shows it (Richardson)."""
        gap, period = np.subtract(fine, coarse), self.span[1] - self.span[0]
        return fine + ((gap + period / 2) % period - period / 2 if circular else gap) / 3

    def filter(self, times, values, unit, dt=None):
        fine, coarse = (own._filter(times, values, unit, dt) for own in (self, self.coarser()))
        for name in ("means", "covariances", "likelihoods"):
            circular = self.periodic and name == "means"
            setattr(fine, name, list(self.extrapolated(getattr(fine, name), getattr(coarse, name), circular)))
        return fine

    def _filter(self, times, values, unit, dt):
        answer, mass, likelihood, now = Answer(0.0, unit), self.start, 0.0, 0.0
        for index in range(int((times[-1] + 1e-9) // unit) + 1):
            rows = (times + 1e-9) // unit == index
            for time, density in zip(times[rows], self._densities(values[rows], dt), strict=True):
                mass, now = self._move(time - now) @ mass * density, time
                likelihood, mass = likelihood + np.log(mass.sum()), mass / mass.sum()
            mass, now = self._move((index + 1) * unit - now) @ mass, (index + 1) * unit
            answer.add(*self._moments(mass), likelihood, 0.0)
        return answer


@dataclass
class Driven:
    """A `Hybrid` whose generator depends on an input. `at` makes one for a value, which holds until the next time."""

    at: object

    def moves(self, times, inputs):
        grids = {value: self.at(value) for value in set(inputs)}
        return [grids[value]._move(span) for span, value in zip(np.diff(times), inputs, strict=False)]

    def filter(self, times, values, inputs):
        """The means, the variances and the log-likelihood at each time, before its reading. One may be NaN."""
        grid = self.at(inputs[0])
        mass, likelihood, found = grid.start, 0.0, []
        for move, density in zip(self.moves(times, inputs), grid._densities(values, None), strict=False):
            likelihood += np.log(mass @ density)
            mass = move @ (mass * density) / (mass @ density)
            means, covariance = grid._moments(mass)
            found.append((means, covariance.diagonal(), likelihood))
        return [np.array(part) for part in zip(*found, strict=True)]
