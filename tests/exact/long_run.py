"""Exact filters for long runs with gaps. They share no code with the package.

Each takes the readings and some times, and gives a `Truth` at each of those, from the readings before it.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.linalg import expm


class Truth(NamedTuple):
    means: np.ndarray  # By time and component.
    sds: np.ndarray
    likelihoods: np.ndarray  # The log density of all the readings so far.


def _follow(law, predict, update, moments, times, values, ends):
    """`update` returns the new law and the reading's log density."""
    now, row, total, found = 0.0, 0, 0.0, []
    for end in ends:
        while row < len(times) and times[row] < end - 1e-9:
            law, gained = update(predict(law, times[row] - now), values[row])
            now, row, total = times[row], row + 1, total + gained
        law, now = predict(law, end - now), end
        found.append((*moments(law), total))
    return Truth(*map(np.array, zip(*found, strict=True)))


def _condition(mean, covariance, slope, innovation, noise):
    """Kalman's update, for any number of filters along the leading axes."""
    cross = (covariance * slope[..., None, :]).sum(axis=-1)
    spread = (cross * slope).sum(axis=-1) + noise**2
    gain, density = cross / spread[..., None], -0.5 * (innovation**2 / spread + np.log(2 * np.pi * spread))
    return mean + gain * innovation[..., None], covariance - gain[..., None] * cross[..., None, :], density


def kalman(linear, times, values, ends):
    """For a `Linear` with one channel."""

    def update(law, value):
        *law, density = _condition(*law, linear.H[0], value - linear.g[0] - linear.H[0] @ law[0], linear.noise[0])
        return law, density

    start, moments = (linear.mean, np.diag(linear.sd**2)), lambda law: (law[0], law[1].diagonal() ** 0.5)
    return _follow(start, lambda law, span: linear.predict(*law, span), update, moments, times, values, ends)


def grid(hybrid, times, values, ends):
    """For a `Hybrid`, with the cells' error taken out of the means and likelihoods. A regime's sd is at least 0.01."""
    fine, coarse = (_grid(own, times, values, ends) for own in (hybrid, hybrid.coarser()))
    means = hybrid.extrapolated(fine.means, coarse.means, circular=hybrid.periodic)
    return Truth(means, fine.sds, hybrid.extrapolated(fine.likelihoods, coarse.likelihoods))


def _grid(hybrid, times, values, ends):
    def update(mass, density):
        return mass * density / (mass @ density), np.log(mass @ density)

    def moments(mass):
        means, covariance = hybrid._moments(mass / mass.sum())
        return means, covariance.diagonal() ** 0.5

    densities = hybrid._densities(values, None)
    return _follow(hybrid.start, lambda mass, span: hybrid._move(span) @ mass, update, moments, times, densities, ends)


def _weighted(logs, values, variances=0.0):
    weights = np.exp(logs - logs.max())
    mean = weights @ values / weights.sum()
    return mean, np.sqrt(weights @ ((values - mean) ** 2 + variances) / weights.sum())


def _normalised(logs):
    total = logs.max() + np.log(np.exp(logs - logs.max()).sum())
    return logs - total, total


def constant_gain(linear, prior, times, values, ends, cells=3001):
    """The reading is g times the one component of a `Linear`. A Kalman filter for each g on a grid; g comes last."""
    gains = prior[0] + prior[1] * np.linspace(-5, 5, cells)

    def predict(law, span):
        forward, offset, noise = linear.move(span)
        return forward[0] * law[0] + offset, forward**2 * law[1] + noise, law[2]

    def update(law, value):
        mean, covariance, density = _condition(*law[:2], gains[:, None], value - gains * law[0][:, 0], linear.noise[0])
        logs, total = _normalised(law[2] + density)
        return (mean, covariance, logs), total

    def moments(law):
        return zip(_weighted(law[2], law[0][:, 0], law[1][:, 0, 0]), _weighted(law[2], gains), strict=True)

    logs = _normalised(stats.norm.logpdf(gains, *prior))[0]
    start = np.tile(linear.mean, (cells, 1)), np.full((cells, 1, 1), linear.sd**2), logs
    return _follow(start, predict, update, moments, times, values, ends)


