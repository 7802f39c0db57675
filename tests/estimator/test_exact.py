"""`estimator.exact`, against a Kalman filter that shares no code with it."""

import numpy as np
import pytest
from scipy import integrate, stats

from tests.exact.kalman import Linear
from tests.processes import cli
from tests.zoo import CASES, Case, feed, normal, ou, toml
from zakai_stream import Filter, parse_config
from zakai_stream.pipeline import Pipeline

EXACT = "exact = true"
LINEAR = [name for name, make in CASES.items() if name != "vague start" and isinstance(make().exact, Linear)]


def worst_error(estimates, answer):
    """Of the means and the sds, in posterior sd, and of the log-likelihoods."""
    errors = []
    for at, estimate in enumerate(estimates):
        report, sds = estimate["models"]["m"], np.sqrt(answer.covariances[at].diagonal())
        means, spreads = (np.array([entry[key] for entry in report["filter"].values()]) for key in ("mean", "sd"))
        first = round(report["window_start"] - answer.start)
        likelihood, null = (logs[at + 1] - logs[first] for logs in (answer.likelihoods, answer.nulls))
        errors += [*(means - answer.means[at]) / sds, *spreads / sds - 1, report["log_likelihood"] - likelihood]
        errors += [report["total_log_likelihood"] - answer.likelihoods[at + 1]]
        errors += [(report["log_gamma"] - likelihood + null) / max(abs(null), 1)]
        assert report["status"] == "ok" and report["gamma_rel_se"] == 0 == report["filter"].popitem()[1]["se"]
    return np.abs(errors).max()


@pytest.mark.parametrize("name", LINEAR)
def test_it_is_the_kalman_filter(name):
    case = CASES[name]()
    times, values = case.data(20, 4)
    values[1:][np.random.default_rng(0).random(values[1:].shape) < 0.2] = np.nan
    kept = (times < 8) | (times > 11)
    assert worst_error(case.run(times[kept], values[kept], EXACT), case.answer(times[kept], values[kept])) < 1e-8


def test_a_model_that_is_slightly_wrong_fails():
    times, values = ou(1, 0.5, 0.3, 8).data(10, 4)
    assert (
        worst_error(ou(1 + 1e-6, 0.5, 0.3, 8).run(times, values, EXACT), ou(1, 0.5, 0.3, 8).answer(times, values))
        > 1e-8
    )


def test_seventeen_components_with_rates_from_slow_to_stiff():
    random, size = np.random.default_rng(0), 17
    A = np.triu(random.normal(0, 0.3, (size, size)), 1) - np.diag(np.logspace(-3, 3, size))
    H = np.eye(size)[::4] + 0.5 * np.eye(size, k=1)[::4]

    def form(row):
        return " + ".join(f"{value} * x{at}" for at, value in enumerate(row.tolist()) if value)

    state = {f"x{at}": (form(row), 0.5, normal(1, 1)) for at, row in enumerate(A)}
    observe = {f"y{at}": (form(row), 0.1) for at, row in enumerate(H)}
    case = Case(state, observe, Linear(A, 0.5 * np.eye(size), H, 0.1, 1, 1), 5, jitter=True)
    times, values = case.data(6, 1)
    assert worst_error(case.run(times, values, EXACT), case.answer(times, values)) < 1e-8


@pytest.mark.parametrize("link", ["none", "above", "below", "noise"])
def test_groups_of_components_that_are_apart_or_joined_by_one_distant_entry(link):
    size = 6
    A, S = np.kron(np.eye(3), [[-1.0, 2.0], [0.0, -0.5]]), 0.5 * np.eye(size)
    A[1, 4], A[4, 1], S[4, 1] = (0.7 * (link == name) for name in ("above", "below", "noise"))
    drifts = [" + ".join(f"{value} * x{at}" for at, value in enumerate(row) if value) for row in A.tolist()]
    state = {f"x{at}": (drift, S[at].tolist(), normal(1, 1)) for at, drift in enumerate(drifts)}
    case = Case(
        state, {"y": ("x0 + x4", 0.1)}, Linear(A, S, np.eye(size)[:1] + np.eye(size)[4], 0.1, 1, 1), 5, jitter=True
    )
    times, values = case.data(6, 1)
    assert worst_error(case.run(times, values, EXACT), case.answer(times, values)) < 1e-8


def test_models_that_take_turns_on_a_thread_do_not_get_each_others_transitions():
    cases = [ou(theta, 0.5, 0.3, 4) for theta in (1, 2)]
    times, values = cases[0].data(6, 4)
    filters, found = [Filter(parse_config(case.text(EXACT))) for case in cases], ([], [])
    for time, value in zip(times.tolist(), values[:, 0].tolist(), strict=True):
        for running, estimates in zip(filters, found, strict=True):
            estimates += running.feed({"t": time, "y": value})
    for case, running, estimates in zip(cases, filters, found, strict=True):
        assert worst_error(estimates + running.finish(), case.answer(times, values)) < 1e-8


