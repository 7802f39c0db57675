"""The exact Kalman filter, in any dimension. It shares no code with the package.

The signal is dX = (A X + c) dt + S dW, moved between observations by the matrix exponential. An increment over
[t, t + dt) is a reading of (H X_t + g) dt with variance noise^2 dt.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import expm


@dataclass
class Linear:
    A: object
    S: object
    H: object
    noise: object
    mean: object
    sd: object
    c: object = 0.0
    g: object = 0.0
    _moves: dict = field(default_factory=dict)

    def __post_init__(self):
        self.A, self.S, self.H = (np.atleast_2d(np.array(item, float)) for item in (self.A, self.S, self.H))
        self.mean, self.sd, self.c = (np.zeros(len(self.A)) + item for item in (self.mean, self.sd, self.c))
        self.noise, self.g = (np.zeros(len(self.H)) + item for item in (self.noise, self.g))

    def move(self, span):
        """The transition matrix, offset and noise covariance over `span` (Van Loan, then repeated doubling)."""
        key = round(span, 12)
        if key not in self._moves:
            size = len(self.A)
            halvings = max(0, int(np.ceil(np.log2(max(span * abs(self.A).sum(), 1e-9)))))
            short = span / 2**halvings
            block = expm(short * np.block([[-self.A, self.S @ self.S.T], [np.zeros((size, size)), self.A.T]]))
            forward = block[size:, size:].T
            offset = expm(short * np.block([[self.A, self.c[:, None]], [np.zeros((1, size + 1))]]))[:size, size]
            noise = forward @ block[:size, size:]
            for _ in range(halvings):
                forward, offset, noise = (
                    forward @ forward,
                    forward @ offset + offset,
                    forward @ noise @ forward.T + noise,
                )
            self._moves[key] = forward, offset, noise
        return self._moves[key]

    def predict(self, mean, covariance, span):
        forward, offset, noise = self.move(span)
        return forward @ mean + offset, forward @ covariance @ forward.T + noise

    def simulate(self, times, random, dt=None):
        """States and readings at `times`, from the initial law at time 0."""
        state, now, states = self.mean + self.sd * random.standard_normal(len(self.A)), 0.0, []
        roots = {}
        for t, normal in zip(times, random.standard_normal((len(times), len(self.A))), strict=True):
            forward, offset, noise = self.move(t - now)
            if id(noise) not in roots:
                values, vectors = np.linalg.eigh(noise)
                roots[id(noise)] = vectors * np.sqrt(values.clip(0))
            state, now = forward @ state + offset + roots[id(noise)] @ normal, t
            states.append(state)
        clean = np.array(states) @ self.H.T + self.g
        errors = self.noise * random.standard_normal(clean.shape)
        return np.array(states), clean + errors if dt is None else clean * dt + errors * np.sqrt(dt)

    def filter(self, times, values, unit, dt=None):
        """The posterior at the end of every unit."""
        values = np.reshape(values, (len(times), -1))
        first, last = int(times[0] // unit), int((times[-1] + 1e-9) // unit)
        mean, covariance, now = self.mean, np.diag(self.sd**2), first * unit
        answer, likelihood, null, row = Answer(first * unit, unit), 0.0, 0.0, 0
        scale = 1.0 if dt is None else dt
        for index in range(first, last + 1):
            end = (index + 1) * unit
            while row < len(times) and times[row] < end - 1e-9:
                mean, covariance = self.predict(mean, covariance, times[row] - now)
                for channel, value in enumerate(values[row]):
                    if not np.isnan(value):
                        h, variance = self.H[channel] * scale, self.noise[channel] ** 2 * scale
                        cross = covariance @ h
                        spread, innovation = h @ cross + variance, value - h @ mean - self.g[channel] * scale
                        mean, covariance = (
                            mean + cross * (innovation / spread),
                            covariance - np.outer(cross, cross / spread),
                        )
                        likelihood -= 0.5 * (innovation**2 / spread + np.log(2 * np.pi * spread))
                        null -= 0.5 * (value**2 / variance + np.log(2 * np.pi * variance))
                now, row = times[row], row + 1
            mean, covariance = self.predict(mean, covariance, end - now)
            now = end
            answer.add(mean, covariance, likelihood, null)
        return answer


class Answer:
    """Exact values at the end of each unit; the log densities run from the start."""

    def __init__(self, start, unit):
        self.start, self.unit = start, unit
        self.means, self.covariances, self.likelihoods, self.nulls = [], [], [0.0], [0.0]

    def add(self, mean, covariance, likelihood, null):
        self.means.append(mean)
        self.covariances.append(covariance)
        self.likelihoods.append(likelihood)
        self.nulls.append(null)

    def log_likelihood(self, start, end):
        first, last = (round((time - self.start) / self.unit) for time in (start, end))
        return self.likelihoods[last] - self.likelihoods[first]

    def log_gamma(self):
        """Over the whole span."""
        return self.likelihoods[-1] - self.nulls[-1]
