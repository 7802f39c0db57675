"""The default budget: what it may spend, when it holds back, and what it says."""

import numpy as np
import pytest

from tests import lorenz96
from tests.zoo import CASES, feed, ou, rms, score, toml
from zakai_stream import Filter, parse_config
from zakai_stream.estimator.engines.particles.tuning import budget, tuner
from zakai_stream.estimator.engines.particles.tuning.evidence import Evidence
from zakai_stream.estimator.engines.particles.tuning.price import step_price
from zakai_stream.estimator.observations import weigh
from zakai_stream.model.compiled import shared_model
from zakai_stream.units import Unit


def steps(estimates):
    return np.array([estimate["models"]["m"]["diagnostics"]["particle_steps"] for estimate in estimates])


def test_a_step_is_priced_by_its_operations():
    plain, sine, wide = (
        CASES[name]().config().stream().models[0] for name in ("dull", "periodic sensor", "three-dimensional")
    )
    assert step_price(plain) + 20 < step_price(sine) < step_price(wide)


def test_what_is_the_same_for_every_particle_is_not_priced():
    def price(drift):
        text = toml({"x": (drift, 1, 0)}, {"y": ("x", 1)}, extra="[models.m.inputs.u]")
        return step_price(parse_config(text).stream().models[0])

    assert price("exp(2 * u) * sin(t) - x") == price("1 - x") < price("exp(2 * u * x) - x") - 50


@pytest.mark.long
def test_lorenz_96_stays_within_its_price_follows_the_state_and_says_what_it_cannot_reach(caplog):
    times, states, readings = lorenz96.simulate(60, 0.5, 2)
    start, truth = states[0] + np.random.default_rng(0).standard_normal(lorenz96.SIZE), states[4::4]
    running = Filter(parse_config(lorenz96.configuration(start, 0.5)))
    estimates = feed(running, times, {f"y{at}": column for at, column in enumerate(readings.T)})
    means = [[entry["mean"] for entry in estimate["models"]["m"]["filter"].values()] for estimate in estimates]
    assert steps(estimates).mean() < 5e5
    assert np.mean([estimate["models"]["m"]["diagnostics"]["guided"] for estimate in estimates]) > 0.8
    # Over seeds the ratio is 1.02, with a standard deviation of 0.01.
    assert rms(means - truth) < 1.06 * rms(lorenz96.ensemble_kalman(start, 0.5, readings)[0] - truth)
    assert caplog.text.count("Raise `estimator.budget`") == 1


def shifted(case, times, values):
    """The level moves by far more than the model allows, and stays there."""
    return values + 0.8 * (times >= 40)[:, None]


def spiked(case, times, values):
    return values + 2.0 * (np.arange(len(times)) % 50 == 49)[:, None]


@pytest.mark.parametrize(("case", "spoil"), [(ou(0.5, 0.1, 0.3, 6), shifted), (ou(0.05, 0.03, 0.3, 6), spiked)])
def test_particles_are_not_bought_against_a_misfit(case, spoil, caplog):
    times, values = case.data(200, 1)
    assert steps(case.run(times, values)).max() < 1e6 and not caplog.text
    assert steps(case.run(times, spoil(case, times, values))).max() < 1e6


@pytest.mark.long
def test_but_would_be_if_the_misfit_went_unseen_and_the_user_is_told_once(monkeypatch, caplog):
    case = ou(0.5, 0.1, 0.3, 6)
    times, values = case.data(160, 1)
    case.run(times, shifted(case, times, values))
    assert caplog.text.count("does not fit the model") == 1
    monkeypatch.setattr(Evidence, "misfit", False)
    assert steps(case.run(times, shifted(case, times, values))).max() > 4e6


@pytest.fixture(params=[1, 2])
def reviews(request, monkeypatch):
    """How many of the first reviews find a misfit."""
    verdicts = iter([True] * request.param)
    monkeypatch.setattr(Evidence, "misfit", property(lambda _: next(verdicts, False)))
    return request.param


def test_at_the_ceiling_only_a_lasting_misfit_is_blamed(reviews, monkeypatch, caplog):
    monkeypatch.setattr(budget, "_MOST_STEPS", 2e4)
    case = CASES["double well"]()
    case.run(*case.data(100, 1))
    assert "Raise `estimator.budget`" in caplog.text and ("does not fit" in caplog.text) == (reviews > 1)


def test_below_it_too_one_odd_review_may_be_chance(reviews, monkeypatch, caplog):
    monkeypatch.setattr(tuner, "_WORTH_ADVICE", 0.0)
    case = CASES["double well"]()
    case.run(*case.data(50, 1))
    assert ("does not fit" in caplog.text) == (reviews > 1)


def test_a_rate_given_per_hour_is_named_once(caplog):
    case = ou(3600, 1, 0.1, 2)
    times, values = case.data(3, 1)
    case.run(times, values, "budget = 1e5")
    assert (
        caplog.text.count("too stiff") == 1 and "0.00028 s" in caplog.text and "`estimator.exact = true`" in caplog.text
    )
    caplog.clear()
    case.run(times, values, "exact = true")
    assert not caplog.text


def test_a_small_budget_goes_far_on_weak_data():
    """With mirrored pairs that last, and resampling at a half, it would be 0.025 sd out, not 0.017."""
    case = ou(1, 0.5, 1, 32, "increments")
    times, values = case.data(400, 1)
    estimates = case.run(times, values, "budget = 1.2e4")
    assert steps(estimates).mean() < 1.3e4
    assert rms(score(estimates, case.answer(times, values)).mean_errors) < 0.02


def test_a_table_that_is_used_again_has_the_sums_that_a_new_one_would():
    """Dense readings are binned once for the guide, and the deeper levels of that serve the ensembles."""
    case, nodes = ou(1, 0.5, 1, 1024, "increments"), np.linspace(0, 1, 9)
    (times, values), model = case.data(1, 1), shared_model(case.config().stream().models[0])
    unit = Unit(0, 0.0, 1.0, np.column_stack([times, np.full(1024, case.dt), values]))
    used, fresh = (weigh(unit, np.array([2]), model, increments=True) for _ in range(2))
    first = used.sums(model.code, nodes)
    again, new = used.sums(model.code, nodes, 0b11), fresh.sums(model.code, nodes, 0b11)
    assert again is first and again[: 8 + 16] == pytest.approx(new[: 8 + 16])
    assert used.sums(model.code, nodes[::2])[:4] != pytest.approx(first[:4])
