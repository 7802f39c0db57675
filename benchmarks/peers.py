"""Particle filters in other libraries. This runs in each library's own environment, for `speed.py`.

It reads jobs as JSON lines: a peer, a model, a file of increments, a level and a number of particles. It answers
with the CPU seconds of a second run (the first compiles) and the filter mean at the end of each unit. Every peer takes
Euler steps, sums the increments within a step, and resamples systematically when half its particles are effective.
"""

import functools
import json
import math
import sys
import time
import warnings
from collections.abc import Callable

import numpy as np

from benchmarks.peer_models import MODELS, RATE, functions

Run = Callable[[np.ndarray, int], np.ndarray]


def with_particles(name: str, steps: int, count: int, *, qmc: bool = False, guided: bool = False) -> Run:
    """A hand-written FeynmanKac on NumPy's fastest generator: much quicker than the library's StateSpaceModel.

    `qmc` is its SQMC. A `guided` step is drawn given its increment, which is best for one component that h equals.
    """
    import particles
    from scipy.special import ndtri

    drift, diffusion, h = functions(name, np)
    size, dt = len(MODELS[name]["state"]), 1 / steps

    class Model(particles.FeynmanKac):
        du = size

        def __init__(self, data: np.ndarray, seed: int) -> None:
            self.T, self.data, self.random = len(data), data, np.random.Generator(np.random.SFC64(seed))

        def move(self, t: int, xp: np.ndarray, normals: np.ndarray) -> np.ndarray:
            parts = (xp,) if size == 1 else xp.T
            if guided:
                mean, variance = xp + drift(xp)[0] * dt, diffusion(xp)[0] ** 2 * dt
                left = variance / (1 + variance * dt)
                self.gain = mean * (self.data[t] - 0.5 * dt * mean) + 0.5 * left * (self.data[t] - dt * mean) ** 2
                return mean + left * (self.data[t] - dt * mean) + math.sqrt(left) * normals[0]
            terms = zip(parts, drift(*parts), diffusion(*parts), normals, strict=True)
            moved = [x + b * dt + (s * math.sqrt(dt)) * z for x, b, s, z in terms]
            return moved[0] if size == 1 else np.array(moved).T

        def M0(self, N: int) -> np.ndarray:
            return self.M(0, np.zeros(N if size == 1 else (N, size)))

        def M(self, t: int, xp: np.ndarray) -> np.ndarray:
            return self.move(t, xp, self.random.standard_normal((size, len(xp))))

        def Gamma0(self, u: np.ndarray) -> np.ndarray:
            return self.Gamma(0, np.zeros(u.shape), u)

        def Gamma(self, t: int, xp: np.ndarray, u: np.ndarray) -> np.ndarray:
            return self.move(t, xp, ndtri(u).reshape(len(xp), size).T)

        def logG(self, t: int, xp: np.ndarray, x: np.ndarray) -> np.ndarray:
            if guided:
                return self.gain
            seen = h(x) if size == 1 else h(*x.T)
            return seen * (self.data[t] - 0.5 * dt * seen)

    def run(data: np.ndarray, seed: int) -> np.ndarray:
        np.random.seed(seed)
        algorithm = particles.SMC(fk=Model(data, seed), N=count, qmc=qmc, resampling="systematic", collect="off")
        means = []
        for step in range(len(data)):
            next(algorithm)
            if (step + 1) % steps == 0:
                means.append(algorithm.W @ (algorithm.X if size == 1 else algorithm.X[:, 0]))
        return np.array(means)

    return run


def with_numpy(name: str, steps: int, count: int) -> Run:
    """The plain filter that one would write by hand."""
    drift, diffusion, h = functions(name, np)
    size, dt = len(MODELS[name]["state"]), 1 / steps

    def run(data: np.ndarray, seed: int) -> np.ndarray:
        random, state, logs, means = np.random.default_rng(seed), list(np.zeros((size, count))), np.zeros(count), []
        for step, increment in enumerate(data):
            terms = zip(state, drift(*state), diffusion(*state), random.standard_normal((size, count)), strict=True)
            state = [x + b * dt + (s * math.sqrt(dt)) * z for x, b, s, z in terms]
            seen = h(*state)
            logs += seen * (increment - 0.5 * dt * seen)
            weights = np.exp(logs - logs.max())
            weights /= weights.sum()
            if (step + 1) % steps == 0:
                means.append(weights @ state[0])
            if count * (weights @ weights) > 2:
                chosen = np.searchsorted(weights.cumsum(), (np.arange(count) + random.random()) / count).clip(
                    0, count - 1
                )
                state, logs = [x[chosen] for x in state], np.zeros(count)
        return np.array(means)

    return run


