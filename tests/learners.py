"""Fleets whose devices each have their own parameters, for the tests of learning and for `benchmarks.learning`."""

from dataclasses import dataclass

import numpy as np

from zakai_stream import Filter, parse_config

from .exact.kalman import Linear
from .references import stream


@dataclass
class Fleet:
    """Each device's truth is drawn from the prior. `step` and `read` take the truths by name, as arrays."""

    model: str
    priors: dict  # By parameter: its value, its sd, and whether that is of the log.
    drift: object
    read: object
    period: float = 0.5
    unit: float = 5.0

    def text(self, estimator='engine = "gaussian"', keys="", learnt=None, wander=0):
        values = ", ".join(f"{name} = {value}" for name, (value, _, _) in self.priors.items())
        learn = "".join(
            f"learn.{name} = {{ sd = {sd}, log = {str(log).lower()}, diffusion = {wander} }}\n"
            for name, (_, sd, log) in self.priors.items()
            if learnt is None or name in learnt
        )
        return f"[models.m]\nparameters = {{ {values} }}\n{learn}{self.model}" + stream(self.unit, estimator, keys)

    def truths(self, count, random):
        drawn = {name: random.normal(0, sd, count) for name, (_, sd, _) in self.priors.items()}
        return {
            name: value * np.exp(drawn[name]) if log else value + drawn[name]
            for name, (value, _, log) in self.priors.items()
        }

    def simulate(self, truths, readings, random, substeps=40):
        """Times, and the states and the readings by time and device. A truth may be a function of the time."""
        times, step = np.arange(readings) * self.period, self.period / substeps
        states, values = [], []
        for time in times:
            now = {name: own(time) if callable(own) else own for name, own in truths.items()}
            x = states[-1] if states else random.standard_normal(np.broadcast(*now.values()).shape)
            for kick in random.standard_normal((substeps * bool(states), *x.shape)) * now["s"] * step**0.5:
                x = x + kick + step / 2 * (self.drift(x, now) + self.drift(x + kick + step * self.drift(x, now), now))
            states.append(x)
            values.append(self.read(x, now, random))
        return times, np.array(states), np.array(values, dtype=float)


def run(text, times, values):
    with Filter(parse_config(text)) as running:
        return running.feed({"t": times, "y": values}) + running.finish()


def errors_of(estimate, truths, logs):
    """Of each learnt parameter, in its own sd."""
    found = estimate["models"]["m"]["parameters"]
    return [
        (np.log(entry["mean"] / truths[name]) * entry["mean"] if logs[name][2] else entry["mean"] - truths[name])
        / entry["sd"]
        for name, entry in found.items()
    ]


START = "initial = { mean = 0, sd = 1 }"
FLEETS = {
    "Ornstein-Uhlenbeck": Fleet(
        f"""state.x = {{ drift = "theta * (level - x)", diffusion = "s", {START} }}
        observe.y = {{ mean = "x", noise = "r" }}""",
        {"theta": (0.3, 0.5, True), "level": (0, 1, False), "s": (0.7, 0.5, True), "r": (0.4, 0.5, True)},
        lambda x, p: p["theta"] * (p["level"] - x), lambda x, p, random: random.normal(x, p["r"]),
    ),
    "a cubic drift": Fleet(
        f"""state.x = {{ drift = "push - k * x**3", diffusion = "s", {START} }}
        observe.y = {{ mean = "x", noise = "r" }}""",
        {"k": (0.3, 0.4, True), "push": (0, 0.3, False), "s": (0.7, 0.3, True), "r": (0.3, 0.3, True)},
        lambda x, p: p["push"] - p["k"] * x**3, lambda x, p, random: random.normal(x, p["r"]), 0.25, 2.5,
    ),
    "counts": Fleet(
        f"""state.x = {{ drift = "-theta * x", diffusion = "s", {START} }}
        observe.y = {{ law = "poisson", mean = "size * exp(x)" }}""",
        {"theta": (0.3, 0.5, True), "s": (0.4, 0.3, True), "size": (5, 0.7, True)},
        lambda x, p: -p["theta"] * x, lambda x, p, random: random.poisson(p["size"] * np.exp(x)),
    ),
}  # fmt: skip

AUTO = '[models.m]\ntemplate = "auto"\nobserve.y = {}\n[streams.s]\ntopic = "in"\nmodels = ["m"]\n'


def beskos(units, seed):
    """The example of Beskos and others: a configuration, times and increments. The truth is a = -0.7, b = -0.5."""
    text = """[models.m]
    parameters = { a = -0.1, b = -1.5 }
    learn = { a = { sd = 1 }, b = { sd = 1 } }
    state.x = { drift = "a * x", diffusion = 0.3, initial = 0.2 }
    observe.y = { mean = "b * (2 - x)", noise = 1 }""" + stream(1, "exact = true", "period = 0.125")
    times = np.arange(8 * units) / 8
    increments = Linear(-0.7, 0.3, 0.5, 1, 0.2, 0, g=-1).simulate(times, np.random.default_rng(seed), 0.125)[1][:, 0]
    return text.replace("samples", "increments"), times, increments
