"""Models with an exact answer, and the scores of a run against it."""

from dataclasses import dataclass

import numpy as np

from zakai_stream import Filter, parse_config

from .exact.grid import Grid
from .exact.kalman import Linear


def toml(state, observe, kind="samples", stream="", estimator="", extra="", name="m"):
    """`state` maps a name to (drift, diffusion, initial), and `observe` to (mean, noise)."""
    text = "".join(
        f'[models.{name}.state.{key}]\ndrift = "{drift}"\ndiffusion = {diffusion!r}\ninitial = {initial}\n'
        for key, (drift, diffusion, initial) in state.items()
    )
    text += "".join(
        f'[models.{name}.observe.{key}]\nmean = "{h}"\nnoise = {noise}\n' for key, (h, noise) in observe.items()
    )
    text += f'{extra}\n[streams.s]\ntopic = "in"\nmodels = ["{name}"]\nkind = "{kind}"\n{stream}\n'
    return text + (f"[streams.s.estimator]\n{estimator}\n" if estimator else "")


def normal(mean, sd):
    return f"{{ mean = {mean}, sd = {sd} }}"


@dataclass
class Case:
    state: dict
    observe: dict
    exact: object
    rate: int
    kind: str = "samples"
    jitter: bool = False

    @property
    def dt(self):
        return 1 / self.rate if self.kind == "increments" else None

    def config(self, estimator="", stream="", extra=""):
        return parse_config(self.text(estimator, stream, extra))

    def text(self, estimator="", stream="", extra=""):
        period = f"period = {self.dt}\n" if self.dt else ""
        return toml(self.state, self.observe, self.kind, period + stream, estimator, extra)

    def data(self, units, seed):
        random = np.random.default_rng(seed)
        times = np.arange(units * self.rate) / self.rate
        if self.jitter:
            times = times + random.integers(0, 900, len(times)) / (1000 * self.rate)
        return times, self.exact.simulate(times, random, self.dt)[1].reshape(len(times), -1)

    def answer(self, times, values):
        return self.exact.filter(times, values if isinstance(self.exact, Linear) else values[:, 0], 1.0, self.dt)

    def run(self, times, values, estimator="", stream="", extra=""):
        with Filter(self.config(estimator, stream, extra)) as running:
            return feed(running, times, dict(zip(self.observe, values.T, strict=True))) + running.finish()


def feed(running, times, channels, size=100_000):
    return [
        estimate
        for first in range(0, len(times), size)
        for estimate in running.feed({key: row[first : first + size] for key, row in {"t": times, **channels}.items()})
    ]


def ou(theta, s, noise, rate, kind="samples", jitter=False, sd=None):
    sd = s / (2 * theta) ** 0.5 if sd is None else sd
    state = {"x": ("-theta * x", "s", normal(0, sd))}
    case = Case(state, {"y": ("x", noise)}, Linear(-theta, s, 1, noise, 0, sd), rate, kind, jitter)
    plain = case.text
    case.text = lambda *given, **named: (
        f"[models.m]\nparameters = {{ theta = {theta}, s = {s} }}\n" + plain(*given, **named)
    )
    return case


def scalar(drift, diffusion, h, noise, mean, sd, span, rate, kind="samples", cells=601):
    def function(text):
        return eval("lambda x: " + text, vars(np).copy())

    exact = Grid(function(drift), function(diffusion), function(h), noise, mean, sd, span, cells)
    return Case({"x": (drift, diffusion, normal(mean, sd))}, {"y": (h, noise)}, exact, rate, kind)


def oscillator(noise, rate, kind="samples"):
    """The position has no noise of its own, and the velocity is not observed."""
    state = {"x": ("v", 0, normal(0, 0.5)), "v": ("-9 * x - 0.8 * v", 1.0, normal(0, 1))}
    exact = Linear([[0, 1], [-9, -0.8]], [[0], [1]], [[1, 0]], noise, 0, [0.5, 1])
    return Case(state, {"y": ("x", noise)}, exact, rate, kind)


def three_dimensional():
    state = {
        "a": ("-a + 0.5 * b", [0.5, 0.0], normal(0, 0.4)),
        "b": ("-2 * b + c + 1", [0.3, 0.4], 1.0),
        "c": ("-0.5 * c", 0.6, normal(0, 0.6)),
    }
    exact = Linear(
        [[-1, 0.5, 0], [0, -2, 1], [0, 0, -0.5]], [[0.5, 0, 0], [0.3, 0.4, 0], [0, 0, 0.6]], [[1, 0, 0], [1, -1, 0]],
        [0.2, 0.5], [0, 1, 0], [0.4, 0, 0.6], c=[0, 1, 0], g=[0, 3],
    )  # fmt: skip
    return Case(state, {"p": ("a", 0.2), "q": ("a - b + 3", 0.5)}, exact, 20, jitter=True)


