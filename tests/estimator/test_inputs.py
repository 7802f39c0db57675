"""Known inputs, on particles and on the exact filter, against an ODE solver."""

import functools
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

from tests.exact.driven import filter_driven, held, interpolated
from tests.zoo import feed, normal, rms, score, toml
from zakai_stream import Filter, parse_config
from zakai_stream.pipeline import Pipeline
from zakai_stream.simulation import Simulator


@dataclass(frozen=True)
class Driven:
    drift: str
    rate: float  # Of the input's values.
    between: str = "hold"
    diffusion: str = "0.5"
    h: str = "x"
    noise: str = "0.2"
    lateness: float = 0.0
    units: int = 12

    def text(self, estimator="", stream=""):
        extra = f'[models.m.inputs]\nu = {{ between = "{self.between}", initial = 0.5 }}\n[models.m.report]\nv = "u"'
        state, observe = {"x": (self.drift, self.diffusion, normal(0, 0.5))}, {"y": (self.h, f'"{self.noise}"')}
        return toml(state, observe, "samples", f"lateness = {self.lateness}\n{stream}", estimator, extra)

    @functools.cached_property
    def problem(self):
        """The rows, with readings and inputs apart; and the answer."""
        random, count = np.random.default_rng(1), int(self.units * self.rate)
        knots, u = (np.arange(count) + 0.37) / self.rate, random.uniform(0, 2, count)
        times = np.arange(5 * self.units) / 5
        formulas = eval(f"lambda x, u, t: ({self.drift}, {self.diffusion}, {self.h}, {self.noise})", vars(np).copy())
        given = (held if self.between == "hold" else interpolated)(knots, u, 0.5)
        x, values = 0.0, []
        for step, t in enumerate(np.arange(2000 * self.units) / 2000):
            drift, diffusion, h, noise = formulas(x, given(t, np.floor(t) + 1 + self.lateness), t)
            values += [h + noise * random.standard_normal()] if step % 400 == 0 else []
            x += drift / 2000 + diffusion * random.standard_normal() / 2000**0.5

        def parts(t, u):
            (c, s, g, noise), (pushed, _, seen, _) = formulas(0, u, t), formulas(1, u, t)
            return [[pushed - c]], [c], [[s]], [seen - g], g, noise

        rows = np.full((len(times) + count, 4), np.nan)
        rows[:, 0], rows[:, 1], rows[: len(times), 2], rows[len(times) :, 3] = np.append(times, knots), 0, values, u
        answer = filter_driven(parts, [given], knots, times, values, [0], [0.5], self.units, self.lateness)
        return rows[rows[:, 0].argsort()], answer

    def run(self, estimator="", stream="", size=100_000):
        rows, running = self.problem[0], Filter(parse_config(self.text(estimator, stream)))
        return feed(running, rows[:, 0], {"y": rows[:, 2], "u": rows[:, 3]}, size) + running.finish()


CASES = {
    "on change": Driven("3 * u - x", 0.4),
    "sharp": Driven("3 * u - x", 2, noise="0.01"),
    "a thousand a unit": Driven("3 * u**2 - x", 1000, units=4),
    "interpolated": Driven("3 * u - x", 0.7, "linear"),
    "interpolated, with lateness": Driven("3 * u - x", 0.7, "linear", noise="0.01", lateness=1.0),
    "curved and interpolated": Driven("exp(u) - u * x", 3, "linear"),
    "with time": Driven("u * sin(3 * t) - x", 3),
    "in the diffusion": Driven("-x", 20, diffusion="u"),
    "in the sensor": Driven("-x", 3, h="u * x + u", noise="0.1 + 0.2 * u"),
}


@pytest.mark.parametrize("name", CASES)
def test_the_exact_filter(name):
    found = score(CASES[name].run("exact = true"), CASES[name].problem[1])
    assert abs(found.mean_errors).max() < 1e-7 and abs(found.likelihood_errors).max() < 1e-7


@pytest.mark.parametrize("name", CASES)
def test_particles(name):
    estimates = CASES[name].run()
    found = score(estimates, CASES[name].problem[1])
    assert rms(found.mean_errors) < 0.02 and rms(found.likelihood_errors) < 0.04 and found.ok == 1, str(found)
    assert max(estimate["models"]["m"]["diagnostics"]["base_steps"] for estimate in estimates) < 100


def test_the_papers_scheme():
    found = score(CASES["on change"].run('scheme = "paper"\nwindow = 1'), CASES["on change"].problem[1])
    assert rms(found.mean_errors) < 0.2 and rms(found.likelihood_errors) < 0.2, str(found)


