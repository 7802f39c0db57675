"""Surprise, quantiles, forecasts and model probabilities."""

import numpy as np
import pytest
from scipy import stats

from tests.marks import quick
from tests.zoo import CASES, feed, ou, rms
from zakai_stream import Filter, parse_config
from zakai_stream.estimator.innovations import log_tail


def alarms(case, units, times=None, values=None):
    if times is None:
        times, values = case.data(units, 21)
    estimates = case.run(times, values, "budget = 2e5\nwindow = 2", "alarm_rate = 0.02")
    reports = [estimate["models"]["m"] for estimate in estimates]
    return sum(report["alarm"] for report in reports), 10 ** -np.array([report["surprise"] for report in reports])


@pytest.mark.parametrize("name", quick(["dull", "sharp", "three-dimensional", "double well"], "sharp", "double well"))
def test_the_alarm_fires_at_its_stated_rate(name):
    count, tails = alarms(CASES[name](), 1000)
    assert stats.binomtest(count, 1000, 0.02).pvalue > 1e-3
    assert stats.kstest(tails, "uniform").pvalue > 1e-3


def test_and_more_often_when_the_model_is_wrong():
    count, _ = alarms(ou(0.5, 1, 0.01, 20), 300, *ou(0.5, 1.3, 0.01, 20).data(300, 1))
    assert count > 60


def test_the_tail_stays_finite_and_continuous():
    squares = np.linspace(1200, 1700, 501)
    logs = np.array([log_tail(value, 10) for value in squares])
    assert logs[0] == pytest.approx(stats.chi2.logsf(1200, 10)) and np.ptp(np.diff(logs)) < 0.01


@pytest.mark.parametrize("name", ["sharp", "oscillator"])
def test_quantiles_and_forecasts_are_the_kalman_filters(name):
    case = CASES[name]()
    times, values = case.data(30, 8)
    stream, extra = "quantiles = [0.05, 0.5, 0.9]\nforecast = [0.3, 2.5]", '[models.m.report]\nup = "x > 0"'
    answer, errors, odds = case.answer(times, values), [], []
    for estimate, mean, covariance in zip(
        case.run(times, values, "", stream, extra), answer.means, answer.covariances, strict=True
    ):
        report = estimate["models"]["m"]
        assert [ahead["horizon"] for ahead in report["forecast"]] == [0.3, 2.5]
        for ahead in (report, *report["forecast"]):
            centre, spread = case.exact.predict(mean, covariance, ahead.get("horizon", 0.0))
            law, x = stats.norm(centre[0], np.sqrt(spread[0, 0])), ahead["filter"]["x"]
            gaps = [x["quantiles"][key] - law.ppf(float(key)) for key in ("0.05", "0.5", "0.9")]
            errors.append(np.array([*gaps, x["mean"] - law.mean(), x["sd"] - law.std()]) / law.std())
            odds.append(ahead["filter"]["up"]["mean"] - law.sf(0))
    assert np.sqrt(np.mean(np.square(errors), axis=0)).max() < 0.035 and rms(odds) < 0.01


def rivals(first, second, prior=1.0):
    text = first.text("window = 4").replace('["m"]', '["m", "n"]')
    other = (
        second.text()
        .split("[streams")[0]
        .replace("models.m", "models.n")
        .replace("[models.n]", f"[models.n]\nprior = {prior}")
    )
    return Filter(parse_config(other + text))


def test_probabilities_are_bayes_rule_over_the_window_even_when_noises_differ():
    first, second = ou(1, 0.5, 0.3, 8), ou(1, 0.6, 0.35, 8)
    times, values = first.data(30, 3)
    running, answers = rivals(first, second, prior=3.0), [case.answer(times, values) for case in (first, second)]
    for estimate in feed(running, times, {"y": values[:, 0]}):
        m, n = estimate["models"]["m"], estimate["models"]["n"]
        own, other = (answer.log_likelihood(m["window_start"], estimate["end"]) for answer in answers)
        assert m["probability"] == pytest.approx(1 / (1 + 3 * np.exp(other - own)), abs=0.015)
        assert m["probability"] + n["probability"] == pytest.approx(1)


def test_events_tell_of_a_new_leader_and_a_lost_model():
    calm, wild = ou(2, 0.2, 0.05, 20), ou(2, 3, 0.05, 20)
    times, quiet = calm.data(30, 3)
    values = np.where((times >= 10) & (times < 20), wild.data(30, 4)[1][:, 0], quiet[:, 0])
    estimates = feed(rivals(calm, wild), times, {"y": values})
    events = [
        (event["event"], event["model"], estimate["start"])
        for estimate in estimates
        for event in estimate.get("events", ())
        if "kind" not in event  # Incidents have tests of their own.
    ]
    assert [event[:2] for event in events] == [("lost", "m"), ("leader", "n"), ("recovered", "m"), ("leader", "m")]
    assert events[0][2] == events[1][2] == 10 and 20 <= events[3][2] <= 25
