"""A model with an exact answer for each sensor law and each kind of dynamics: dull, sharp, and read often."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from .exact.hybrid import Hybrid
from .exact.kalman import Answer, Linear
from .zoo import Case

OU = 'drift = "-x", diffusion = 1, initial = { mean = 0, sd = 0.5 }'


class Written(Case):
    """A case whose model is given as TOML."""

    def __init__(self, model, exact, rate, kind="samples"):
        super().__init__({}, {"y": None}, exact, rate, kind)
        self.model = model

    def text(self, estimator="", stream="", extra=""):
        period = f"period = {self.dt}\n" if self.dt else ""
        stream = f'[streams.s]\ntopic = "in"\nmodels = ["m"]\nkind = "{self.kind}"\n{period}{stream}\n'
        return f"[models.m]\n{self.model}\n{extra}\n{stream}[streams.s.estimator]\n{estimator}\n"


def case(sensor, law, rate, state=OU, more="", kind="samples", **exact):
    model = f"observe.y = {{ {sensor} }}\n" + (f"state.x = {{ {state} }}\n" if state else "") + more
    return Written(model, Hybrid(law, **exact), rate, kind)


def student(noise, rate, dof=3, **more):
    sensor = f'law = "student", mean = "x", noise = {noise}, dof = {dof}'
    return case(sensor, lambda x, r, dt: stats.t(dof, x, noise), rate, **more)


def lognormal(noise, rate, **more):
    sensor = f'law = "lognormal", mean = "3 * exp(x)", noise = {noise}'
    return case(sensor, lambda x, r, dt: stats.lognorm(noise, 0, 3 * np.exp(x - noise**2 / 2)), rate, **more)


def gamma(shape, rate, **more):
    sensor = f'law = "gamma", mean = "2 * exp(x)", shape = {shape}'
    return case(sensor, lambda x, r, dt: stats.gamma(shape, 0, 2 * np.exp(x) / shape), rate, **more)


def poisson(size, rate, **more):
    sensor = f'law = "poisson", mean = "{size} * exp(x)"'
    return case(sensor, lambda x, r, dt: stats.poisson(size * np.exp(x) * (dt or 1)), rate, **more)


def negative_binomial(size, k, rate, **more):
    sensor = f'law = "negative-binomial", mean = "{size} * exp(x)", dispersion = {k}'
    return case(sensor, lambda x, r, dt: stats.nbinom(k, k / (k + size * np.exp(x))), rate, **more)


def binomial(trials, rate, **more):
    sensor = f'law = "binomial", mean = "{trials} / (1 + exp(-x))", trials = {trials}'
    return case(sensor, lambda x, r, dt: stats.binom(trials, special.expit(x)), rate, **more)


def volatility(rate):
    return case('mean = 0, noise = "exp(x / 2)"', lambda x, r, dt: stats.norm(0, np.exp(x / 2)), rate)


def proportional(share, rate, **more):
    sensor = f'mean = "5 + x", noise = "{share} * (5 + x)"'
    return case(sensor, lambda x, r, dt: stats.norm(5 + x, share * (5 + x)), rate, **more)


def angle(noise, rate, dof=None, cells=360):
    """It turns by 100 degrees a second."""
    state = "drift = 100, diffusion = 40, initial = { mean = 180, sd = 30 }, wrap = 360"
    sensor = f'mean = "x", noise = {noise}, wrap = 360' + (f', law = "student", dof = {dof}' if dof else "")
    law = functools.partial(stats.t, dof) if dof else stats.norm
    motion = {"drift": lambda x, r: 100.0, "diffusion": lambda x, r: 40.0, "initial": (180, 30), "span": (0, 360)}
    grid = {"cells": cells, "periodic": True, "reading_period": 360}
    return case(sensor, lambda x, r, dt: law(x, noise), rate, state, **motion, **grid)


def pendulum():
    """An angle that is pulled towards 0, read once a second."""
    state = 'drift = "-100 * sin(x * pi / 180)", diffusion = 60, initial = { mean = 180, sd = 30 }, wrap = 360'
    motion = {"drift": lambda x, r: -100 * np.sin(np.radians(x)), "diffusion": lambda x, r: 60.0, "initial": (180, 30)}
    grid = {"span": (0, 360), "cells": 360, "periodic": True, "reading_period": 360}
    return case('mean = "x", noise = 40, wrap = 360', lambda x, r, dt: stats.norm(x, 40), 1, state, **motion, **grid)


def read(noise, rate, state, **more):
    return case(f'mean = "x", noise = {noise}', lambda x, r, dt: stats.norm(x, noise), rate, state, **more)


def jumps(noise, rate, often=0.3, cells=700):
    state = OU.replace("diffusion = 1", "diffusion = 0.5") + f", jumps = {{ rate = {often}, mean = 0.5, sd = 1.2 }}"
    return read(noise, rate, state, diffusion=lambda x, r: 0.5, jumps=(often, 0.5, 1.2), span=(-6, 8), cells=cells)


def walls(noise, rate, cells=300, start=(1, 0.1)):
    state = f"drift = -0.4, diffusion = 0.6, initial = {{ mean = {start[0]}, sd = {start[1]} }}, range = [0, 1.5]"
    motion = {"drift": lambda x, r: -0.4, "diffusion": lambda x, r: 0.6, "initial": start, "span": (0, 1.5)}
    return read(noise, rate, state, **motion, cells=cells)


def two_regimes(key, calm, other, up=0.2, down=0.5):
    text = f"parameters = {{ {key} = {calm} }}\nregimes.calm = {{ initial = 0.9, to = {{ other = {up} }} }}\n"
    text += f"regimes.other = {{ initial = 0.1, to = {{ calm = {down} }}, parameters = {{ {key} = {other} }} }}"
    return {"more": text, "switches": ((0, up), (down, 0)), "weights": (0.9, 0.1)}


def regime_in_drift(noise, rate, cells=300, **rates):
    state, more = OU.replace("-x", "level - x"), two_regimes("level", 0, 3, **rates)
    return read(noise, rate, state, drift=lambda x, r: 3 * r - x, span=(-3.5, 6.5), cells=cells, **more)


def regime_in_diffusion(noise, rate, cells=400):
    state, more = OU.replace("diffusion = 1", "diffusion = 's'"), two_regimes("s", 0.4, 1.2)
    return read(noise, rate, state, diffusion=lambda x, r: 0.4 + 0.8 * r, cells=cells, **more)


def regimes_alone(noise, rate, **rates):
    sensor, more = f'mean = "level", noise = {noise}', two_regimes("level", 0, 1, **rates)
    return case(sensor, lambda x, r, dt: stats.norm(r, noise), rate, "", cells=1, **more)


def on_and_off():
    """A counter that counts nothing at all in one regime."""
    law, more = lambda x, r, dt: stats.poisson(8 * r * dt), two_regimes("level", 0, 8)
    return case('law = "poisson", mean = "level"', law, 10, "", kind="increments", cells=1, **more)


def everything():
    """Counts of a state that jumps, through a gain that depends on the regime."""
    state = OU + ", jumps = { rate = 0.2, mean = 0, sd = 1 }"
    sensor, more = 'law = "poisson", mean = "gain * exp(x)"', two_regimes("gain", 4, 20)
    law = lambda x, r, dt: stats.poisson((4 + 16 * r) * np.exp(x))  # noqa: E731
    return case(sensor, law, 10, state, jumps=(0.2, 0, 1), span=(-6, 6), **more)


@dataclass
class Accumulated:
    """An Ornstein-Uhlenbeck process, and its integral since the last reading."""

    noise: float

    def __post_init__(self):
        self.linear = Linear([[-1, 0], [1, 0]], [[1], [0]], [[0, 1]], self.noise, [0, 0], [0.5, 0])

    def simulate(self, times, random, dt=None):
        states, _ = self.linear.simulate(times, random)
        return states, np.diff(states[:, 1], prepend=0.0) + self.noise * random.standard_normal(len(times))

    def filter(self, times, values, unit, dt=None):
        answer, mean, covariance, likelihood, now = Answer(0.0, unit), np.zeros(2), np.diag([0.25, 0]), 0.0, 0.0
        for index in range(int(times[-1] + 1e-9) + 1):
            for time, value in zip(*(part[(times + 1e-9) // 1 == index] for part in (times, values)), strict=True):
                (mean, covariance), now = self.linear.predict(mean, covariance, time - now), time
                spread, innovation = covariance[1, 1] + self.noise**2, value - mean[1]
                likelihood += stats.norm.logpdf(innovation, 0, spread**0.5)
                mean = np.array([mean[0] + covariance[0, 1] * innovation / spread, 0])
                covariance = np.diag([covariance[0, 0] - covariance[0, 1] ** 2 / spread, 0])
            (mean, covariance), now = self.linear.predict(mean, covariance, index + 1 - now), index + 1
            answer.add(mean, covariance, likelihood, 0.0)
        return answer


def accumulator(noise, rate):
    model = f'observe.y = {{ mean = "d", noise = {noise} }}\nstate.x = {{ {OU} }}\n'
    return Written(
        model + 'state.d = { drift = "x", diffusion = 0, initial = 0, reset = true }', Accumulated(noise), rate
    )


FINE = {"cells": 1000}
CASES = {
    "student": lambda: student(0.3, 10),
    "student, sharp": lambda: student(0.02, 10, **FINE),
    "student, dense": lambda: student(2, 1000),
    "lognormal": lambda: lognormal(0.5, 10),
    "lognormal, sharp": lambda: lognormal(0.02, 10, **FINE),
    "lognormal, dense": lambda: lognormal(1.5, 1000),
    "gamma": lambda: gamma(2, 10),
    "gamma, sharp": lambda: gamma(2500, 10, **FINE),
    "gamma, dense": lambda: gamma(0.7, 1000),
    "poisson": lambda: poisson(3, 10),
    "poisson, sharp": lambda: poisson(1000, 10, **FINE),
    "poisson, dense increments": lambda: poisson(50, 1000, kind="increments"),
    "negative binomial": lambda: negative_binomial(5, 3, 10),
    "negative binomial, sharp": lambda: negative_binomial(5000, 2000, 10, **FINE),
    "negative binomial, dense": lambda: negative_binomial(1, 0.5, 1000),
    "binomial": lambda: binomial(10, 10),
    "binomial, sharp": lambda: binomial(10_000, 10, **FINE),
    "binomial, dense": lambda: binomial(1, 1000),
    "volatility": lambda: volatility(10),
    "volatility, dense": lambda: volatility(1000),
    "proportional noise, sharp": lambda: proportional(0.004, 10, **FINE),
    "angle": lambda: angle(100, 10),
    "angle, sharp": lambda: angle(1, 10, cells=2160),
    "angle, dense": lambda: angle(60, 1000),
    "angle, student": lambda: angle(15, 10, dof=2),
    "jumps": lambda: jumps(0.3, 10),
    "jumps, sharp": lambda: jumps(0.02, 10, cells=1400),
    "jumps, dense": lambda: jumps(1, 1000),
    "walls": lambda: walls(0.3, 10),
    "walls, sharp": lambda: walls(0.01, 10),
    "walls, dense": lambda: walls(1, 1000),
    "accumulator": lambda: accumulator(0.1, 4),
    "accumulator, sharp": lambda: accumulator(0.005, 4),
    "accumulator, dense": lambda: accumulator(0.003, 1000),
    "regime in the drift": lambda: regime_in_drift(0.3, 10),
    "regime in the drift, sharp": lambda: regime_in_drift(0.03, 10, cells=700),
    "regime in the drift, dense": lambda: regime_in_drift(2, 1000),
    "regime in the diffusion": lambda: regime_in_diffusion(0.2, 10),
    "regime in the diffusion, sharp": lambda: regime_in_diffusion(0.02, 10, cells=800),
    "regimes alone": lambda: regimes_alone(1, 10),
    "regimes alone, sharp": lambda: regimes_alone(0.01, 10),
    "regimes alone, dense": lambda: regimes_alone(5, 1000),
    "counts, on and off": on_and_off,
    "counts, jumps and regimes": everything,
}
