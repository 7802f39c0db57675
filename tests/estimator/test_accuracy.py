"""The rolling estimate against exact filters."""

import csv
from datetime import UTC, datetime

import numpy as np
import pytest
from scipy import stats

from tests.exact.kalman import Linear
from tests.marks import quick
from tests.processes import cli, lines
from tests.zoo import CASES, Case, feed, normal, ou, rms, score, toml
from zakai_stream import Filter, parse_config
from zakai_stream.config.streams import METHODS
from zakai_stream.estimator.engines.particles.guidance.straightness import is_monotone
from zakai_stream.estimator.observations import weigh
from zakai_stream.model.compiled import CompiledModel
from zakai_stream.units import Unit


@pytest.mark.parametrize("units", quick([300, 1000], 300))
def test_a_long_run_of_ornstein_uhlenbeck(units):
    """`benchmarks.accuracy` has a longer run."""
    case = ou(1, 0.5, 1, 128, "increments", sd=0)
    times, values = case.data(units, 7)
    estimates = case.run(times, values, "window = 8\nbudget = 2e6", extra='[models.m.report]\nhigh = "x > 0.5"')
    answer = case.answer(times, values)
    found = score(estimates, answer)
    for errors, covered in (
        (found.mean_errors, found.mean_covered),
        (found.likelihood_errors, found.likelihood_covered),
    ):
        assert rms(errors) < 0.01
        assert rms(errors[units // 2 :]) < (1 + 10 / units**0.5) * rms(errors[: units // 2])
        assert 0.90 < covered.mean() < 0.99
    reports = [estimate["models"]["m"] for estimate in estimates]
    assert {
        estimate["end"] - report["window_start"] for estimate, report in zip(estimates[8:], reports[8:], strict=True)
    } == {5, 6, 7, 8}
    assert abs(reports[-1]["total_log_likelihood"] - answer.likelihoods[-1]) < 0.25
    assert np.mean([report["diagnostics"]["particle_steps"] for report in reports]) == pytest.approx(2e6, rel=0.12)
    sds = np.sqrt(np.ravel(answer.covariances))
    assert rms([report["filter"]["x"]["sd"] for report in reports] / sds - 1) < 0.01
    assert (
        rms([report["filter"]["high"]["mean"] for report in reports] - stats.norm.sf(0.5, np.ravel(answer.means), sds))
        < 0.008
    )


QUICK = (
    "dull",
    "sharp",
    "vague start",
    "jittered",
    "three-dimensional",
    "double well",
)


@pytest.mark.parametrize("name", quick(CASES, *QUICK))
def test_with_no_estimator_table(name):
    case = CASES[name]()
    times, values = case.data(60, 11)
    found = score(case.run(times, values), case.answer(times, values))
    assert rms(found.mean_errors) < 0.05 and rms(found.likelihood_errors) < 0.1, str(found)
    # Sixty overlapping windows hold a true 95% to about 4 points.
    assert found.mean_covered.mean() > 0.8 and found.likelihood_covered.mean() > 0.8, str(found)
    assert found.ok > 0.95


@pytest.mark.parametrize("window", quick([1, 2, 5], 2))
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scheme", ["paper", "antithetic"])
def test_every_method_rolls(scheme, method, window):
    case = ou(1, 0.5, 1, 64, "increments")
    times, values = case.data(24, 3)
    estimates = case.run(times, values, f'scheme = "{scheme}"\nmethod = "{method}"\nwindow = {window}\nbudget = 4e6')
    assert max(estimate["end"] - estimate["models"]["m"]["window_start"] for estimate in estimates) == window
    found = score(estimates, case.answer(times, values))
    assert rms(found.mean_errors) < (0.2 if scheme == "paper" else 0.01)
    assert rms(found.likelihood_errors) < (0.15 if scheme == "paper" else 0.01)


def test_missing_values_and_gaps():
    case = CASES["three-dimensional"]()
    times, values = case.data(40, 5)
    values[1:][np.random.default_rng(0).random(values[1:].shape) < 0.3] = np.nan
    kept = (times < 12) | (times > 19)
    estimates = case.run(times[kept], values[kept])
    assert [estimate["start"] for estimate in estimates] == list(range(40))
    found = score(estimates, case.answer(times[kept], values[kept]))
    assert rms(found.mean_errors) < 0.02 and rms(found.likelihood_errors) < 0.05


def test_time_in_expressions():
    """x - sin(9 t) is an Ornstein-Uhlenbeck process, on a clock that counts from 1970."""
    case, start = ou(1, 0.5, 0.2, 32), 1_700_000_000
    times, values = case.data(20, 1)
    text = case.text().replace("-theta * x", "-theta * (x - sin(9 * t)) + 9 * cos(9 * t)")
    running = Filter(parse_config(text.replace("mean = 0,", f"mean = {np.sin(9.0 * start)},")))
    estimates = feed(running, times + start, {"y": values[:, 0] + np.sin(9 * (times + start))}) + running.finish()
    answer = case.answer(times, values)
    means = [item["models"]["m"]["filter"]["x"]["mean"] - np.sin(9 * item["end"]) for item in estimates]
    assert rms((means - np.ravel(answer.means)) / np.sqrt(np.ravel(answer.covariances))) < 0.02


def test_results_do_not_depend_on_threads_or_batches_but_on_the_seed():
    case = CASES["multiplicative"]()
    times, values = case.data(12, 1)

    def run(threads, size, seed=0):
        running = Filter(parse_config(f"[compute]\nthreads = {threads}\n" + case.text(f"seed = {seed}")))
        return feed(running, times, {"y": values[:, 0]}, size) + running.finish()

    assert run(1, 1000) == run(2, 7) == run(5, 1)
    assert run(1, 1000) != run(1, 1000, seed=1)


@pytest.mark.long
def test_the_iberian_blackout(shared):
    recording = shared / "data" / "grid" / "toledo_data.csv"
    estimates = lines(cli("replay", shared / "examples" / "grid.toml", recording).stdout)
    rows = list(csv.reader(recording.read_text().splitlines()))[1:]
    times = np.array([datetime.strptime(row[4], "%d-%b-%Y %H:%M:%S").replace(tzinfo=UTC).timestamp() for row in rows])
    values = np.array([float(row[3]) for row in rows])
    found = score(estimates[:360], Linear(-0.0027, 0.0015, 1, 0.001, 50, 0.02, c=0.135).filter(times, values, 10.0))
    assert rms(found.mean_errors) < 0.01 and rms(found.likelihood_errors) < 0.01 and found.ok > 0.95
    reports = [estimate["models"]["steady"] for estimate in estimates]
    assert [report["status"] for report in reports[558:562]] == ["ok", "lost", "lost", "lost"]
    last = values[4::5][560:]
    assert np.nanmax(abs([report["filter"]["f"]["mean"] for report in reports[560:]] - last)) < 0.1


def test_the_grid_stays_fine_while_the_sensor_is_saturated():
    times = np.arange(60 * 200) / 200
    text = toml({"x": ("0.2 * (5 - x)", 0.3, 0.0)}, {"y": ("tanh(2 * x)", 0.05)}, estimator="budget = 3e5")
    values = np.tanh(10 * (1 - np.exp(-0.2 * times))) + 0.05 * np.random.default_rng(0).standard_normal(len(times))
    estimates = feed(Filter(parse_config(text)), times, {"y": values})
    steps = [estimate["models"]["m"]["diagnostics"]["base_steps"] for estimate in estimates]
    assert steps[-1] > 0.7 * steps[0] > 16


@pytest.mark.long
def test_an_unknown_constant():
    state = {"x": ("-x", 0.5, normal(0, 0.35)), "bias": ("0", 0, normal(0, 1))}
    exact = Linear([[-1, 0], [0, 0]], [[0.5], [0]], [[1, 1]], 0.3, 0, [0.35, 1])
    case = Case(state, {"y": ("x + bias", 0.3)}, exact, 20)
    times, values = case.data(60, 3)
    assert rms(score(case.run(times, values), case.answer(times, values)).mean_errors) < 0.05
    assert case.config().stream().models[0].unstirred == ["bias"]
    assert CASES["oscillator"]().config().stream().models[0].unstirred == []


@pytest.mark.parametrize(("h", "monotone"), [("x**2", False), ("x**3", True), ("max(x, 0)", True)])
def test_a_sensor_that_folds_gets_no_guide_even_if_the_cloud_is_split_evenly(h, monotone):
    model = CompiledModel(parse_config(toml({"x": ("0", 0, 0)}, {"y": (h, 1)})).stream().models[0])
    data = weigh(Unit(0, 0.0, 1.0, np.empty((0, 3))), np.array([2]), model, increments=False)
    with np.errstate(invalid="ignore"):  # As when a stream calls it.
        assert is_monotone(model, data, np.array([0.0, 1.0]), np.array([[-1.0, 1.0]]), 1) == monotone
