"""Exact forward-backward passes. They share no code with the package."""

import numpy as np


def on_a_grid(hybrid, times, values, wanted, until):
    """The mean and sd of each reported function at the `wanted` times, each given the readings before its `until`."""
    marks = np.union1d(np.round([*times, *wanted], 9), [0.0])
    densities = dict(zip(np.round(times, 9), hybrid._densities(values, None), strict=True))
    before, mass = [], hybrid.start
    for time, span in zip(marks, np.diff(marks, append=marks[-1]), strict=True):
        before.append(mass)
        mass = mass * densities.get(time, 1.0)
        mass = hybrid._move(span) @ mass / mass.sum()

    def backward(first, limit):
        later, found = np.ones(len(mass)), {}
        for at in range(marks.searchsorted(limit - 1e-9) - 1, first - 1, -1):
            later = later @ hybrid._move(marks[at + 1] - marks[at]) if found else later
            later = found[at] = later * densities.get(marks[at], 1.0) / later.max()
        return found

    places, whole = marks.searchsorted(np.round(wanted, 9)), backward(0, np.inf) if np.isinf(until).any() else {}
    laws = [
        before[at] * (whole if np.isinf(limit) else backward(at, limit)).get(at, 1.0)
        for at, limit in zip(places, np.broadcast_to(until, len(places)), strict=True)
    ]
    means, covariances = zip(*(hybrid._moments(law / law.sum()) for law in laws), strict=True)
    return np.array(means), np.sqrt([item.diagonal() for item in covariances])


def by_conditioning(linear, times, values, wanted):
    """For one channel: the joint normal law of the states at all these times, given all these readings."""
    marks, size = np.union1d(times, wanted), len(linear.A)
    mean, covariance = linear.predict(linear.mean, np.diag(linear.sd**2), marks[0])
    for span in np.diff(marks):
        forward, offset, noise = linear.move(span)
        cross = forward @ covariance[-size:]
        mean = np.append(mean, forward @ mean[-size:] + offset)
        covariance = np.block([[covariance, cross.T], [cross, cross[:, -size:] @ forward.T + noise]])
    sensor = np.kron(np.eye(len(marks))[marks.searchsorted(times)], linear.H)
    gain = np.linalg.solve(sensor @ covariance @ sensor.T + linear.noise**2 * np.eye(len(times)), sensor @ covariance).T
    mean, variance = mean + gain @ (values - sensor @ mean), (covariance - gain @ sensor @ covariance).diagonal()
    return (part.reshape(-1, size)[marks.searchsorted(wanted)] for part in (mean, np.sqrt(variance)))
