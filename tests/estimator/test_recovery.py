"""Data that contradicts the model, and particles that leave its domain."""

import json

import numpy as np
import pytest

from tests.marks import quick
from tests.zoo import CASES, feed, normal, ou, rms, toml
from zakai_stream import Filter, parse_config


def run(text, times, values):
    running = Filter(parse_config(text))
    estimates = feed(running, times, {"y": values}) + running.finish()
    json.dumps(estimates, allow_nan=False)
    return [estimate["models"]["m"] for estimate in estimates]


def means(reports, name="x"):
    return np.array([report["filter"][name]["mean"] for report in reports])


def statuses(reports):
    return [report["status"] for report in reports]


@pytest.mark.parametrize("jump", quick([30.0, -1e4], -1e4))
@pytest.mark.parametrize(
    ("kind", "noise", "rate"), [("samples", 0.1, 10), ("samples", 0.01, 1), ("increments", 0.5, 256)]
)
@pytest.mark.parametrize("scheme", ["antithetic", "paper"])
def test_a_jump_is_lost_then_found_within_three_units(jump, kind, noise, rate, scheme):
    case = ou(1e-9, 0.3, noise, rate, kind, sd=0.1)
    times, values = case.data(30, 2)
    moved = values[:, 0] + (times >= 15) * jump * (case.dt or 1)
    budget = "" if scheme == "paper" else "budget = 1e6"  # Unguided, so few would lose the sharp sensor with no jump.
    reports = run(case.text(f'scheme = "{scheme}"\n{budget}'), times, moved)
    assert "lost" not in statuses(reports[:15]) and reports[15]["status"] == "lost" and reports[15]["alarm"]
    assert "lost" not in statuses(reports[18:])
    answer = case.answer(times, values)
    errors = (means(reports) - jump - np.ravel(answer.means)) / np.sqrt(np.ravel(answer.covariances))
    assert abs(errors[18:]).max() < 1.5
    assert scheme == "paper" or (set(statuses(reports[19:])) == {"ok"} and rms(errors[-4:]) < 0.05)


def test_it_follows_data_that_the_model_goes_on_denying():
    case = ou(1, 0.5, 1, 256, "increments")
    times, values = case.data(30, 2)
    reports = run(case.text(), times, values[:, 0] + ((times >= 10) & (times < 20)) * 50 / 256)
    assert set(statuses(reports[10:20])) == {"lost"} and abs(means(reports[12:20]) - 50).max() < 10
    assert set(statuses(reports[23:])) == {"ok"} and abs(means(reports[23:])).max() < 1.5


def test_a_jump_through_a_curved_sensor():
    times = np.arange(200) / 10
    values = np.exp(6.0 * (times >= 10)) + 0.05 * np.random.default_rng(0).standard_normal(200)
    reports = run(toml({"x": ("0", 0.05, normal(0, 0.1))}, {"y": ("exp(x)", 0.05)}), times, values)
    assert reports[10]["status"] == "lost" and abs(means(reports[11:]) - 6).max() < 0.05
    assert set(statuses(reports[13:])) == {"ok"} and max(report["gamma_rel_se"] for report in reports[13:]) < 0.05


def test_a_jump_in_an_unobserved_velocity():
    times = np.arange(400) / 20
    values = 40 * np.maximum(times - 10, 0) + 0.05 * np.random.default_rng(0).standard_normal(400)
    state = {"x": ("v", 0, normal(0, 0.1)), "v": ("0", 0.2, normal(0, 0.1))}
    reports = run(toml(state, {"y": ("x", 0.05)}), times, values)
    assert reports[10]["status"] == "lost" and set(statuses(reports[13:])) == {"ok"}
    assert abs(means(reports[13:], "v") - 40).max() < 0.5


@pytest.mark.parametrize("wild", [1e6, 1e99])
def test_one_wild_reading(wild):
    case = CASES["double well"]()
    times, values = case.data(20, 2)
    values[64 * 8 + 60] = wild
    reports = run(case.text(), times, values[:, 0])
    assert reports[8]["status"] == "lost" and set(statuses(reports[12:])) == {"ok"}
    assert abs(means(reports[12:])).max() < 1.5


def test_a_noisier_sensor_raises_the_alarm_but_loses_nothing():
    case = ou(1, 0.5, 1, 1024, "increments")
    times, values = ou(1, 0.5, 2, 1024, "increments").data(10, 2)
    reports = run(case.text(), times, values[:, 0])
    assert all(report["alarm"] for report in reports) and "lost" not in statuses(reports)


