"""Guided filters in other libraries. This runs in each library's own environment, for `guided.py`.

Each is handed the exact transition and the best one-step proposal, worked out by hand. That uses the independence of
the components, so their steps grow linearly with the dimension, where a guide for any model grows with its square.
"""

import math
import sys
import time

import numpy as np

RATE, NOISE = 64, 0.05
_KEPT = math.exp(-1 / RATE)
_ADDED = (1 - _KEPT**2) / 2
_PREDICTED = _ADDED + NOISE**2
_GAIN = _ADDED / _PREDICTED
_SPREAD = math.sqrt(_GAIN) * NOISE


def simulate(size: int, steps: int) -> np.ndarray:
    random, states = np.random.default_rng(size), [np.zeros(size)]
    for _ in range(steps - 1):
        states.append(_KEPT * states[-1] + math.sqrt(_ADDED) * random.standard_normal(size))
    return np.array(states) + NOISE * random.standard_normal((steps, size))


def with_particles(values: np.ndarray, count: int) -> np.ndarray:
    import particles

    random = np.random.Generator(np.random.SFC64(0))

    class Model(particles.FeynmanKac):
        def M0(self, N: int) -> np.ndarray:
            return self.M(0, np.zeros((N, values.shape[1])))

        def M(self, t: int, xp: np.ndarray) -> np.ndarray:
            return (1 - _GAIN) * _KEPT * xp + _GAIN * values[t] + _SPREAD * random.standard_normal(xp.shape)

        def logG(self, t: int, xp: np.ndarray, x: np.ndarray) -> np.ndarray:
            misses = values[t] - (_KEPT * xp if t else 0 * x)
            return np.einsum("ij,ij->i", misses, misses) * (-0.5 / _PREDICTED)

    (algorithm := particles.SMC(fk=Model(T=len(values)), N=count, resampling="systematic", collect="off")).run()
    return algorithm.W @ algorithm.X


def in_jax():
    """lax.scan in float32."""
    import jax
    import jax.numpy as jnp

    def step(carry: tuple, given: tuple) -> tuple:
        (states, logs), (value, key) = carry, given
        count, (first, second), misses = len(logs), jax.random.split(key), value[:, None] - _KEPT * states
        states = _KEPT * states + _GAIN * misses + _SPREAD * jax.random.normal(first, states.shape)
        weights = jax.nn.softmax(logs := logs - (0.5 / _PREDICTED) * (misses * misses).sum(axis=0))

        def resample() -> tuple:
            marks = (jnp.arange(count) + jax.random.uniform(second)) / count
            return states[:, jnp.searchsorted(weights.cumsum(), marks)], jnp.zeros(count)

        return jax.lax.cond(count * (weights @ weights) > 2, resample, lambda: (states, logs)), None

    def whole(values: jax.Array, count: int) -> jax.Array:
        start, keys = (jnp.zeros((values.shape[1], count)), jnp.zeros(count)), jax.random.key(0)
        states, logs = jax.lax.scan(step, start, (values, jax.random.split(keys, len(values))))[0]
        return states @ jax.nn.softmax(logs)

    return jax.jit(whole, static_argnums=1)


if __name__ == "__main__":
    run, values = with_particles if sys.argv[1] == "particles" else in_jax(), simulate(int(sys.argv[2]), 2 * RATE)
    mean, variance, costs = np.zeros(values.shape[1]), 0.0, []
    for value in values:
        gain = 1 / (1 + NOISE**2 / (_KEPT**2 * variance + _ADDED))
        mean, variance = _KEPT * mean + gain * (value - _KEPT * mean), gain * NOISE**2
    for count in (2048, 8192, 32768) * 2:  # The first round compiles.
        began = time.process_time()
        assert abs(np.asarray(run(values, count)) - mean).max() < math.sqrt(variance)
        costs.append((time.process_time() - began) / count / len(values) * 1e9)
    print(min(costs))