def with_numba(name: str, steps: int, count: int) -> Run:
    """A scalar loop, with one test of the weights in a unit."""
    import numba

    drift, diffusion, h = (numba.njit(function, fastmath=True) for function in functions(name, np))
    size, dt = len(MODELS[name]["state"]), 1 / steps
    parts = numba.njit(eval(f"lambda x, i: ({''.join(f'x[i, {k}], ' for k in range(size))})"))

    @numba.njit(fastmath=True)
    def loop(data: np.ndarray, random: np.random.Generator) -> np.ndarray:
        state, logs, means = np.zeros((count, size)), np.zeros(count), np.zeros(len(data) // steps)
        for unit in range(len(means)):
            for step in range(unit * steps, (unit + 1) * steps):
                for i in range(count):
                    push, spread = drift(*parts(state, i)), diffusion(*parts(state, i))
                    for k in range(size):
                        state[i, k] += push[k] * dt + spread[k] * math.sqrt(dt) * random.standard_normal()
                    seen = h(*parts(state, i))
                    logs[i] += seen * (data[step] - 0.5 * dt * seen)
            weights = np.exp(logs - logs.max())
            weights /= weights.sum()
            means[unit] = (weights * state[:, 0]).sum()
            if count * (weights * weights).sum() > 2:
                chosen = np.searchsorted(weights.cumsum(), (np.arange(count) + random.random()) / count)
                state, logs = state[np.minimum(chosen, count - 1)], np.zeros(count)
        return means

    return lambda data, seed: loop(data, np.random.default_rng(seed))


def with_scan(name: str, steps: int, count: int) -> Run:
    """lax.scan in float32, with one test of the weights in a unit."""
    import jax
    import jax.numpy as jnp

    drift, diffusion, h = functions(name, jnp)
    size, dt = len(MODELS[name]["state"]), 1 / steps

    def step(carry: tuple, given: tuple) -> tuple:
        (state, logs), (increment, key) = carry, given
        terms = zip(state, drift(*state), diffusion(*state), jax.random.normal(key, (size, count)), strict=True)
        state = tuple(x + b * dt + (s * math.sqrt(dt)) * z for x, b, s, z in terms)
        seen = h(*state)
        return (state, logs + seen * (increment - 0.5 * dt * seen)), None

    def unit(carry: tuple, given: tuple) -> tuple:
        keys = jax.random.split(given[1], steps + 1)
        (state, logs), _ = jax.lax.scan(step, carry, (given[0], keys[1:]))
        weights = jax.nn.softmax(logs)

        def resample() -> tuple:
            chosen = jnp.searchsorted(weights.cumsum(), (jnp.arange(count) + jax.random.uniform(keys[0])) / count)
            return tuple(x[chosen] for x in state), jnp.zeros(count)

        return jax.lax.cond(count * (weights @ weights) > 2, resample, lambda: (state, logs)), weights @ state[0]

    @jax.jit
    def whole(data: jax.Array, key: jax.Array) -> jax.Array:
        start = ((jnp.zeros(count),) * size, jnp.zeros(count))
        return jax.lax.scan(unit, start, (data, jax.random.split(key, len(data))))[1]

    return lambda data, seed: np.asarray(whole(jnp.asarray(data.reshape(-1, steps), jnp.float32), jax.random.key(seed)))


def with_cuthbert(name: str, steps: int, count: int) -> Run:
    """In float32, scanned by hand, since `cuthbert.filter` would keep every step's particles."""
    import jax
    import jax.numpy as jnp
    from cuthbert.smc.particle_filter import build_filter
    from cuthbertlib.resampling import adaptive, systematic

    drift, diffusion, h = functions(name, jnp)
    size, dt = len(MODELS[name]["state"]), 1 / steps

    def move(key: jax.Array, x: jax.Array, _: jax.Array) -> jax.Array:
        return (
            x + jnp.array(drift(*x)) * dt + jnp.array(diffusion(*x)) * math.sqrt(dt) * jax.random.normal(key, (size,))
        )

    built = build_filter(
        lambda key: jnp.zeros(size), move, lambda _, x, increment: h(*x) * (increment - 0.5 * dt * h(*x)), count,
        adaptive.ess_decorator(systematic.resampling, 0.5),
    )  # fmt: skip

    def step(state: tuple, given: tuple) -> tuple:
        return built.filter_combine(state, built.filter_prepare(given[0], key=given[1])), None

    def unit(state: tuple, given: tuple) -> tuple:
        state, _ = jax.lax.scan(step, state, (given[0], jax.random.split(given[1], steps)))
        return state, jax.nn.softmax(state.log_weights) @ state.particles[:, 0]

    @jax.jit
    def whole(data: jax.Array, key: jax.Array) -> jax.Array:
        keys = jax.random.split(key, len(data) + 1)
        return jax.lax.scan(unit, built.init_prepare(key=keys[0])._replace(model_inputs=data[0, 0]), (data, keys[1:]))[
            1
        ]

    return lambda data, seed: np.asarray(whole(jnp.asarray(data.reshape(-1, steps), jnp.float32), jax.random.key(seed)))


PEERS = {
    "particles": with_particles,
    "guided": functools.partial(with_particles, guided=True),
    "SQMC": functools.partial(with_particles, qmc=True),
    "numpy": with_numpy,
    "numba": with_numba,
    "scan": with_scan,
    "cuthbert": with_cuthbert,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")  # SciPy's, that Sobol points are best in powers of two.
    for job in map(json.loads, sys.stdin):
        steps = 2 ** job["level"]
        data = np.load(job["file"]).reshape(-1, RATE // steps).sum(axis=1)
        run = PEERS[job["peer"]](job["model"], steps, job["particles"])
        run(data if job["peer"] in ("scan", "cuthbert") else data[: 16 * steps], 0)  # Long enough to resample.
        began = time.process_time()
        means = run(data, 1)
        print(json.dumps({"seconds": time.process_time() - began, "means": means.tolist()}), flush=True)
