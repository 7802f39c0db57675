"""Each sensor law and each kind of dynamics, against a grid filter. `benchmarks.accuracy` runs more, for longer."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from tests import menagerie
from tests.marks import quick
from tests.menagerie import CASES
from tests.zoo import rms, score
from zakai_stream.estimator.engines.particles.guidance.guides import Guiding
from zakai_stream.estimator.grid import GridRule
from zakai_stream.estimator.observations import weigh
from zakai_stream.model import constants
from zakai_stream.model.compiled import shared_model
from zakai_stream.pipeline import Pipeline
from zakai_stream.units import Unit

TRIED = [
    "student, sharp", "student, dense", "lognormal, sharp", "gamma, dense", "poisson, sharp",
    "poisson, dense increments", "negative binomial", "binomial, dense", "volatility", "proportional noise, sharp",
    "angle", "angle, student", "jumps", "walls", "accumulator", "regime in the drift", "regimes alone, sharp",
    "counts, jumps and regimes",
]  # fmt: skip
QUICK = ("angle, student", "counts, jumps and regimes")
HONEST = ["student", "poisson", "volatility", "angle", "jumps", "walls", "accumulator", "regime in the drift"]


@pytest.mark.parametrize("name", quick(TRIED, *QUICK))
def test_with_no_estimator_table(name):
    case = CASES[name]()
    times, values = case.data(8 if "dense" in name else 20, 11)
    found = score(case.run(times, values), case.answer(times, values), 360 * name.startswith("angle"))
    assert rms(found.mean_errors) < 0.05 and rms(found.likelihood_errors) < 0.1 and found.ok == 1, str(found)


@pytest.mark.parametrize("name", quick(HONEST, "student", "poisson", "jumps"))
def test_the_standard_errors_are_the_size_of_the_errors(name):
    """Runs with other seeds are independent, and so are windows that do not overlap. Half or twice the size fails."""
    case, period = CASES[name](), 360 * name.startswith("angle")
    times, values = case.data(12, 11)
    answer, settings = case.answer(times, values), "budget = 3e5\nwindow = 2\nseed ="
    runs = [score(case.run(times, values, f"{settings} {seed}"), answer, period) for seed in range(12)]
    for scores in ([run.mean_scores[1::2, 0] for run in runs], [run.likelihood_scores[1::2] for run in runs]):
        least, most = np.sqrt(stats.chi2.ppf([1e-4, 1 - 1e-4], np.size(scores)) / np.size(scores))
        assert least < rms(scores) < most and not any(least < factor * rms(scores) < most for factor in (0.5, 2))


@pytest.mark.long
def test_an_angle_that_may_be_anywhere_is_not_guided_into_one_half_of_the_circle():
    """Over these units a guide that is trusted too easily leaves the mean 0.1 sd out."""
    case = CASES["angle"]()
    times, values = case.data(150, 2026)
    found = score(case.run(times, values), case.answer(times, values), 360)
    assert rms(found.mean_errors) < 0.01 and found.mean_covered.mean() > 0.85, str(found)


def deviation(case, times, values, estimator, runs):
    """Of the mean of the likelihood's estimates from the exact one, in standard errors."""
    stream, exact = case.config(f"window = 0\n{estimator}").stream(), case.answer(times, values).likelihoods[-1]
    rows, ratios = np.column_stack([times, 0 * times, values]), []
    for seed in range(runs):
        pipeline = Pipeline(replace(stream, estimator=replace(stream.estimator, seed=seed)))
        ratios.append(np.exp([*pipeline.feed(rows), *pipeline.finish()][-1]["models"]["m"]["log_likelihood"] - exact))
    assert stats.sem(ratios) < 0.02
    return abs(np.mean(ratios) - 1) / stats.sem(ratios)


UNBIASED = {
    "student": lambda: menagerie.student(0.2, 1, dof=5),
    "lognormal": lambda: menagerie.lognormal(0.5, 1),
    "gamma": lambda: menagerie.gamma(3, 1),
    "poisson": lambda: menagerie.poisson(3, 1),
    "negative binomial": lambda: menagerie.negative_binomial(5, 3, 1),
    "binomial": lambda: menagerie.binomial(10, 1),
    "volatility": lambda: menagerie.volatility(1),
    "jumps": lambda: menagerie.jumps(0.4, 1, cells=400),
    "walls": lambda: menagerie.walls(0.3, 1),
    "accumulator": lambda: menagerie.accumulator(0.4, 1),
    "regime in the drift": lambda: menagerie.regime_in_drift(0.5, 1, cells=200),
    "regime in the diffusion": lambda: menagerie.regime_in_diffusion(0.5, 1, cells=200),
    "angle": lambda: menagerie.pendulum(),
}


