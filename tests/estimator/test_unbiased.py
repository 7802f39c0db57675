"""Every method under both schemes, over many seeds, against exact values of gamma(1) and gamma(x)."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from tests.exact.kalman import Linear
from tests.marks import quick
from tests.zoo import CASES, Case, normal, scalar
from zakai_stream.config.streams import METHODS
from zakai_stream.estimator.engines.particles.bank.local import LocalBank
from zakai_stream.estimator.engines.particles.schemes import SCHEMES, levels
from zakai_stream.kernels.model.records import RESAMPLINGS
from zakai_stream.pipeline import Pipeline

RATE, UNITS, TOP = 8, 3, 3
DULL, SHARP = 4.0, 0.3


@functools.cache
def problem(noise, rate=RATE, kind="increments"):
    state = {"x": ("1 - 1.2 * x", 1.0, normal(-0.5, 0.3))}
    case = Case(state, {"y": ("x", noise)}, Linear(-1.2, 1, 1, noise, -0.5, 0.3, c=1), rate, kind)
    return case, *case.data(UNITS, 4)


def euler_gamma(noise, values, level):
    """The paper's gamma^l(1) and gamma^l(x), by the Kalman filter of the Euler chain."""
    dt, mean, variance, log_gamma = 2.0**-level, -0.5, 0.09, 0.0
    for increment in values.reshape(UNITS * 2**level, -1).sum(axis=1):
        a, w = increment / noise**2, dt / noise**2
        narrowed = 1 / (1 / variance + w)
        moved = narrowed * (mean / variance + a)
        log_gamma += 0.5 * (np.log(narrowed / variance) + moved**2 / narrowed - mean**2 / variance)
        mean, variance = moved + (1 - 1.2 * moved) * dt, narrowed * (1 - 1.2 * dt) ** 2 + dt
    return np.exp(log_gamma) * np.array([1, mean])


def exact_gamma(case, times, values):
    answer = case.answer(times, values)
    return np.exp(answer.log_gamma()) * np.array([1, answer.means[-1][0]])


class Watched(LocalBank):
    resamplings = 0

    def advance(self, order):
        output = super().advance(order)
        Watched.resamplings += output.results[:, RESAMPLINGS].sum()
        return output


class Forgetful(LocalBank):
    """Wrong on purpose: weights are lost between units, though nothing resampled."""

    def advance(self, order):
        for group in self.export().values():
            for index in range(len(group.table)):
                for row in group.rows(index)[group.states :: group.states + 1]:
                    row[np.isfinite(row)] = np.log(np.exp(row[np.isfinite(row)]).mean())
        return super().advance(order)


def gammas(case, times, values, estimator, runs, bank=Watched):
    """By run: gamma(1), gamma(x), and the stated standard error of the first."""
    stream, found = case.config(f"window = 0\n{estimator}").stream(), []
    rows = np.column_stack([times, np.full(len(times), case.dt or 0.0), values])
    for seed in range(runs):
        pipeline = Pipeline(replace(stream, estimator=replace(stream.estimator, seed=seed)))
        pipeline.models.filters["m"].engine.bank = bank()
        report = [*pipeline.feed(rows), *pipeline.finish()][-1]["models"]["m"]
        assert report["window_start"] == 0
        mass, x = report["gamma_sign"] * np.exp(report["log_gamma"]), report["filter"]["x"]
        found.append([mass, mass * x.get("gamma_ratio", x["mean"]), abs(mass) * report["gamma_rel_se"]])
    return np.array(found)


def deviations(found, exact):
    """In standard errors, which must be small enough for that to mean something."""
    ratios = found[:, :2] / exact[0]
    errors = ratios.std(axis=0, ddof=1) / np.sqrt(len(found))
    assert errors.max() < 0.03
    return abs(ratios.mean(axis=0) - exact / exact[0]) / errors


def trial(scheme, method, noise, bank=Watched):
    case, times, values = problem(noise)
    if scheme == "paper":
        sizes = f"particles = 24\nreplicates = {3000 if noise == SHARP else 400}"
        exact, base, top = euler_gamma(noise, values, TOP), TOP if method == "particle" else 0, TOP
    else:
        sizes = "particles = 16\nreplicates = 300"
        exact, base, top = exact_gamma(case, times, values), 7 if method == "particle" else 0, 7
    found = gammas(
        case,
        times,
        values,
        f'scheme = "{scheme}"\nmethod = "{method}"\nbase_level = {base}\nmax_level = {top}\n{sizes}',
        80 if method == "particle" else 40 if method == "multilevel" else 120,
        bank,
    )
    return deviations(found, exact), found


@pytest.mark.parametrize("noise", [DULL, SHARP], ids=["without resampling", "with resampling"])
@pytest.mark.parametrize("method", quick(METHODS, "single-term"))
@pytest.mark.parametrize("scheme", ["paper", "antithetic"])
def test_unbiased_with_an_honest_standard_error(scheme, method, noise):
    Watched.resamplings = 0
    errors, found = trial(scheme, method, noise)
    assert errors.max() < 3.7
    assert Watched.resamplings > 1000 if noise == SHARP else Watched.resamplings < 10
    assert 0.6 < np.sqrt(np.mean(found[:, 2] ** 2)) / found[:, 0].std() < 1.6


@pytest.mark.parametrize("scheme", quick(["paper", "antithetic"], "antithetic"))
def test_a_dropped_correction_fails(scheme, monkeypatch):
    draw = levels.LevelLaw.draw

    def dropping(*arguments):
        design = draw(*arguments)
        return design._replace(coefficients=design.coefficients * (design.shapes[:, 2] != 1))

    monkeypatch.setattr(levels.LevelLaw, "draw", dropping)
    assert trial(scheme, "single-term", SHARP)[0].max() > 6


@pytest.mark.parametrize("scheme", quick(["paper", "antithetic"], "paper"))
def test_losing_weights_fails(scheme):
    assert trial(scheme, "particle", DULL, Forgetful)[0].max() > 6


def test_unbiased_when_guided_and_lagging_with_few_particles():
    case, times, values = problem(0.05, 2, "samples")
    found = gammas(case, times, values, "particles = 16\nreplicates = 64", 200)
    assert deviations(found, exact_gamma(case, times, values)).max() < 3.7


def test_unbiased_on_a_non_linear_model_from_a_coarse_base():
    case = scalar("x - x**3", "0.6 + 0.2 * tanh(x)", "sinh(x)", 0.5, 0.3, 0.3, (-3, 3), RATE, "increments")
    times, values = case.data(UNITS, 2)
    exact, sizes = exact_gamma(case, times, values), "base_level = 1\nmax_level = 9\nparticles = 64\nreplicates = 256"
    assert deviations(gammas(case, times, values, sizes, 80), exact).max() < 3.7
    assert deviations(gammas(case, times, values, sizes + '\nmethod = "particle"', 80), exact).max() > 6


def test_the_papers_laws():
    level = np.arange(5)
    for name, rate in (("dull", 1.0), ("multiplicative", 0.75)):
        stream = CASES[name]().config('method = "multilevel"').stream()
        law = SCHEMES["paper"](stream.estimator, stream.models[0]).level_law(4, 1.5)
        weights = 2 ** (-rate * level) * (level + 1) * np.log2(level + 2) ** 2
        np.testing.assert_allclose(law.probabilities, weights / weights.sum())
        assert law.multilevel_counts(1000).tolist() == np.ceil(1000 * 2 ** (-rate * level)).tolist()
