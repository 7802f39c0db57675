"""The Kalman filter of a linear model with inputs, by an ODE solver. It shares no code with the package."""

import numpy as np
from scipy.integrate import solve_ivp

from .kalman import Answer


def held(times, values, initial=0.0):
    """Each of these gives an input's value at `t`, as it is known when the data has reached `limit`."""
    return lambda t, limit: np.append(initial, values)[np.searchsorted(times, t, side="right")]


def interpolated(times, values, initial=0.0):
    def value(t, limit):
        known = np.asarray(times) <= limit + 1e-9
        return (
            np.interp(t, np.asarray(times)[known], np.asarray(values)[known], left=initial) if known.any() else initial
        )

    return value


def filter_driven(parts, inputs, knots, times, values, mean, sd, units, lateness=0.0):
    """`parts(t, *inputs)` gives A, c, S, H, g and the noise, of one channel. The unit is 1."""
    size = len(mean)
    mean, covariance, answer, likelihood = np.array(mean, float), np.diag(np.square(sd)), Answer(0.0, 1.0), 0.0
    readings = dict(zip(np.asarray(times).tolist(), values, strict=True))
    for end in range(1, units + 1):

        def at(t, end=end):
            return [np.array(part, float) for part in parts(t, *(item(t, end + lateness) for item in inputs))]

        stops = [t for t in np.union1d(times, knots).tolist() if end - 1 < t < end]
        for first, last in zip([end - 1, *stops], [*stops, end], strict=True):
            if first in readings:
                _, _, _, H, g, noise = at(first)
                cross, innovation = covariance @ H, readings[first] - H @ mean - g
                spread = H @ cross + noise**2
                mean, covariance = mean + cross * innovation / spread, covariance - np.outer(cross, cross) / spread
                likelihood -= 0.5 * (innovation**2 / spread + np.log(2 * np.pi * spread))

            def slopes(t, y, first=first, last=last):
                (A, c, S, *_), P = at(min(max(t, first), np.nextafter(last, first))), y[size:].reshape(size, size)
                return np.append(A @ y[:size] + c, A @ P + P @ A.T + S @ S.T)

            start = np.append(mean, covariance)
            y = solve_ivp(slopes, (first, last), start, "DOP853", rtol=1e-11, atol=1e-13, first_step=last - first).y
            mean, covariance = y[:size, -1], y[size:, -1].reshape(size, size)
        answer.add(mean, covariance, likelihood, 0.0)
    return answer