def test_holding_what_should_be_interpolated_fails():
    case = CASES["interpolated"]
    rows, running = case.problem[0], Filter(parse_config(case.text("exact = true").replace("linear", "hold")))
    estimates = feed(running, rows[:, 0], {"y": rows[:, 2], "u": rows[:, 3]})
    assert rms(score(estimates, case.problem[1]).mean_errors) > 0.1


@pytest.mark.parametrize("estimator", ["exact = true", "budget = 1e5"])
@pytest.mark.parametrize("name", ["sharp", "interpolated, with lateness"])
def test_batches_and_restarts_change_nothing(name, estimator):
    case, estimates, saved = CASES[name], [], None
    stream = parse_config(case.text(estimator)).stream()
    for row in case.problem[0]:
        pipeline = Pipeline(stream)
        assert saved is None or pipeline.restore(saved) == []
        estimates += pipeline.feed(row[None])
        saved = pipeline.save()
    assert estimates + list(pipeline.finish()) == case.run(estimator)


@pytest.mark.parametrize("estimator", ["exact = true", ""])
def test_reports_and_forecasts_hold_the_input(estimator):
    case = CASES["on change"]
    rows, last = case.problem[0], case.run(estimator, "forecast = [20]")[-1]["models"]["m"]
    u = rows[~np.isnan(rows[:, 3]), 3][-1]
    assert last["filter"]["v"]["mean"] == pytest.approx(u)
    assert last["forecast"][0]["filter"]["x"]["mean"] == pytest.approx(3 * u, abs=0.012)


def integrator(kind="samples", between="hold", stream=""):
    extra = f'[models.m.inputs.u]\nbetween = "{between}"'
    return Filter(parse_config(toml({"x": ("u", 0, 0)}, {"y": ("0", 1)}, kind, stream, "exact = true", extra)))


def ends(estimates):
    return [estimate["models"]["m"]["filter"]["x"]["mean"] for estimate in estimates]


def test_an_input_that_comes_late_holds_from_then_on():
    running = integrator()
    sent = [{"t": 0, "y": 0}, {"t": 1.5, "y": 0}, {"t": 0.5, "u": 2}, {"t": 3, "y": 0}]
    assert ends([estimate for message in sent for estimate in running.feed(message)]) == [0, 2, 4]


def test_an_input_from_long_before_the_first_reading_holds():
    running = integrator()
    running.feed({"t": 0, "u": 2})
    assert ends(running.feed({"t": 1e7 + np.arange(300), "y": np.zeros(300)}))[:2] == [2, 4]


def test_a_unit_waits_for_an_interpolated_input_stamped_at_its_end():
    running = integrator(between="linear")
    assert running.feed({"t": 0, "y": 0, "u": 0}) == running.feed({"t": 1, "y": 0}) == []
    assert ends(running.feed({"t": 1, "u": 2})) == [1]


@pytest.mark.parametrize("stream", ["", "cumulative = true"])
def test_among_increments_an_input_is_a_plain_value(stream):
    running = integrator("increments", stream=f"scale = {{ u = 2 }}\noffset = {{ u = 1 }}\nmissing = [-9]\n{stream}")
    sent = [{"t": 0, "u": 1}, {"t": 0.25, "dt": 0.25, "y": 0, "u": -9}, {"t": 0.5, "u": 2}, {"t": 2, "u": 2}]
    assert ends([estimate for message in sent for estimate in running.feed(message)]) == [4, 9]


def test_a_simulation_follows_its_inputs():
    stream = parse_config(toml({"x": ("u", 0, 0)}, {"y": ("x", 1)}, extra="[models.m.inputs.u]")).stream()
    given = np.array([[0, 0, np.nan, 1], [1, 0, np.nan, -2]])
    rows, states = Simulator(stream, stream.models[0], 0.5, 0.0, 1, given).draw(5)
    assert rows[:, 3].tolist() == [1, 1, -2, -2, -2] and states[:, 0] == pytest.approx([0, 0.5, 1, 0, -1])


def test_the_likelihood_is_unbiased_from_a_coarse_base_which_alone_is_not():
    case = Driven("exp(u) - u * x", 3, "linear", noise="0.5", units=3)

    def deviation(method):
        sizes = f'method = "{method}"\nwindow = 0\nbase_level = 0\nmax_level = 8\nparticles = 64\nreplicates = 256'
        logs = [case.run(f"{sizes}\nseed = {seed}")[2]["models"]["m"]["log_likelihood"] for seed in range(20)]
        ratios = np.exp(np.array(logs) - case.problem[1].likelihoods[3])
        assert stats.sem(ratios) < 0.02
        return abs(ratios.mean() - 1) / stats.sem(ratios)

    assert deviation("single-term") < 3.7 and deviation("particle") > 6
