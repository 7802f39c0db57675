"""Models drawn at random from among those that have an exact answer. `benchmarks.search` looks for faults in them."""

import numpy as np
from scipy import stats

from . import long_memory
from .exact.hybrid import Hybrid
from .exact.kalman import Linear
from .long_memory import bursts, component, grid_problem, linear_problem, parameters, sensor


class Draw:
    """What all kinds share: a time constant, the readings' times, and a sensor's noise beside the state's spread."""

    def __init__(self, seed, units=120, sharpest=0.01):
        self.seed, self.random = seed, np.random.default_rng([seed, 0])
        self.theta = 1 / self.between(0.1, 1e4)
        self.rate, self.noise = self.random.choice([0.25, 1, 2, 5, 20]), self.between(sharpest, 10)
        count = self.random.choice([1, 1, 3])
        self.times = bursts(units // count, self.rate, round(self.between(1100, 1e6)), count)
        self.times += self.random.choice([0, 0.5]) / max(self.rate, 1)
        self.s = (2 * self.theta) ** 0.5  # The state's sd is 1.

    def between(self, low, high):
        return float(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def resolve(self, least):
        """Raise the noise until the posterior's sd stays above the `least` that a grid can follow."""
        settled = least**2 * self.rate**0.5 / self.s
        self.noise = max(self.noise, least, min(settled, least * len(self.times) ** 0.5))

    def moment(self):
        return float(self.times[int(self.random.uniform(0.2, 0.6) * len(self.times))])


def mean_reverting(seed):
    draw = Draw(seed)
    start = draw.random.choice([1, 1, 100])
    model = parameters(theta=draw.theta, s=draw.s, e=draw.noise, start=start) + sensor("x", 'noise = "e"')
    model += component("x", "-theta * x", "s", 0, "start")
    return linear_problem(model, Linear(-draw.theta, draw.s, 1, draw.noise, 0, start), draw.times, seed)


def biased(seed):
    draw = Draw(seed)
    fast = draw.between(0.1, 10)
    return long_memory.long_gap(seed, fast, (2 * fast) ** 0.5, draw.s / 3, draw.noise, draw.times)


def cycle(seed):
    draw = Draw(seed)
    law, turn = draw.random.choice(["normal", "lognormal"]), draw.between(0.05, 3)
    times = draw.times[draw.times < 1000] if law == "lognormal" else draw.times  # After a gap, exp would overflow.
    return long_memory.slow_cycle(seed, turn, 0.2 * draw.s, min(0.2 * draw.noise, 1), times, law)


def trend(seed):
    draw = Draw(seed)
    s = draw.theta**1.5
    model = parameters(s=s, e=draw.noise) + component("x", "v", 0, 0, 1) + component("v", 0, "s", 0, 0.1)
    linear = Linear([[0, 1], [0, 0]], [[0], [s]], [[1, 0]], draw.noise, 0, [1, 0.1])
    return linear_problem(model + sensor("x", 'noise = "e"'), linear, draw.times[draw.times < 5000], seed)


def _on_a_grid(draw, keys, law, drift="-theta * x", push=lambda x: -x, **values):
    model = parameters(theta=draw.theta, s=draw.s, e=draw.noise, **values) + component("x", drift, "s", 0, 1)
    motion = (lambda x, r: draw.theta * push(x), lambda x, r: draw.s)
    hybrid = Hybrid(lambda x, r, dt: law(x), *motion, (0, 1), (-5, 5), 500)
    return grid_problem(model + keys, hybrid, draw.times, hybrid.simulate(draw.times, draw.random)[1])


def spiking(seed):
    (draw := Draw(seed)).resolve(0.06)
    return _on_a_grid(draw, sensor("x", 'law = "student", noise = "e", dof = 3'), lambda x: stats.t(3, x, draw.noise))


def counts(seed):
    (draw := Draw(seed)).resolve(0.1)
    keys = sensor("exp(x / 2) / (e * e)", 'law = "poisson"')
    return _on_a_grid(draw, keys, lambda x: stats.poisson(np.exp(x / 2) / draw.noise**2))


def double_well(seed):
    (draw := Draw(seed)).resolve(0.06)
    keys, drift = sensor("x", 'noise = "e"'), "theta * x * (2 - x * x)"
    return _on_a_grid(draw, keys, lambda x: stats.norm(x, draw.noise), drift, lambda x: x * (2 - x * x))


def fault(seed):
    (draw := Draw(seed)).resolve(0.12)
    rate, level = draw.between(1e-8, 1e-2), draw.between(2, 6)
    return long_memory.rare_fault(seed, rate, level, draw.times, draw.moment(), draw.theta, draw.s, draw.noise)


def jump(seed):
    (draw := Draw(seed)).resolve(0.12)
    rate, size = min(draw.between(1e-8, 1e-2), draw.theta / 10), draw.between(1, 4)
    return long_memory.rare_jump(seed, rate, size, draw.times, draw.moment(), draw.theta, draw.s, draw.noise)


def gain(seed):
    draw = Draw(seed, 60, 0.03)
    level, theta = draw.random.choice([0, 3]), draw.theta**0.5
    return long_memory.constant_gain(seed, level, theta, (2 * theta) ** 0.5, draw.noise, draw.times)


KINDS = (mean_reverting, biased, cycle, trend, spiking, counts, double_well, fault, jump, gain)


def drawn(seed):
    """The kind's name, and a `Problem`."""
    kind = KINDS[seed % len(KINDS)]
    return kind.__name__.replace("_", " "), kind(seed)