def test_a_sharp_reading_after_a_very_vague_start_keeps_its_digits():
    text = toml({"x": ("0", 0, normal(0, 1e9))}, {"y": ("x", 1e-3)}, estimator=EXACT)
    running = Filter(parse_config(text))
    (estimate,) = running.feed({"t": [0.2, 0.4, 0.6, 0.8], "y": [50.001, 50.002, 50.0, 50.001]}) + running.finish()
    assert estimate["models"]["m"]["filter"]["x"] == pytest.approx({"mean": 50.001, "se": 0, "sd": 5e-4}, rel=1e-10)


def test_coefficients_that_depend_on_time():
    drift, diffusion, h = (
        "-(1 + 0.5 * sin(3 * t)) * x + 2 * (t > 2.35) + cos(9 * t)",
        "0.5 + 0.1 * t",
        "x * (1 + t) + t",
    )
    times, values = np.arange(18) / 3, np.random.default_rng(0).normal(3, 1, 18)
    running = Filter(parse_config(toml({"x": (drift, diffusion, normal(0, 1))}, {"y": (h, 2.0)}, estimator=EXACT)))
    report = (feed(running, times, {"y": values}) + running.finish())[-1]["models"]["m"]

    def slopes(t, law, late):
        rate = 1 + 0.5 * np.sin(3 * t)
        return -rate * law[0] + 2 * late + np.cos(9 * t), -2 * rate * law[1] + (0.5 + 0.1 * t) ** 2

    (mean, variance), total, marks, readings = (
        (0.0, 1.0),
        0.0,
        sorted([*times, 2.35, 6.0]),
        dict(zip(times, values, strict=True)),
    )
    for t, end in zip(marks, marks[1:], strict=False):  # noqa: RUF007
        if t in readings:
            spread, innovation = (1 + t) ** 2 * variance + 4, readings[t] - t - (1 + t) * mean
            total += stats.norm.logpdf(innovation, 0, np.sqrt(spread))
            mean, variance = mean + variance * (1 + t) * innovation / spread, variance * 4 / spread
        path = integrate.solve_ivp(
            slopes, (t, end), (mean, variance), "DOP853", args=(t >= 2.35,), rtol=1e-12, atol=1e-13
        )
        mean, variance = path.y[:, -1]
    found = [report["filter"]["x"]["mean"], report["filter"]["x"]["sd"], report["total_log_likelihood"]]
    assert found == pytest.approx([mean, np.sqrt(variance), total], abs=1e-8)


def test_reports_quantiles_and_forecasts():
    case = CASES["oscillator"]()
    times, values = case.data(3, 8)
    reports = {
        "sum": "x - 2 * v + 1", "ahead": "x > 2 * v", "band": "0.1 < v < 0.101", "far": "abs(v) > 0.5",
        "grown": "exp(v)", "energy": "9 * x**2 + v**2", "both": "(x > 0) * (v > 0)",
    }  # fmt: skip
    extra = "[models.m.report]\n" + "".join(f'{name} = "{text}"\n' for name, text in reports.items())
    report = case.run(times, values, EXACT, "quantiles = [0.05, 0.9]\nforecast = [0.3, 2.5]", extra)[-1]["models"]["m"]
    answer, slope = case.answer(times, values), np.array([1, -2])
    for ahead in (report, *report["forecast"]):
        mean, covariance = case.exact.predict(answer.means[-1], answer.covariances[-1], ahead.get("horizon", 0.0))
        v, gap = (
            stats.norm(mean[1], np.sqrt(covariance[1, 1])),
            stats.norm(slope @ mean, np.sqrt(slope @ covariance @ slope)),
        )
        found, grown = ahead["filter"], stats.lognorm(v.std(), scale=np.exp(v.mean()))
        expected = {
            "v": v.mean(), "sum": gap.mean() + 1, "ahead": gap.sf(0), "band": v.cdf(0.101) - v.cdf(0.1),
            "far": v.sf(0.5) + v.cdf(-0.5), "grown": grown.mean(), "energy": [9, 1] @ (mean**2 + covariance.diagonal()),
        }  # fmt: skip
        assert {name: found[name]["mean"] for name in expected} == pytest.approx(expected, abs=1e-8)
        assert [found[name]["sd"] for name in ("v", "sum", "grown")] == pytest.approx(
            [v.std(), gap.std(), grown.std()], abs=1e-8
        )
        assert found["sum"]["quantiles"] == pytest.approx(
            {"0.05": gap.ppf(0.05) + 1, "0.9": gap.ppf(0.9) + 1}, abs=1e-8
        )
        assert found["grown"]["quantiles"]["0.9"] == pytest.approx(grown.ppf(0.9), rel=1e-3)
        assert found["both"]["mean"] == pytest.approx(
            stats.multivariate_normal(-mean, covariance).cdf([0, 0]), abs=2e-3
        )


