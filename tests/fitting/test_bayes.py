"""`fit --bayes`, against posteriors on a grid. `benchmarks.fitting posteriors` has two published ones."""

import csv
import logging
import sys
import tomllib

import numpy as np
import pytest
from scipy import stats

import zakai_stream as zs
from tests.estimator.test_cluster import local_cluster
from tests.fitting import problems
from tests.fitting.problems import mean_reverting, mean_reverting_data, mean_reverting_exactly
from tests.fitting.test_fit import save
from tests.processes import in_process
from zakai_stream.fitting.bayes import posterior
from zakai_stream.model.priors import Prior

PRIORS = """priors.theta = { law = "gamma", shape = 2, rate = 1 }
priors.s = { law = "normal", mean = 0.5, sd = 0.5 }
bounds.theta = [0.5, inf]
report.spread = "s / sqrt(2 * theta)"
"""


def moments(values, logs):
    weights = np.exp(logs - logs.max())
    mean = np.sum(weights * values) / weights.sum()
    return mean, np.sqrt(np.sum(weights * (values - mean) ** 2) / weights.sum())


@pytest.fixture
def short(monkeypatch):
    monkeypatch.setattr(posterior, "DRAWS", 150)
    monkeypatch.setattr(posterior, "_TUNING", (60,))
    monkeypatch.setattr(posterior, "_MOST_DOUBLINGS", 0)
    monkeypatch.setattr(posterior, "_NOISY_DOUBLINGS", 0)


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (Prior("normal", (1, 2)), stats.norm(1, 2)),
        (Prior("lognormal", (2, 0.5)), stats.lognorm(0.5, scale=2)),
        (Prior("gamma", (3, 2)), stats.gamma(3, scale=0.5)),
        (Prior("beta", (2, 3, -1, 4)), stats.beta(2, 3, -1, 5)),
        (Prior("uniform", (0, 3.5)), stats.uniform(0, 3.5)),
    ],
)
def test_a_priors_density(prior, law):
    values = np.array([1.0, -2, -0.5, 0.2, 3, 3.8, 9])
    logs = np.array(list(map(prior.log_density, values)))
    assert logs - logs[0] == pytest.approx(law.logpdf(values) - law.logpdf(1))


def test_a_linear_models_posterior_is_the_exact_one(tmp_path):
    data = mean_reverting_data(1, np.arange(40) / 2)
    theta, s = np.meshgrid(np.arange(0.505, 12, 0.01), np.arange(0.005, 4, 0.01))
    logs = mean_reverting_exactly(data, theta, s) + stats.gamma.logpdf(theta, 2) + stats.norm.logpdf(s, 0.5, 0.5)
    (tmp_path / "m.toml").write_text(mean_reverting({"theta": 3, "s": 3}, more=PRIORS))
    done = in_process(
        "fit", tmp_path / "m.toml", save(tmp_path, *data.values()), "--bayes", "--draws", tmp_path / "d.csv"
    )
    header, *rows = csv.reader((tmp_path / "d.csv").read_text().splitlines())
    draws, written = np.array(rows, dtype=float).T, tomllib.loads(done.stdout)["models"]["m"]["parameters"]
    assert header == ["chain", "draw", "theta", "s"] and draws[:2, -1].tolist() == [3, 999] and draws[2].min() > 0.5
    for own, name, values in zip(draws[2:], written, (theta, s), strict=True):
        mean, sd = moments(values, logs)
        assert abs(own.mean() - mean) < 0.1 * sd and own.std() == pytest.approx(sd, rel=0.1)
        assert written[name] == pytest.approx(own.mean(), rel=1e-3)
    mean, sd = moments(s / np.sqrt(2 * theta), logs)
    assert float(done.stderr.split("spread = ")[1].split()[0]) == pytest.approx(mean, abs=0.1 * sd)
    assert "theta: R-hat 1.00" in done.stderr and "warning" not in done.stderr


def angle(units, prior='{ law = "uniform", low = 10, high = 120 }'):
    text, data = problems.broad_angle(3, units=units)
    grid = np.arange(11.0, 120, 2)
    logs = np.array([problems.broad_angle_exactly(data, **problems.ANGLE | {"s": s}) for s in grid])
    return text.replace("\n[streams.s]\n", f"\npriors.s = {prior}\n[streams.s]\n"), data, *moments(grid, logs)


@pytest.mark.parametrize(("even", "said"), [(0.02, "weights from the unbiased"), (1.0, "pseudo-marginal")])
def test_the_gaussian_filters_error_is_taken_out(short, monkeypatch, caplog, even, said):
    text, data, mean, sd = angle(12)
    monkeypatch.setattr(posterior, "_EVEN", even)
    with caplog.at_level(logging.INFO, "zakai_stream"):
        found = zs.fit(zs.parse_config(text), data, bayes=True)
    assert abs(found.values["s"] - mean) < 0.3 * sd and found.errors["s"] == pytest.approx(sd, rel=0.2)
    assert said in caplog.text and found.draws["s"].shape == (4, 150)
    assert any("not to be trusted" in text for text in found.warnings)  # The chains are short.
    monkeypatch.setattr(posterior._Sampler, "_corrected", lambda own, draws, proposal: draws.points)
    assert abs(zs.fit(zs.parse_config(text), data, bayes=True).values["s"] - mean) > 0.5 * sd


@pytest.mark.long
def test_a_cluster_gives_the_same_draws(short):
    text, data, *_ = angle(4)
    alone = zs.fit(zs.parse_config(text), data, bayes=True, seed=5)
    with local_cluster() as cluster:
        config = zs.parse_config(f'[compute]\nscheduler = "{cluster.scheduler_address}"\n{text}')
        assert zs.fit(config, data, bayes=True, seed=5).draws["s"].tolist() == alone.draws["s"].tolist()


def test_without_the_extra_it_says_that_nothing_was_checked(short, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz_stats.base", None)
    config = zs.parse_config(mean_reverting({"theta": 1, "s": 1}, more=PRIORS))
    assert "`bayes` extra" in zs.fit(config, mean_reverting_data(1, np.arange(9.0)), bayes=True).warnings[0]


@pytest.mark.parametrize(
    ("keys", "free", "complaint"),
    [
        ("", [], "give each unknown parameter a prior"),
        (PRIORS.replace("priors.s", "# "), ["s"], "'s' has none"),
        ('priors.thet = { law = "normal", mean = 0, sd = 1 }', [], "did you mean 'theta'"),
        ('priors.s = { law = "cauchy" }', [], "must be one of"),
        ('priors.s = { law = "gamma", shape = 1 }', [], "priors.s.rate: is missing"),
        ('priors.s = { law = "normal", mean = 0, sd = 0 }', [], "above 0"),
        ('priors.s = { law = "beta", a = 1, b = 1, low = 2 }', [], "above `low`"),
        ('priors.s = { law = "uniform", low = -2, high = -1 }', [], "gives no chance"),
    ],
)
def test_bad_priors(keys, free, complaint):
    with pytest.raises(zs.ConfigError, match=complaint):
        zs.fit(
            zs.parse_config(mean_reverting({"theta": 1, "s": 1}, more=keys)),
            {"t": [0], "y": [0]},
            bayes=True,
            free=free,
        )
