"""Models that the Gaussian engine is held to. Each is written twice: as a configuration, and in NumPy alone."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

OCV = (3.0, 3.2, -7.0, 7.6, -2.6)  # Volts, as a polynomial in the state of charge.


@dataclass
class Problem:
    model: str
    drift: Callable  # Of the state and the time.
    diffusion: list
    sense: Callable
    noise: list | None  # None for counts.
    mean: list
    sd: list
    period: float
    unit: float
    substeps: int  # Of the fourth-order Runge-Kutta method, between two readings.
    current: Callable | None = None

    def text(self, estimator, stream=""):
        names = ["a", "b", "c", "d"][: len(self.mean)]
        starts = {
            name: f"initial = {{ mean = {m}, sd = {s} }}" for name, m, s in zip(names, self.mean, self.sd, strict=True)
        }
        keys = f'topic = "in"\nmodels = ["m"]\nkind = "samples"\nunit = {self.unit}\n{stream}'
        return f"[models.m]\n{self.model % starts}\n[streams.s]\n{keys}\n[streams.s.estimator]\n{estimator}\n"

    def data(self, units, seed):
        """Columns, by Euler's method on a fine grid."""
        random, step = np.random.default_rng(seed), self.period / (20 * self.substeps)
        times = np.arange(round(units * self.unit / self.period)) * self.period
        state, means = random.normal(self.mean, self.sd), []
        for time in times:
            means.append(self.sense(state, time))
            for kick in random.standard_normal((20 * self.substeps, len(state))) * self.diffusion * step**0.5:
                state = state + self.drift(state, time) * step + kick
        readings = random.poisson(means).astype(float) if self.noise is None else random.normal(means, self.noise)
        columns = {"t": times, **dict(zip("yz", readings.T, strict=False))}
        return columns | ({"current": self.current(times)} if self.current else {})


def _load(time):
    return np.where(time // 60 % 3 == 0, 0.0, np.where(time // 60 % 3 == 1, 3.0, 1.0))


PROBLEMS = {
    "pendulum": Problem(
        """state.a = { drift = "b", diffusion = 0, %(a)s }
        state.b = { drift = "-9.81 * sin(a)", diffusion = 0.3, %(b)s }
        observe.y = { mean = "sin(a)", noise = 0.3 }""",
        lambda x, t: np.array([x[1], -9.81 * np.sin(x[0])]), [0, 0.3], lambda x, t: np.sin(x[:1]), [0.3],
        [1.5, 0], [0.3, 0.3], 0.05, 0.5, 1,
    ),
    "range and bearing": Problem(
        """state.a = { drift = "c", diffusion = 0, %(a)s }
        state.b = { drift = "d", diffusion = 0, %(b)s }
        state.c = { drift = 0, diffusion = 0.1, %(c)s }
        state.d = { drift = 0, diffusion = 0.1, %(d)s }
        observe.y = { mean = "sqrt(a**2 + b**2)", noise = 1 }
        observe.z = { mean = "atan2(b, a)", noise = 0.03 }""",
        lambda x, t: np.array([x[2], x[3], 0, 0]), [0, 0, 0.1, 0.1],
        lambda x, t: np.array([np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])]), [1, 0.03],
        [200, 50, 1.5, 0], [10, 10, 0.5, 0.5], 1.0, 5.0, 1,
    ),
    "Lorenz-63": Problem(
        """state.a = { drift = "10 * (b - a)", diffusion = 2, %(a)s }
        state.b = { drift = "a * (28 - c) - b", diffusion = 2, %(b)s }
        state.c = { drift = "a * b - 8 / 3 * c", diffusion = 2, %(c)s }
        observe.y = { mean = "a", noise = 1 }""",
        lambda x, t: np.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]), [2, 2, 2],
        lambda x, t: x[:1], [1], [1, 1, 24], [2, 2, 2], 0.05, 0.25, 2,
    ),
    "counts": Problem(
        """state.a = { drift = "-0.5 * a", diffusion = 0.4, %(a)s }
        observe.y = { law = "poisson", mean = "30 * exp(a)" }""",
        lambda x, t: -0.5 * x, [0.4], lambda x, t: 30 * np.exp(x), None, [0], [0.4], 0.2, 1.0, 1,
    ),
    "battery": Problem(
        """inputs.current = {}
        state.a = { drift = "-current / 7200", diffusion = 2e-4, %(a)s }
        state.b = { drift = "(0.015 * current - b) / 30", diffusion = 3e-4, %(b)s }
        observe.y = { mean = "3 + a * (3.2 + a * (-7 + a * (7.6 - 2.6 * a))) - b - 0.02 * current", noise = 0.005 }""",
        lambda x, t: np.array([-_load(t) / 7200, (0.015 * _load(t) - x[1]) / 30]), [2e-4, 3e-4],
        lambda x, t: np.array([np.polynomial.polynomial.polyval(x[0], OCV) - x[1] - 0.02 * _load(t)]), [0.005],
        [0.8, 0], [0.05, 0.005], 1.0, 10.0, 1, _load,
    ),
}  # fmt: skip
