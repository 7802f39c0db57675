"""Models to fit, for the tests and for `benchmarks.fitting`. Each gives a configuration, and data."""

import itertools

import numpy as np
from scipy import stats

from tests import references
from tests.exact.grid import Grid
from tests.exact.kalman import Linear
from tests.nonlinear import PROBLEMS
from tests.references import stream


def parameters(values):
    return "[models.m]\nparameters = { " + ", ".join(f"{name} = {value}" for name, value in values.items()) + " }\n"


def mean_reverting(values, estimator="", more=""):
    state = 'state.x = { drift = "-theta * x", diffusion = "s", initial = { mean = 0, sd = 1 } }\n'
    return parameters(values) + state + f'observe.y = {{ mean = "x", noise = 0.3 }}\n{more}' + stream(1, estimator)


def mean_reverting_data(seed, times, theta=1.0, s=1.0):
    return {"t": times, "y": Linear(-theta, s, 1, 0.3, 0, 1).simulate(times, np.random.default_rng(seed))[1][:, 0]}


def mean_reverting_exactly(data, theta, s):
    """The log-likelihood. The parameters may be arrays."""
    mean, variance, total, last = 0.0, 1.0, 0.0, np.floor(data["t"][0])
    for time, value in zip(data["t"], data["y"], strict=True):
        decay, last = np.exp(-theta * (time - last)), time
        mean, variance = decay * mean, decay**2 * variance + s**2 * (1 - decay**2) / (2 * theta)
        spread = variance + 0.3**2
        total = total - 0.5 * (np.log(2 * np.pi * spread) + (value - mean) ** 2 / spread)
        mean, variance = mean + variance / spread * (value - mean), variance * 0.3**2 / spread
    return total


WELL = {"depth": 4.0, "s": 1.0, "r": 0.3}


def well_on_a_grid(depth=4.0, s=1.0, r=0.3):
    return Grid(lambda x: depth * x * (1 - x**2), lambda x: s + 0 * x, lambda x: x, r, 0, 0.5, (-2.5, 2.5))


def double_well(seed, values=WELL, estimator="", units=100, rate=10):
    model = """state.x = { drift = "depth * x * (1 - x**2)", diffusion = "s", initial = { mean = 0, sd = 0.5 } }
    observe.y = { mean = "x", noise = "r" }"""
    times = np.arange(units * rate) / rate
    readings = well_on_a_grid().simulate(times, np.random.default_rng(seed))[1].ravel()
    return parameters(values) + model + stream(1, estimator), {"t": times, "y": readings}


CYCLE = {"w": 0.5, "s": 0.03, "r": 0.3}


def cycle(seed, values=CYCLE, estimator="", units=600, diffusion=CYCLE["s"]):
    """It keeps its phase for many turns, so its frequency is known better than a step keeps it."""
    model = """state.a = { drift = "w * b", diffusion = "s", initial = { mean = 0.5, sd = 0.2 } }
    state.b = { drift = "-w * a", diffusion = "s", initial = { mean = 0, sd = 0.2 } }
    observe.y = { law = "lognormal", mean = "exp(a)", noise = "r" }"""
    exact, times = (
        Linear([[0, 0.5], [-0.5, 0]], diffusion * np.eye(2), [[1, 0]], 0.3, [0.5, 0], [0.2, 0.2]),
        np.arange(units),
    )
    logs = exact.simulate(times, np.random.default_rng(seed))[1][:, 0]
    return parameters(values) + model + stream(1, estimator), {"t": times, "y": np.exp(logs - 0.3**2 / 2)}


ANGLE = {"turn": 20.0, "s": 60.0, "r": 40.0}


def broad_angle(seed, values=ANGLE, estimator="", units=200, truth=ANGLE):
    model = """state.x = { drift = "turn", diffusion = "s", initial = { mean = 0, sd = 50 }, wrap = 360 }
    observe.y = { mean = "x", noise = "r", wrap = 360 }"""
    random, times = np.random.default_rng(seed), np.arange(2 * units) / 2
    steps = np.append(random.normal(0, 50), random.normal(truth["turn"] / 2, truth["s"] / 2**0.5, len(times) - 1))
    readings = random.normal(steps.cumsum(), truth["r"]) % 360
    return parameters(values) + model + stream(1, estimator), {"t": times, "y": readings}


def broad_angle_exactly(data, turn, s, r):
    """The log-likelihood, on a grid of whole degrees."""

    def wrapped(centre, sd):
        return stats.norm.pdf(np.arange(360.0), centre + 360 * np.arange(-4, 5)[:, None], sd).sum(axis=0)

    mass, move, total = wrapped(0, 50), np.fft.rfft(wrapped(turn / 2, s / 2**0.5)), 0.0
    for reading in data["y"]:
        mass = mass * wrapped(reading, r)
        total, mass = total + np.log(mass.sum()), np.fft.irfft(np.fft.rfft(mass / mass.sum()) * move)
    return total


BATTERY = {"capacity": 7200.0, "r0": 0.02, "r1": 0.015, "tau": 30.0, "noise": 0.005}


