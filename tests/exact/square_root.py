"""Exact filters for two diffusions that touch the edge of their range. They share no code with the package."""

import numpy as np
from scipy import special, stats

from .grid import Grid


class Cells(Grid):
    """A chain on cells between `edges`, whose transition comes from a known law."""

    def __init__(self, edges, noise, start):
        self.edges, self.x, self.noise = edges, (edges[1:] + edges[:-1]) / 2, noise
        self.h, self.mean, self.sd, self._moves = lambda x: x, self.x[np.searchsorted(edges, start)], 0.0, {}

    def _matrix(self, span):
        key = round(span, 10)
        if key not in self._moves:
            self._moves[key] = np.diff(self.distribution(span), axis=0) if key else np.eye(len(self.x))
        return self._moves[key]

    def _moved(self, mass, span):
        return self._matrix(span) @ mass

    def simulate(self, times, random, dt=None):
        cell, states = np.searchsorted(self.x, self.mean), []
        for span in np.diff(times, prepend=0.0):
            chances = self._matrix(span)[:, cell].clip(0)
            cell = random.choice(len(self.x), p=chances / chances.sum())
            states.append(self.x[cell])
        return np.array(states), states + self.noise * random.standard_normal(len(times))


class CoxIngersollRoss(Cells):
    """dx = (level - x) dt + s sqrt(x) dW, whose transition is a non-central chi-squared law."""

    def __init__(self, level, s, noise, start):
        super().__init__(np.linspace(0, 2.6, 651) ** 2, noise, start)
        self.level, self.s = level, s

    def distribution(self, span):
        scale = self.s**2 * (1 - np.exp(-span)) / 4
        return stats.ncx2.cdf(self.edges[:, None] / scale, 4 * self.level / self.s**2, self.x * np.exp(-span) / scale)


class WrightFisher(Cells):
    """dx = (a (1 - x) - b x) / 2 dt + sqrt(x (1 - x)) dW, whose transition is a series of Jacobi polynomials."""

    def __init__(self, a, b, noise, start):
        super().__init__(np.sin(np.linspace(0, np.pi / 2, 501)) ** 2, noise, start)
        self.a, self.b = a, b

    def distribution(self, span):
        a, b, edges, n = self.a, self.b, self.edges, np.arange(1, 80)[:, None]
        norms = (
            special.gammaln(n + a) + special.gammaln(n + b) - special.gammaln(n + a + b - 1) - special.gammaln(n + 1)
        )
        factors = np.exp(-n * (n + a + b - 1) / 2 * span - norms) * (2 * n + a + b - 1)
        integrals = -(edges**a) * (1 - edges) ** b * special.eval_jacobi(n - 1, b, a, 2 * edges - 1) / n
        starts = special.eval_jacobi(n, b - 1, a - 1, 2 * self.x - 1)
        return stats.beta.cdf(edges, a, b)[:, None] + (factors * integrals).T @ starts
