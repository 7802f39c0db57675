"""Models that remember for long, each with its readings and an exact answer; and how a run of one is judged."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import integrate, stats

from zakai_stream import Filter, parse_config

from .exact import long_run
from .exact.hybrid import Hybrid
from .exact.kalman import Linear
from .zoo import feed, rms


@dataclass
class Verdict:
    ok: np.ndarray  # By unit.
    gaps: np.ndarray  # By unit and component: the mean less the true one.
    sds: np.ndarray  # The true ones.
    ses: np.ndarray
    widths: np.ndarray  # The published sds.
    likelihood_errors: np.ndarray  # Over each window.
    steps: float  # Particle-steps a unit.

    @property
    def error(self):
        """Of the worst component, in posterior sd, over the units that are `ok`."""
        return max(map(rms, (self.gaps / self.sds)[self.ok].T)) if self.ok.any() else 0.0

    @property
    def covered(self):
        return float(np.mean((abs(self.gaps) <= 2 * self.ses + 1e-4 * self.sds)[self.ok])) if self.ok.any() else 1.0

    def __str__(self):
        return f"{self.error:.3f} sd out, {self.covered:.0%} covered, {self.ok.mean():.0%} ok"


def judge(estimates, truth, period=0):
    reports = [next(iter(estimate["models"].values())) for estimate in estimates][: len(truth.means)]
    means, ses, widths = (
        np.array(
            [[entry[key] for entry in report["filter"].values()][: truth.means.shape[1]] for report in reports], float
        )
        for key in ("mean", "se", "sd")
    )
    gaps = (means - truth.means + period / 2) % period - period / 2 if period else means - truth.means
    totals = np.append(0.0, truth.likelihoods)
    opened = np.searchsorted([estimate["start"] for estimate in estimates], [r["window_start"] - 1e-6 for r in reports])
    likelihoods = np.array([report["log_likelihood"] for report in reports], float) - totals[1:] + totals[opened]
    ok, steps = (
        np.array([r["status"] == "ok" for r in reports]),
        [r["diagnostics"]["particle_steps"] for r in reports],
    )
    return Verdict(ok, gaps, np.maximum(truth.sds, 1e-12), ses, widths, likelihoods, float(np.mean(steps)))


@dataclass
class Problem:
    model: str  # The keys of its table.
    times: np.ndarray
    values: np.ndarray
    exact: object  # Of the times, the values, and the units' ends.
    period: float = 0.0
    channels: tuple = ("y",)

    def config(self, estimator="", stream=""):
        keys = f'topic = "in"\nmodels = ["m"]\nkind = "samples"\n{stream}\n'
        return parse_config(f"[models.m]\n{self.model}\n[streams.s]\n{keys}[streams.s.estimator]\n{estimator}\n")

    def run(self, estimator="", stream=""):
        columns = dict(zip(self.channels, self.values.reshape(len(self.times), -1).T, strict=True))
        with Filter(self.config(estimator, stream)) as running:
            return feed(running, self.times, columns, 2000) + running.finish()

    def judge(self, estimates):
        return judge(estimates, self.exact(self.times, self.values, [item["end"] for item in estimates]), self.period)


def parameters(**values):
    return "parameters = { " + ", ".join(f"{name} = {float(value)!r}" for name, value in values.items()) + " }\n"


def component(name, drift, diffusion, mean, sd, more=""):
    initial = f'{{ mean = "{mean}", sd = "{sd}" }}'
    return f'state.{name} = {{ drift = "{drift}", diffusion = "{diffusion}", initial = {initial}{more} }}\n'


def sensor(mean, more):
    return f'observe.y = {{ mean = "{mean}", {more} }}\n'


def bursts(units, rate, gap=0, count=1):
    """The times of `count` runs of readings, which begin `gap` units after the last one's end."""
    return (np.arange(count)[:, None] * (units + gap) + np.arange(round(units * rate)) / rate).ravel()


def linear_problem(model, linear, times, seed):
    values = linear.simulate(times, np.random.default_rng(seed))[1][:, 0]
    return Problem(model, times, values, functools.partial(long_run.kalman, linear))


def grid_problem(model, hybrid, times, values, period=0.0):
    return Problem(model, times, values, functools.partial(long_run.grid, hybrid), period)


def shifted_path(theta, s, start, times, shift, random):
    """Of dx = -theta x dt + s dW, plus the function `shift` of the times."""
    return Linear(-theta, s, 1, 0, 0, start).simulate(times, random)[0][:, 0] + shift(times)


def rare_fault(seed, rate=1e-6, level=0.7, times=None, at=60.0, theta=0.2, s=0.2, noise=0.3, cells=300):
    times, random, usual = (
        bursts(200, 2) if times is None else times,
        np.random.default_rng(seed),
        s / (2 * theta) ** 0.5,
    )
    model = parameters(level=0, high=level, rate=rate, theta=theta, s=s, e=noise, usual=usual)
    model += component("x", "theta * (level - x)", "s", 0, "usual") + sensor("x", 'noise = "e"')
    model += 'regimes.sound = { initial = 1, to = { fault = "rate" } }\nregimes.fault.parameters.level = "high"\n'
    path = shifted_path(theta, s, usual, times, lambda t: -level * np.expm1(-theta * np.maximum(t - at, 0)), random)
    hybrid = Hybrid(
        lambda x, r, dt: stats.norm(x, noise), lambda x, r: theta * (level * r - x), lambda x, r: s, (0, usual),
        (-5 * usual, level + 5 * usual), cells, switches=((0, rate), (0, 0)), weights=(1, 0),
    )  # fmt: skip
    return grid_problem(model, hybrid, times, path + noise * random.standard_normal(len(times)))