def branching(growth, spread, start, share, times, values, ends, count=400_000):
    """dx = growth x dt + spread sqrt(x) dW, which can die out, read as Poisson counts. Its steps are drawn exactly."""
    random = np.random.default_rng(0)

    def predict(x, span):
        scale = spread**2 * np.expm1(growth * span) / (2 * growth)
        return random.gamma(random.poisson(x * np.exp(growth * span) / scale), scale) if span else x

    def update(x, value):
        weights = np.cumsum((share * x) ** value * np.exp(-share * x))
        return x[weights.searchsorted((np.arange(count) + 0.5) * weights[-1] / count)], np.nan

    return _follow(np.full(count, start), predict, update, lambda x: ([x.mean()], [x.std()]), times, values, ends)


def iterated(linear, sensor, times, values, ends):
    """An iterated extended Kalman filter: all but exact once the posterior is narrow beside the sensor's curve."""

    def update(law, value):
        (mean, covariance), about = law, law[0]
        for _ in range(8):
            slope = np.transpose([(sensor(about + 1e-3 * row) - sensor(about)) * 1e3 for row in np.eye(len(mean))])
            gain = np.linalg.solve(slope @ covariance @ slope.T + np.diag(linear.noise**2), slope @ covariance).T
            about = mean + gain @ (value - sensor(about) - slope @ (mean - about))
        return (about, covariance - gain @ slope @ covariance), np.nan

    start, moments = (linear.mean, np.diag(linear.sd**2)), lambda law: (law[0], law[1].diagonal() ** 0.5)
    return _follow(start, lambda law, span: linear.predict(*law, span), update, moments, times, values, ends)


def building(parameters, recording, count=100_000):
    """Two temperatures and a conductance G that drifts, at each reading but the first and before it is used.

    G is drawn, and each path has a Kalman filter. The recording has evenly spaced t, T_ext, P_hea and T_int.
    """
    random, p, span = np.random.default_rng(0), parameters, recording["t"][1] - recording["t"][0]
    nodes, inputs = np.linspace(-20, 160, 181), np.column_stack([recording["T_ext"], recording["P_hea"]])

    def transition(g):
        """Of the temperatures, the inputs and their slopes; and the noise's covariance."""
        drift, inner = np.zeros((6, 6)), 1 / p["Ri"]
        drift[0, :3], drift[1, :4] = (
            np.array([-g - inner, inner, g]) / p["Cw"],
            np.array([inner, -inner, 0, 1]) / p["Ci"],
        )
        drift[2, 4] = drift[3, 5] = 1.0
        block = expm(
            span * np.block([[-drift[:2, :2], np.diag([p["sw"] ** 2, 0])], [np.zeros((2, 2)), drift[:2, :2].T]])
        )
        return np.hstack([expm(span * drift)[:2], block[2:, 2:].T @ block[:2, 2:]])

    table, found = np.array([transition(g) for g in nodes]), []
    g, logs = 70 + 15 * stats.norm.ppf((np.arange(count) + 0.5) / count), np.zeros(count)
    mean, covariance = np.tile([26.6, 26.7], (count, 1)), np.tile(0.01 * np.eye(2), (count, 1, 1))
    for row, value in enumerate(recording["T_int"][:-1]):
        mean, covariance, density = _condition(mean, covariance, np.array([0, 1.0]), value - mean[:, 1], p["e"])
        logs = _normalised(logs + density)[0]
        if count * np.exp(2 * logs).sum() > 2:
            kept = np.exp(logs).cumsum().searchsorted((np.arange(count) + 0.5) / count)
            g, mean, covariance, logs = g[kept], mean[kept], covariance[kept], 0 * logs
        step = 0.002 * span**0.5 * random.standard_normal(count)
        share, below = np.modf(np.clip(g + step / 2 - nodes[0], 0, len(nodes) - 1.001))
        move, g = table[below.astype(int)] + share[:, None, None] * np.diff(table, axis=0)[below.astype(int)], g + step
        known = np.concatenate([inputs[row], (inputs[row + 1] - inputs[row]) / span])
        mean = (move[..., :2] @ mean[..., None])[..., 0] + move[..., 2:6] @ known
        covariance = move[..., :2] @ covariance @ move[..., :2].swapaxes(1, 2) + move[..., 6:]
        parts = [_weighted(logs, mean[:, i], covariance[:, i, i]) for i in range(2)] + [_weighted(logs, g)]
        found.append((*zip(*parts, strict=True), np.nan))
    return Truth(*map(np.array, zip(*found, strict=True)))
