"""A grid solver for one-dimensional non-linear models. It shares no code with the package.

The Fokker-Planck operator is discretised by central differences and exponentiated, so time carries no error.
"""

import numpy as np
from scipy.linalg import expm

from .kalman import Answer


class Grid:
    def __init__(self, drift, diffusion, h, noise, mean, sd, span, cells=601):
        self.drift, self.diffusion, self.h, self.noise, self.mean, self.sd = drift, diffusion, h, noise, mean, sd
        self.x = np.linspace(*span, cells)
        step = self.x[1] - self.x[0]
        spread, push = (diffusion(self.x) ** 2 + 0 * self.x) / (2 * step**2), drift(self.x) / (2 * step)
        jumps = np.diag((spread + push)[:-1], -1) + np.diag((spread - push)[1:], 1)
        self.generator = jumps - np.diag(jumps.sum(axis=0))
        self._moves = {}

    def _moved(self, mass, span):
        key = round(span, 10)
        if key not in self._moves:
            self._moves[key] = expm(self.generator * span)
        return self._moves[key] @ mass

    def simulate(self, times, random, dt=None, step=1e-3):
        state, now, states = self.mean + self.sd * random.standard_normal(), 0.0, []
        for t in times:
            count = int(np.ceil((t - now) / step))
            for normal in random.standard_normal(count):
                span = (t - now) / count
                state += self.drift(state) * span + self.diffusion(state) * np.sqrt(span) * normal
            states.append(state)
            now = t
        clean, errors = self.h(np.array(states)), self.noise * random.standard_normal(len(times))
        return np.array(states), clean + errors if dt is None else clean * dt + errors * np.sqrt(dt)

    def filter(self, times, values, unit, dt=None, phi=lambda x: x):
        x, scale = self.x, 1.0 if dt is None else dt
        mass = np.exp(-0.5 * ((x - self.mean) / self.sd) ** 2) if self.sd else 1.0 * (abs(x - self.mean) < 1e-9)
        mass /= mass.sum()
        answer, likelihood, null, row, now = Answer(0.0, unit), 0.0, 0.0, 0, 0.0
        variance = self.noise**2 * scale
        for index in range(int((times[-1] + 1e-9) // unit) + 1):
            end = (index + 1) * unit
            while row < len(times) and times[row] < end - 1e-9:
                mass = self._moved(mass, times[row] - now) * np.exp(
                    -0.5 * (values[row] - self.h(x) * scale) ** 2 / variance
                )
                likelihood += np.log(mass.sum()) - 0.5 * np.log(2 * np.pi * variance)
                null -= 0.5 * (values[row] ** 2 / variance + np.log(2 * np.pi * variance))
                mass, now, row = mass / mass.sum(), times[row], row + 1
            mass, now = self._moved(mass, end - now), end
            mean = mass @ phi(x)
            answer.add(np.array([mean]), np.array([[mass @ (phi(x) - mean) ** 2]]), likelihood, null)
        return answer