CASES = {
    "dull": lambda: ou(1, 0.5, 3, 256, "increments"),
    "informative increments": lambda: ou(1, 0.5, 0.02, 1024, "increments"),
    "sharp": lambda: ou(0.5, 1, 0.01, 20),
    "sharp and fast": lambda: ou(0.5, 1, 0.01, 200),
    "sharp and sparse": lambda: ou(1, 1, 0.02, 1),
    "vague start": lambda: ou(0.5, 0.1, 0.01, 10, sd=1000),
    "jittered": lambda: ou(2, 1, 0.1, 50, jitter=True),
    "stiff": lambda: ou(200, 5, 0.3, 20),
    "oscillator": lambda: oscillator(0.1, 50),
    "sharp oscillator": lambda: oscillator(0.002, 20),
    "three-dimensional": three_dimensional,
    "multiplicative": lambda: scalar("1 - x", "0.5 * x", "x", 0.1, 1, 0.1, (0.05, 8), 10, cells=1201),
    "square root": lambda: scalar("2 * (1 - x)", "0.6 * sqrt(x)", "x", 0.5, 1, 0.1, (0.02, 4), 64, "increments"),
    "double well": lambda: scalar("4 * x * (1 - x**2)", "1.0", "x", 0.5, 0, 0.5, (-2.5, 2.5), 64, "increments"),
    "sparse double well": lambda: scalar("4 * x * (1 - x**2)", "1.0", "x", 0.1, 0, 0.5, (-2.5, 2.5), 2),
    "squared sensor": lambda: scalar("0.3 - x", "1.0", "x**2", 0.2, 0, 0.5, (-4, 4.5), 10, cells=851),
    "periodic sensor": lambda: scalar("-x", "1.0", "sin(3 * x) + 0.3 * x", 0.2, 0, 0.3, (-4, 4), 20, cells=801),
    "saturating sensor": lambda: scalar("-0.5 * x", "1.0", "tanh(2 * x)", 0.05, 0, 0.5, (-4.5, 4.5), 20, cells=901),
    "cubic sensor": lambda: scalar("-x", "1.0", "x**3", 0.3, 0, 0.5, (-3, 3), 20, cells=1001),
    "exponential sensor": lambda: scalar("-x", "0.7", "exp(x)", 0.05, 0, 0.3, (-3, 3), 10, cells=1501),
}


@dataclass
class Score:
    mean_errors: np.ndarray  # In posterior sd, by (unit, component).
    mean_covered: np.ndarray
    likelihood_errors: np.ndarray
    likelihood_covered: np.ndarray
    ok: float
    mean_scores: np.ndarray  # The errors, in their stated standard errors.
    likelihood_scores: np.ndarray

    def __str__(self):
        return (
            f"mean {rms(self.mean_errors):.4f} sd, covered {self.mean_covered.mean():.1%}; log-likelihood "
            f"{rms(self.likelihood_errors):.4f}, covered {self.likelihood_covered.mean():.1%}; ok {self.ok:.1%}"
        )


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def score(estimates, answer, period=0):
    reports = [next(iter(estimate["models"].values())) for estimate in estimates]
    size = len(answer.means[0])
    means, errors = (
        np.array([[entry[key] for entry in report["filter"].values()][:size] for report in reports], float)
        for key in ("mean", "se")
    )
    gaps = means - answer.means[: len(reports)]
    gaps = (gaps + period / 2) % period - period / 2 if period else gaps
    sds = np.sqrt([covariance.diagonal() for covariance in answer.covariances[: len(reports)]])
    exact = [answer.log_likelihood(r["window_start"], e["end"]) for r, e in zip(reports, estimates, strict=True)]
    likelihood = np.array([report["log_likelihood"] for report in reports], float) - exact
    relative = np.array([report["gamma_rel_se"] for report in reports], float)
    ok = np.mean([report["status"] == "ok" for report in reports])
    covered = abs(gaps) < 2 * errors, abs(likelihood) < 2 * relative
    with np.errstate(all="ignore"):
        return Score(gaps / sds, covered[0], likelihood, covered[1], ok, gaps / errors, likelihood / relative)


def settled_errors(estimates, answer, period=0):
    """Of the means, in posterior sd. A regime that is all but certain has next to none, so 0.01 is the least."""
    size = len(answer.means[0])
    means = np.array([[entry["mean"] for entry in item["models"]["m"]["filter"].values()][:size] for item in estimates])
    gaps, sds = means - answer.means[: len(means)], np.sqrt([part.diagonal() for part in answer.covariances])
    regimes = np.array([name in ("calm", "other") for name in estimates[0]["models"]["m"]["filter"]][:size])
    return ((gaps + period / 2) % period - period / 2 if period else gaps) / np.maximum(
        sds[: len(means)], 0.01 * regimes
    )
