"""`zakai_stream.likelihood`. `benchmarks.fitting unbiased` tries the default settings too."""

import numpy as np
import pytest

import zakai_stream as zs
from tests.fitting import problems
from tests.fitting.problems import mean_reverting, mean_reverting_data, mean_reverting_exactly
from zakai_stream.estimator import course
from zakai_stream.kernels.runtime import cache

VALUES = {"theta": 1.0, "s": 1.0}


def over_seeds(function, exact, count=400):
    """The mean of the estimates over the truth, in its standard errors from 1; and `se` over their spread."""
    logs, signs, errors = np.transpose([function(seed=seed) for seed in range(count)])
    ratios = signs * np.exp(logs - exact)
    return (ratios.mean() - 1) / ratios.std() * count**0.5, np.sqrt(np.mean((errors * ratios) ** 2)) / ratios.std()


@pytest.mark.parametrize(("name", "level"), [("linear", 1), ("double well", 3)])
def test_it_is_unbiased_with_a_coarse_step_but_not_without_corrections(name, level):
    make, data, exact = problems.with_exact_likelihoods()[name]
    keys = f"base_level = {level}\nbudget = 2e4\n"
    bias, match = over_seeds(zs.likelihood(zs.parse_config(make(keys)), data), exact)
    assert abs(bias) < 3 and match == pytest.approx(1, abs=0.3)
    assert abs(over_seeds(zs.likelihood(zs.parse_config(make(keys + 'method = "particle"')), data), exact)[0]) > 6


def test_it_stays_unbiased_over_many_stretches_a_gap_and_several_recordings():
    """With so few particles that the carriers are resampled."""
    times = np.arange(600) / 2 + 1100 * (np.arange(600) > 400)
    runs = [mean_reverting_data(1, times), mean_reverting_data(2, 7 + np.arange(50) / 3)]
    exact = sum(mean_reverting_exactly(run, **VALUES) for run in runs)
    exactly = zs.likelihood(zs.parse_config(mean_reverting(VALUES, "exact = true")), runs)
    assert exactly() == (pytest.approx(exact, abs=1e-8), 1, 0)
    bias, match = over_seeds(zs.likelihood(zs.parse_config(mean_reverting(VALUES, "budget = 100")), runs), exact, 40)
    assert abs(bias) < 3 and match == pytest.approx(1, abs=0.4)


def test_a_gap_too_long_to_step_through_keeps_what_the_model_remembers(monkeypatch):
    monkeypatch.setattr(course, "_LONGEST_GAP", 1)
    slow, times = {"theta": 1e-4, "s": 0.01}, np.append(np.arange(20), 2000 + np.arange(20))
    data = mean_reverting_data(3, times, **slow)
    exact = mean_reverting_exactly(data, **slow)
    apart = sum(
        mean_reverting_exactly({key: own[part] for key, own in data.items()}, **slow) for part in np.s_[:20, 20:]
    )
    found = zs.likelihood(zs.parse_config(mean_reverting(slow)), data)()
    assert abs(found.log - exact) < 4 * found.se < abs(apart - exact)


def test_a_broad_angle_and_a_sharp_sensor():
    values = {"turn": 20.0, "s": 150.0, "r": 5.0}
    text, data = problems.broad_angle(1, values, units=40, truth=values)
    found = zs.likelihood(zs.parse_config(text), data)()
    assert abs(found.log - problems.broad_angle_exactly(data, **values)) < 4 * found.se < 1


def test_new_values_compile_nothing_and_absurd_ones_score_far_lower(monkeypatch):
    data = mean_reverting_data(1, np.arange(100) / 2)
    function = zs.likelihood(zs.parse_config(mean_reverting(VALUES, 'engine = "particles"')), data)
    true = function()
    monkeypatch.setattr(cache.store, "write", lambda *_: pytest.fail("something was compiled"))
    for values in ({"s": 0.01}, {"s": 30}, {"theta": 40}, {"s": 1e-3, "noise": 0.01}):
        assert function(values).log < true.log - 50
    for values in ({"theta": 0.3}, {"s": 2}):
        assert function(values).log == pytest.approx(mean_reverting_exactly(data, **VALUES | values), abs=0.4)
    assert function() == true != function(seed=1)
    assert function({"noise.y": -1}) == function({"s": np.nan}) == (-np.inf, 0, np.inf)
    with pytest.raises(zs.ConfigError, match="did you mean 'theta'"):
        function({"thet": 1})
    with pytest.raises(zs.InputError, match="must be a number"):
        function({"s": "one"})
    with pytest.raises(zs.InputError, match="seed"):
        function(seed=-1)


def test_under_the_gaussian_engine_it_is_still_by_particles():
    make, data, exact = problems.with_exact_likelihoods()["double well"]
    found = zs.likelihood(zs.parse_config(make('engine = "gaussian"')), data)()
    assert abs(found.log - exact) < 4 * found.se < 0.6


def test_inputs_cross_stretches_and_gaps_as_in_the_filter():
    text, data = problems.battery(1)
    text = text.replace("3 + a * (3.2 + a * (-7 + a * (7.6 - 2.6 * a)))", "3.3 + 0.5 * a") + "exact = true"
    data = {name: np.tile(own, 5) for name, own in data.items()}
    data["t"] = 1.7e9 + 0.1 * np.arange(10_000) + 20_000 * (np.arange(10_000) > 9000)
    config = zs.parse_config(text.replace("noise = 0.005", "noise = 0.5").replace("7200.0", "1e5"))
    assert zs.likelihood(config, data)().log == pytest.approx(
        zs.replay(config, data)["total_log_likelihood"][-1], abs=1e-6
    )