def keys(value):
    return {key: keys(item) for key, item in value.items()} if isinstance(value, dict) else type(value)


def test_it_runs_beside_particles_with_the_same_fields_and_windows():
    case = ou(1, 0.5, 0.3, 8)
    rival = case.text().split("[streams")[0].replace("models.m", "models.n").replace("* x", "* x - 1e-12 * x**3")
    text = rival + case.text(EXACT, "quantiles = [0.5]").replace('["m"]', '["m", "n"]')
    times, values = case.data(20, 1)
    for estimate in feed(Filter(parse_config(text)), times, {"y": values[:, 0]}):
        exact, particles = estimate["models"].values()
        assert keys(exact) == keys(particles) and exact["window_start"] == particles["window_start"]
        assert exact["diagnostics"]["particle_steps"] == 0 < particles["diagnostics"]["particle_steps"]
        assert exact["probability"] == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("name", ["dull", "sharp", "three-dimensional"])
def test_the_surprise_has_its_stated_law(name):
    case = CASES[name]()
    surprises = [estimate["models"]["m"]["surprise"] for estimate in case.run(*case.data(500, 21), EXACT)]
    assert stats.kstest(10 ** -np.array(surprises), "uniform").pvalue > 1e-3


@pytest.mark.parametrize(
    "case",
    [ou(1e-9, 0.3, 0.1, 10, sd=0.1), ou(1e-9, 0.3, 0.5, 256, "increments", sd=0.1)],
    ids=["samples", "increments"],
)
def test_a_jump_is_lost_and_found_and_a_years_gap_is_crossed(case):
    times, values = case.data(30, 2)
    moved = values + (times >= 15)[:, None] * 30 * (case.dt or 1)
    reports = [item["models"]["m"] for item in case.run(times + (times >= 25) * 365 * 86400, moved, EXACT)]
    assert [at for at, report in enumerate(reports) if report["status"] != "ok"] == [15] and reports[15]["alarm"]
    assert reports[16]["window_start"] == 16 and reports[25]["window_start"] == 25 + 365 * 86400
    answer = case.answer(times, values)
    for report, mean, covariance in list(zip(reports, answer.means, answer.covariances, strict=True))[18:]:
        assert abs(report["filter"]["x"]["mean"] - 30 - mean[0]) < 2 * np.sqrt(covariance[0, 0])


def test_a_noisier_sensor_raises_the_alarm_but_is_not_lost():
    estimates = ou(1, 0.5, 1, 1024, "increments").run(*ou(1, 0.5, 2, 1024, "increments").data(5, 2), EXACT)
    assert {(item["models"]["m"]["alarm"], item["models"]["m"]["status"]) for item in estimates} == {(True, "ok")}


def test_particles_can_take_over_from_it():
    case = ou(0.05, 0.3, 2, 16)
    times, values = case.data(12, 1)
    rows, answer = np.column_stack([times, 0 * times, values]), case.answer(times, values)
    before, after = Pipeline(case.config(EXACT).stream()), Pipeline(case.config().stream())
    list(before.feed(rows[times < 10.1]))
    assert after.restore(before.save()) == []
    report = [*after.feed(rows[times >= 10.1]), *after.finish()][-1]["models"]["m"]
    assert abs(report["filter"]["x"]["mean"] - answer.means[-1][0]) < 5 * report["filter"]["x"]["se"] + 0.005
    assert report["total_log_likelihood"] == pytest.approx(answer.likelihoods[-1], abs=0.05)


def test_check_suggests_it_where_it_applies(tmp_path):
    said = []
    for name, estimator in (("sharp", ""), ("sharp", EXACT), ("double well", EXACT)):
        (tmp_path / "c.toml").write_text(CASES[name]().text(f"budget = 1e5\n{estimator}"))
        said.append(cli("check", tmp_path / "c.toml").stdout)
    assert ["`estimator.exact = true`" in text for text in said] == [True, False, False]
    assert "a Kalman filter" in said[1] and "no exact filter" in said[2]


def test_the_nile(shared):
    years, flows = np.loadtxt(shared / "data" / "reference" / "nile.csv", delimiter=",", skiprows=1).T
    text = toml({"x": ("0", 1469.1**0.5, normal(0, 1e7**0.5))}, {"y": ("x", 15099**0.5)}, estimator=EXACT)
    running = Filter(parse_config(text))
    last = (feed(running, years, {"y": flows}) + running.finish())[-1]
    assert last["models"]["m"]["total_log_likelihood"] == pytest.approx(-641.5856, abs=1e-4)