@pytest.mark.parametrize(
    ("drift", "diffusion", "h"),
    [("0.1 - x", "log(1 + x)**2 + 0.5 * log(x)", "x"), ("-0.2", 0.5, "log(x)"), ("x**5 - 2 * x", 1.0, "tanh(x)")],
)
@pytest.mark.parametrize("scheme", ["antithetic", "paper"])
def test_particles_that_leave_the_domain_are_counted_and_poison_nothing(drift, diffusion, h, scheme):
    text = toml(
        {"x": (drift, diffusion, 0.5)},
        {"y": (h, 2.0)},
        estimator=f'scheme = "{scheme}"\nbudget = 1e6',
        extra='[models.m.report]\nroot = "sqrt(x)"',
    )
    reports = run(text, np.arange(100) / 10, np.zeros(100))
    assert all(report["diagnostics"]["left_domain"] > 0 for report in reports)
    assert "x**5" in drift or "ok" not in statuses(reports)  # So many die that the mean is off.
    assert abs(means(reports)).max() < 5 and abs(means(reports, "root")).max() < 5


def test_the_mass_that_leaves_the_domain_is_missing_from_gamma():
    """Brownian motion from 1 is above 0 at time 1, where it is first read, with probability Phi(1)."""
    text = toml({"x": ("0", 1.0, 1.0)}, {"y": ("1e-9 * sqrt(x)", 1.0)}, stream="unit = 2", estimator="window = 0")
    (report,) = run(text, np.array([1.0]), np.zeros(1))
    assert np.exp(report["log_gamma"]) == pytest.approx(0.8413, abs=0.01)


def test_when_all_leave_it_says_so_and_recovers():
    text = toml({"x": ("-x + sqrt(abs(t - 5.5) - 1)", 0.3, 2.0)}, {"y": ("x", 1.0)})
    times = np.arange(140) / 10
    reports = run(text, times, np.sqrt(abs(times - 5.5)))
    assert statuses(reports)[3:] == ["ok", "lost", "lost", "lost", *["ok"] * 7]
    assert (
        reports[4]["log_gamma"] is None
        and reports[4]["gamma_sign"] == 0
        and reports[4]["diagnostics"]["left_domain"] > 1000
    )


@pytest.mark.parametrize(("h", "empty"), [("sqrt(x)", 0.0), ("log(x)", -4.0), ("x**1.5", 0.0)])
def test_when_all_leave_the_mean_stays_with_the_data(h, empty):
    """A tank that drains runs dry, though its model goes on draining."""
    times, level = np.arange(8) + 0.5, np.maximum(1.7 - 0.6 * np.arange(8), 1e-9)
    values = np.maximum(eval(h, {**vars(np), "x": level}), empty)
    reports = run(
        toml({"x": ("-0.6", 0.05, normal(2, 0.1))}, {"y": (h, 0.05)}, estimator="budget = 2e4"), times, values
    )
    assert "ok" not in statuses(reports[4:]) and abs(means(reports[4:])).max() < 0.35


def test_too_few_particles_is_uncertain_and_falls_back_on_the_carriers():
    case = ou(1, 0.5, 0.25, 64, "increments")
    times, values = case.data(150, 2)
    reports = run(case.text('scheme = "paper"\nwindow = 0\nparticles = 50\nreplicates = 50'), times, values[:, 0])
    assert set(statuses(reports[-20:])) == {"uncertain"}
    answer = case.answer(times, values)
    assert rms((means(reports) - np.ravel(answer.means))[-20:] / np.sqrt(answer.covariances[-1][0])) < 0.2


def test_a_years_gap_is_crossed_at_once():
    case, year = ou(0.01, 0.5, 0.1, 10), 365 * 86400
    times, values = case.data(5, 2)
    running = Filter(case.config())
    estimates = feed(running, np.append(times, times + year), {"y": np.append(values, values + 4)}) + running.finish()
    assert [estimate["start"] for estimate in estimates] == [*range(5), *range(year, year + 5)]
    after = [estimate["models"]["m"] for estimate in estimates[5:]]
    answer = case.answer(times, values + 4)  # After a year the law is the stationary one, as at the start.
    assert set(statuses(after)) == {"ok"} and abs(means(after) - np.ravel(answer.means)).max() < 0.01
    assert after[0]["log_likelihood"] == pytest.approx(answer.likelihoods[1], abs=0.3)


@pytest.mark.parametrize("estimator", ["budget = 1e5", 'engine = "gaussian"'])
def test_a_state_that_cannot_be_read_is_moved_on_by_the_model_until_it_can(estimator):
    """At the first reading, x and so the noise are exactly 0."""
    times = np.arange(80) / 4
    values = 0.01 + 2 * (1 - np.exp(-times / 2))
    text = toml({"x": ("1 - x / 2", "0.1 * x", 0)}, {"y": ("x", '"0.1 * x"')}, estimator=estimator)
    reports = run(text, times, values)
    assert reports[0]["status"] == "lost" and set(statuses(reports[8:])) == {"ok"}
    assert abs(means(reports[8:]) - 2).max() < 0.05