def rare_jump(seed, rate=1e-6, size=0.5, times=None, at=60.0, theta=0.002, s=0.01, noise=0.3, cells=600):
    times, random, usual = (
        bursts(200, 2) if times is None else times,
        np.random.default_rng(seed),
        s / (2 * theta) ** 0.5,
    )
    model = parameters(size=size, rate=rate, theta=theta, s=s, e=noise, usual=usual) + sensor("x", 'noise = "e"')
    model += component("x", "-theta * x", "s", 0, "usual", ', jumps = { rate = "rate", sd = "size" }')
    path = shifted_path(theta, s, usual, times, lambda t: size * (t > at) * np.exp(-theta * abs(t - at)), random)
    reach = 4 * (usual + size)
    hybrid = Hybrid(
        lambda x, r, dt: stats.norm(x, noise), lambda x, r: -theta * x, lambda x, r: s, (0, usual), (-reach, reach),
        cells, jumps=(rate, 0, size),
    )  # fmt: skip
    return grid_problem(model, hybrid, times, path + noise * random.standard_normal(len(times)))


def slow_cycle(seed, turn=0.5, s=0.001, noise=0.3, times=None, law="lognormal"):
    """Under `gamma`, of a large shape, the readings are still lognormal, and the answer is that law's."""
    times, linear = (
        bursts(600, 1) if times is None else times,
        Linear([[0, turn], [-turn, 0]], s * np.eye(2), [[1, 0]], noise, [0.5, 0], 0.2),
    )
    model = parameters(turn=turn, s=s, e=noise) + component("a", "turn * b", "s", 0.5, 0.2)
    model += component("b", "-turn * a", "s", 0, 0.2)
    if law == "normal":
        return linear_problem(model + sensor("a", 'noise = "e"'), linear, times, seed)
    logs = linear.simulate(times, np.random.default_rng(seed))[1][:, 0]

    def exact(times, values, ends):
        truth = long_run.kalman(linear, times, logs, ends)
        return truth._replace(
            likelihoods=truth.likelihoods - np.append(0, np.log(values).cumsum())[times.searchsorted(ends)]
        )

    return Problem(
        model + sensor("exp(a)", 'law = "lognormal", noise = "e"'), times, np.exp(logs - noise**2 / 2), exact
    )


def long_gap(seed, theta=1.0, s=0.4, wander=0.01, noise=0.1, times=None, start=1.0):
    times, usual = bursts(20, 5, 28_780, 5) if times is None else times, s / (2 * theta) ** 0.5
    model = parameters(theta=theta, s=s, wander=wander, e=noise, usual=usual, start=start)
    model += component("x", "-theta * x", "s", 0, "usual") + component("b", 0, "wander", 0, "start")
    linear = Linear([[-theta, 0], [0, 0]], np.diag([s, wander]), [[1, 1]], noise, 0, [usual, start])
    return linear_problem(model + sensor("x + b", 'noise = "e"'), linear, times, seed)


def constant_gain(seed, level=1.0, theta=1.0, s=0.5, noise=0.1, times=None, prior=(1.0, 0.2)):
    times, random, usual = (
        bursts(400, 5) if times is None else times,
        np.random.default_rng(seed),
        s / (2 * theta) ** 0.5,
    )
    model = parameters(level=level, theta=theta, s=s, e=noise, usual=usual, g0=prior[0], spread=prior[1])
    model += component("x", "theta * (level - x)", "s", "level", "usual") + component("g", 0, 0, "g0", "spread")
    linear = Linear(-theta, s, 1, noise, level, usual, theta * level)
    values = random.normal(*prior) * linear.simulate(times, random)[0][:, 0] + random.normal(0, noise, len(times))
    exact = functools.partial(long_run.constant_gain, linear, prior)
    return Problem(model + sensor("g * x", 'noise = "e"'), times, values, exact)


def _angle(drift, diffusion, start, noise, cells):
    model = parameters(turn=drift, s=diffusion, start=start, e=noise) + sensor("x", 'noise = "e", wrap = 360')
    model += component("x", "turn", "s", 0, "start", ", wrap = 360")
    hybrid = Hybrid(
        lambda x, r, dt: stats.norm(x, noise), lambda x, r: drift, lambda x, r: diffusion, (0, start), (0, 360), cells,
        periodic=True, reading_period=360,
    )  # fmt: skip
    return model, hybrid


def broad_angle(seed, noise=5, diffusion=150, units=100):
    (model, hybrid), times = _angle(20, diffusion, 30, noise, 360), bursts(units, 2)
    return grid_problem(model, hybrid, times, hybrid.simulate(times, np.random.default_rng(seed))[1], 360)