def battery(seed, values=BATTERY, estimator=""):
    model = """inputs.current = {}
    state.a = { drift = "-current / capacity", diffusion = 2e-4, initial = { mean = 0.8, sd = 0.05 } }
    state.b = { drift = "(r1 * current - b) / tau", diffusion = 3e-4, initial = { mean = 0, sd = 0.005 } }
    observe.y = { mean = "3 + a * (3.2 + a * (-7 + a * (7.6 - 2.6 * a))) - b - r0 * current", noise = "noise" }"""
    return parameters(values) + model + stream(10, estimator), PROBLEMS["battery"].data(200, seed)


def lasers(folder, each):
    """With one drift for all, or with a drift `each`."""
    values = {"drift": 0.001, "s": 0.02} | ({"spread": 0.001} if each else {})
    model = f"""state.x = {{ drift = "{"own" if each else "drift"}", diffusion = "s", initial = 0 }}
    observe.increase = {{ mean = "x", noise = 1e-7 }}
    report.life = "10 / drift"\n"""
    model += 'state.own = { drift = 0, diffusion = 0, initial = { mean = "drift", sd = "spread" } }' * each
    rows = np.genfromtxt(folder / "data" / "life" / "lasers.csv", delimiter=",", names=True, dtype=None)
    data = {name: rows[name][rows["hours"] > 0] for name in rows.dtype.names}
    return parameters(values) + model + stream(500, "exact = true", 'time = "hours"\ndevice = "laser"'), data


def exchange_rate(folder):
    """And the published means. The priors are those of Kim, Shephard and Chib."""
    model = """state.x.drift = "log(phi) * (x - mu)"
    state.x.diffusion = "sqrt(-2 * log(phi) / (precision * (1 - phi**2)))"
    state.x.initial = { mean = "mu", sd = "1 / sqrt(precision * (1 - phi**2))" }
    observe.y = { mean = 0, noise = "exp(x / 2)" }
    report = { sigma = "1 / sqrt(precision)", beta = "exp(mu / 2)" }
    priors.phi = { law = "beta", a = 20, b = 1.5, low = -1, high = 1 }
    priors.precision = { law = "gamma", shape = 2.5, rate = 0.025 }
    priors.mu = { law = "uniform", low = -10, high = 10 }"""
    text = parameters({"phi": 0.9, "precision": 20, "mu": 0}) + model + stream(1, "")
    return text, references.exchange_rate(folder)[1], {"phi": 0.97779, "sigma": 0.15850, "beta": 0.64733}


def lynx_and_hare(folder):
    """And posteriordb's means."""
    model = """state.u = { drift = "(a - b * v) * u", diffusion = 0, initial = "u0" }
    state.v = { drift = "(d * u - c) * v", diffusion = 0, initial = "v0" }
    observe.hare = { law = "lognormal", mean = "u * exp(s1**2 / 2)", noise = "s1" }
    observe.lynx = { law = "lognormal", mean = "v * exp(s2**2 / 2)", noise = "s2" }
    bounds = { a = [0, inf], b = [0, inf], c = [0, inf], d = [0, inf] }\n"""
    laws = {"a c": '"normal", mean = 1, sd = 0.5', "b d": '"normal", mean = 0.05, sd = 0.05'}
    laws |= {"u0 v0": '"lognormal", median = 10, sd = 1', "s1 s2": f'"lognormal", median = {1 / np.e}, sd = 1'}
    model += "".join(f"priors.{name} = {{ law = {law} }}\n" for names, law in laws.items() for name in names.split())
    start = {"a": 1, "b": 0.05, "c": 1, "d": 0.05, "u0": 30, "v0": 4, "s1": 0.5, "s2": 0.5}
    means = dict(zip(start, (0.5469, 0.02775, 0.8001, 0.02409, 34.04, 5.936, 0.2481, 0.2510), strict=True))
    path = folder / "data" / "reference" / "lynx_hare.csv"
    return parameters(start) + model + stream(1, "", 'time = "year"'), path, means


TO_FIT = {"cycle": (cycle, CYCLE), "double well": (double_well, WELL), "broad angle": (broad_angle, ANGLE)}


def astray(values):
    """A guess. A frequency must be near, or the cycle is not found."""
    factors = zip(values, itertools.cycle([0.6, 1.5]))
    return {name: values[name] * (0.98 if name == "w" else factor) for name, factor in factors}


def with_exact_likelihoods():
    """By model: its configuration for some estimator's keys, its data, and the log-likelihood."""
    linear, well = mean_reverting_data(1, np.arange(40) / 2, 1.5), double_well(1, units=10, rate=2)[1]
    return {
        "linear": (
            lambda keys: mean_reverting({"theta": 1.5, "s": 1}, keys),
            linear,
            mean_reverting_exactly(linear, 1.5, 1),
        ),
        "double well": (
            lambda keys: double_well(1, estimator=keys, units=1)[0],
            well,
            well_on_a_grid().filter(*well.values(), 1.0).likelihoods[-1],
        ),
    }