@pytest.mark.parametrize(
    "name", quick(UNBIASED, "student", "poisson", "volatility", "jumps", "walls", "regime in the drift")
)
def test_the_likelihood_is_unbiased_from_a_coarse_base_which_alone_is_not(name):
    case, sizes = UNBIASED[name](), "base_level = 0\nmax_level = 8\nparticles = 64\nreplicates = 256"
    times, values = case.data(4, 2)
    assert deviation(case, times, values, sizes, 20) < 3.7
    assert deviation(case, times, values, sizes + '\nmethod = "particle"', 20) > 6


def likelihood_error(case, times, values, estimator):
    """The standard error of a window's log-likelihood, as a root mean square."""
    return rms([estimate["models"]["m"]["gamma_rel_se"] for estimate in case.run(times, values, estimator)])


@pytest.mark.long
def test_aiming_through_a_wall_is_unbiased_and_evens_the_weights(monkeypatch):
    case, sizes = menagerie.walls(0.02, 10, start=(0.2, 0.03)), 'method = "particle"\nbase_level = 6\nbudget = 3e5'
    times = np.arange(30) / 10
    values = abs(0.2 * np.cos(7 * times))[:, None]
    aiming = likelihood_error(case, times, values, sizes)
    assert deviation(case, times, values, sizes.replace('"particle"', '"single-term"'), 80) < 3.7
    monkeypatch.setattr(constants, "mirrors", lambda model: [(0, -1e9, 0), (0, 1e9, 0)])
    case.model = case.model.replace("1.5]", "1.50001]")  # Another model, so that its constants are made again.
    assert likelihood_error(case, times, values, sizes) > 2 * aiming


@pytest.mark.parametrize("first", [0.0, 0.001, 0.05])
def test_the_step_before_a_units_first_reading_is_graded_from_the_unit_before(first):
    model = shared_model(menagerie.walls(0.01, 10).config().stream().models[0])
    rows = np.column_stack([first + np.arange(10) / 10, np.zeros(10), np.ones(10)])
    data = weigh(Unit(0, 0.0, 1.0, rows), np.array([2]), model, increments=False)
    nodes = GridRule(4, (2.0,), graded=True).nodes(data, np.array([first - 0.1]))
    for time in rows[:, 0]:
        left = time - nodes[(nodes > time - 0.101) & (nodes < time - 1e-9)]
        assert left[-1] < 0.002 and (left[:-1] / left[1:] < 4.1).all()


@pytest.mark.long
def test_foreseeing_jumps_is_unbiased_and_finds_them_with_fewer_particles(monkeypatch):
    case, sizes = menagerie.jumps(0.7, 200, cells=400), 'method = "particle"\nbudget = 2e6'
    times = np.arange(400) / 200
    values = (0.7 * np.random.default_rng(1).standard_normal(400) + 1.5 * (times > 0.4) - 2 * (times > 1.3))[:, None]
    assert deviation(case, times, values, sizes, 80) < 3.7
    seeds = [f"{sizes}\nseed = {seed}" for seed in range(9)]  # Now and then one lucky particle outweighs the rest.
    foreseeing = np.median([likelihood_error(case, times, values, estimator) for estimator in seeds])
    monkeypatch.setattr(Guiding, "_foresee_jumps", lambda *_: None)
    assert np.median([likelihood_error(case, times, values, estimator) for estimator in seeds]) > 1.5 * foreseeing


def test_the_likelihood_of_regimes_alone_is_unbiased_and_one_of_other_rates_is_not():
    """Switches fall at their true times, so even the coarsest base has no bias to correct."""
    case, sizes = menagerie.regimes_alone(0.6, 1), "base_level = 0\nparticles = 64\nreplicates = 32"
    times, values = case.data(6, 2)
    assert deviation(case, times, values, sizes, 20) < 3.7
    case.exact = menagerie.regimes_alone(0.6, 1, up=0.22).exact
    assert deviation(case, times, values, sizes, 20) > 6