def opposite_angle(seed):
    """A heading that could be anywhere is first read just opposite its mean."""
    (model, hybrid), times = _angle(0, 1, 170, 3, 2880), bursts(20, 1) + 0.5
    return grid_problem(
        model, hybrid, times, np.append([179.5, 180], np.random.default_rng(seed).normal(180, 3, 18)), 360
    )


def extinction(seed):
    """An outbreak in a large population, whose counts come to an end."""
    model = component("i", "0.1 * i", "sqrt(0.7 * i)", 3, 0) + sensor("0.5 * i", 'law = "poisson"')
    counts = np.append(np.random.default_rng(seed).poisson(2, 6), np.zeros(44))
    return Problem(model, bursts(50, 1) + 0.5, counts, functools.partial(long_run.branching, 0.1, 0.7**0.5, 3.0, 0.5))


def tracker(seed, units=120):
    """Range and bearing of a target whose acceleration wanders, from a start that is known to a kilometre."""
    starts, sds, model = [6000, 0, 0, 8000, 0, 0], [1000, 30, 1] * 2, ""
    for axis, start in (("x", 6000), ("y", 8000)):
        model += component(axis, f"v{axis}", 0, start, 1000) + component(f"v{axis}", f"a{axis}", 0, 0, 30)
        model += component(f"a{axis}", 0, 0.1, 0, 1)
    model += 'observe.r = { mean = "sqrt(x * x + y * y)", noise = 10 }\n'
    model += 'observe.b = { mean = "atan2(y, x)", noise = 0.002 }\n'
    chain, stirred = np.kron(np.eye(2), np.eye(3, k=1)), np.kron(np.eye(2), [[0], [0], [0.1]])
    linear, random, times = (
        Linear(chain, stirred, np.eye(2, 6), [10, 0.002], starts, sds),
        np.random.default_rng(seed),
        bursts(units, 1),
    )

    def read(x):
        return np.array([np.hypot(x[0], x[3]), np.arctan2(x[3], x[0])])

    values = read(linear.simulate(times, random)[0].T).T + random.normal(0, linear.noise, (units, 2))
    return Problem(model, times, values, functools.partial(long_run.iterated, linear, read), channels=("r", "b"))


def reactor(seed, coolant=305.0, noise=1.0, rate=2, units=120, pace=0.1):
    """A stirred tank that ignites, when it reacts a thousand times as fast. The "answer" is the path itself."""
    burning = "7.2e10 * exp(-8750 / heat) * fuel"
    model = parameters(coolant=coolant, pace=pace, e=noise) + sensor("heat", 'noise = "e"')
    model += component("fuel", f"pace * (1 - fuel - {burning})", 0.002, 0.88, 0.02)
    model += component("heat", f"pace * (350 - heat + 209.2 * {burning} + 2.092 * (coolant - heat))", 0.2, 324, 1)

    def drift(t, x):
        burnt = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
        return pace * np.array([1 - x[0] - burnt, 350 - x[1] + 209.2 * burnt + 2.092 * (coolant - x[1])])

    path = integrate.solve_ivp(drift, (0, units), [0.88, 324], "LSODA", dense_output=True, rtol=1e-9, atol=1e-9).sol
    times = bursts(units, rate)
    values = path(times)[1] + np.random.default_rng(seed).normal(0, noise, len(times))
    return Problem(model, times, values, lambda *given: long_run.Truth(*[path(given[2]).T] * 2, np.zeros(units)))


def sharp_smoothing(seed, law="lognormal"):
    """Readings on the units' ends. Under `gamma` they are all but the same, and only particles can smooth them."""
    linear, times, noise = Linear(-1, 1, 1, 0.005, 0, 0.7), bursts(100, 1), 0.005
    keys = f"noise = {noise}" if law == "lognormal" else f"shape = {noise**-2}"
    logs = linear.simulate(times, np.random.default_rng(seed))[1][:, 0]
    model = component("x", "-x", 1, 0, 0.7) + sensor("exp(x)", f'law = "{law}", {keys}')
    return Problem(
        model, times, np.exp(logs - noise**2 / 2), lambda *given: long_run.kalman(linear, times, logs, given[2])
    )


PROBLEMS = {
    "rare fault": rare_fault,
    "a smaller rare fault": lambda seed: rare_fault(seed, 1e-5, 0.5),
    "rare jump": rare_jump,
    "slow cycle": slow_cycle,
    "daily cycle": lambda seed: slow_cycle(seed, 2 * np.pi / 24),
    "long gap": long_gap,
    "constant gain": constant_gain,
    "constant gain, no level": lambda seed: constant_gain(seed, level=0.0),
    "constant gain, hardly known": lambda seed: constant_gain(seed, times=bursts(60, 5), prior=(1.0, 3.0)),
    "broad angle": broad_angle,
    "broad angle, dull": lambda seed: broad_angle(seed, 40),
    "opposite angle": opposite_angle,
    "extinction": extinction,
    "tracker": tracker,
}
