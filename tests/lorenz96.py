"""Lorenz-96 in twenty dimensions, and an ensemble Kalman filter for it that shares no code with the package."""

import numpy as np

from .zoo import normal, toml

SIZE, PERIOD, UNIT = 20, 0.05, 0.2
_SUBSTEPS = 10


def _move(states, diffusion, random):
    """One period on, by Heun's method."""

    def drift(x):
        return (np.roll(x, -1, axis=-1) - np.roll(x, 2, axis=-1)) * np.roll(x, 1, axis=-1) - x + 8

    dt = PERIOD / _SUBSTEPS
    for _ in range(_SUBSTEPS):
        shaken, slope = states + diffusion * dt**0.5 * random.standard_normal(states.shape), drift(states)
        states = shaken + 0.5 * dt * (slope + drift(shaken + dt * slope))
    return states


def simulate(units, diffusion, seed):
    """The times, the true states and the readings, with unit noise. The last closes the last unit."""
    random = np.random.default_rng(seed)
    states = [8 + random.standard_normal(SIZE)]
    for _ in range(100 + round(units * UNIT / PERIOD)):
        states.append(_move(states[-1], diffusion, random))
    states = np.array(states[100:])
    return PERIOD * np.arange(len(states)), states, states + random.standard_normal(states.shape)


def configuration(start, diffusion, estimator=""):
    drifts = (f"(x{(at + 1) % SIZE} - x{(at - 2) % SIZE}) * x{(at - 1) % SIZE} - x{at} + 8" for at in range(SIZE))
    state = {f"x{at}": (drift, diffusion, normal(start[at], 1)) for at, drift in enumerate(drifts)}
    observe = {f"y{at}": (f"x{at}", 1.0) for at in range(SIZE)}
    return "[compute]\nthreads = 1\n" + toml(state, observe, stream=f"unit = {UNIT}", estimator=estimator)


def ensemble_kalman(start, diffusion, readings, members=1000):
    """Its means at the end of each unit: before the reading there, which belongs to the next unit, and after it."""
    random, before, after = np.random.default_rng(0), [], []
    states = start + random.standard_normal((members, SIZE))
    for reading in readings:
        before.append(states.mean(axis=0))
        covariance, perturbed = np.cov(states.T), reading + random.standard_normal(states.shape)
        states = states + (perturbed - states) @ np.linalg.solve(covariance + np.eye(SIZE), covariance)
        after.append(states.mean(axis=0))
        states = _move(states, diffusion, random)
    each = round(UNIT / PERIOD)
    return np.array(before[each::each]), np.array(after[each::each])