@pytest.mark.long
def test_the_papers_scheme_takes_counts():
    case = menagerie.poisson(3, 8)
    times, values = case.data(8, 1)
    found = score(case.run(times, values, 'scheme = "paper"\nwindow = 1\nmax_level = 6'), case.answer(times, values))
    assert rms(found.mean_errors) < 0.15 and rms(found.likelihood_errors) < 0.15, str(found)


@pytest.mark.parametrize(
    "name", ["student", "poisson", "volatility", "counts, on and off", "counts, jumps and regimes"]
)
def test_the_surprise_keeps_its_rate(name):
    case = CASES[name]()
    estimates = case.run(*case.data(400, 5), "budget = 2e4\nwindow = 1")
    chances = [10 ** -estimate["models"]["m"]["surprise"] for estimate in estimates]
    assert stats.kstest(chances, "uniform").pvalue > 0.001


def test_the_surprise_sees_the_wrong_law():
    times, values = menagerie.negative_binomial(3, 1, 10).data(60, 5)
    estimates = CASES["poisson"]().run(times, values, "budget = 2e4\nwindow = 1")
    assert np.mean([estimate["models"]["m"]["surprise"] > 2 for estimate in estimates]) > 0.2


def test_a_rare_jump_is_not_missed():
    case = menagerie.jumps(0.3, 10, often=1e-7)
    times, values = menagerie.jumps(0.3, 10, often=0).data(8, 1)
    values[:, 0] += 3 * np.exp(4.35 - times) * (times > 4.35)
    found = score(case.run(times, values), case.answer(times, values))
    assert abs(found.mean_errors).max() < 0.05 and abs(found.likelihood_errors).max() < 0.15 and found.ok == 1


@pytest.mark.long
def test_missing_readings_irregular_times_and_a_second_channel():
    case = CASES["poisson"]()
    times = np.sort(np.random.default_rng(0).choice(160, 60, replace=False)) / 16
    values = case.exact.simulate(times, np.random.default_rng(1))[1][:, None]
    values[5::4] = np.nan
    answer, noise = case.answer(times, values), np.random.default_rng(2).standard_normal(len(times))
    case.observe["z"], case.model = None, case.model + "observe.z = { mean = 0, noise = 1 }"
    estimates = case.run(times, np.column_stack([values, noise]))
    total = estimates[-1]["models"]["m"]["total_log_likelihood"] - stats.norm.logpdf(noise).sum()
    assert rms(score(estimates, answer).mean_errors) < 0.02 and total == pytest.approx(answer.likelihoods[-1], abs=0.1)


def test_an_angle_has_circular_moments_quantiles_and_forecasts():
    case = CASES["angle, student"]()
    times, values = case.data(12, 3)
    estimates, answer = case.run(times, values, "", "quantiles = [0.5]\nforecast = [1]"), case.answer(times, values)
    for estimate, (mean,), ((variance,),) in zip(estimates, answer.means, answer.covariances, strict=True):
        x, (later,) = estimate["models"]["m"]["filter"]["x"], estimate["models"]["m"]["forecast"]
        gaps = np.array([x["quantiles"]["0.5"], later["filter"]["x"]["mean"] - 100]) - mean
        assert 0 <= x["mean"] < 360 and abs((gaps + 180) % 360 - 180).max() < 3
        assert x["sd"] ** 2 == pytest.approx(variance, rel=0.1)
        assert later["filter"]["x"]["sd"] ** 2 == pytest.approx(variance + 40**2, rel=0.1)


@pytest.mark.parametrize(
    ("vast", "limit"),
    [
        (menagerie.student(0.3, 5, 1e15), menagerie.read(0.3, 5, menagerie.OU)),
        (menagerie.negative_binomial(3, 1e15, 5), menagerie.poisson(3, 5)),
    ],
)
def test_a_law_with_a_vast_constant_is_its_limit(vast, limit):
    times, values = limit.data(5, 1)
    assert abs(score(vast.run(times, values), limit.answer(times, values)).likelihood_errors).max() < 0.05


def test_the_probability_of_a_rare_regime_keeps_its_digits():
    case = menagerie.regimes_alone(0.5, 5, up=1e-6, down=1e-3)
    times, values = menagerie.regimes_alone(0.5, 5, up=0, down=1e3).data(20, 2)
    found = [estimate["models"]["m"]["filter"]["other"]["mean"] for estimate in case.run(times, values)]
    assert rms(np.log(found / np.array(case.answer(times, values).means)[:, 1])[5:]) < 0.15
