"""`limits`, against the inverse Gaussian law and against a grid."""

import json
import re

import numpy as np
import pytest
from scipy import stats

import zakai_stream as zs
from tests.exact.first_passage import crossed_by
from tests.learners import run
from tests.processes import in_process
from tests.references import stream
from zakai_stream.display.table import as_line
from zakai_stream.estimator.limits import backward, brownian, outlook, paths
from zakai_stream.pipeline import Pipeline

ENGINES = ['engine = "gaussian"', "budget = 2e5"]
REGIMES = """parameters.pull = 0.0
regimes.calm = { initial = 0.7, to = { hot = 0.02 } }
regimes.hot = { initial = 0.3, to = { calm = 0.1 }, parameters = { pull = 1.0 } }
"""
CASES = {  # The drift, the diffusion, the start, the level and the horizon; more of the model; and `crossed_by`'s keys.
    "Ornstein-Uhlenbeck": ("-x", 1.0, 0.3, 1.5, 100.0, "", {"drifts": [lambda x: -x], "low": -5}),
    "a rare crossing": ("-x", 1.0, 0.0, 3.2, 1e5, "", {"drifts": [lambda x: -x], "low": -5}),
    "double well": ("4 * x * (1 - x**2)", 0.9, -1.0, 0.8, 30.0, "",
        {"drifts": [lambda x: 4 * x * (1 - x**2)], "low": -2.5}),
    "regimes": (
        "pull - x", 0.5, 0.2, 1.3, 300.0, REGIMES,
        {"drifts": [lambda x: -x, lambda x: 1 - x], "low": -3, "rates": [[0, 0.02], [0.1, 0]], "regimes": [0.7, 0.3]},
    ),
}  # fmt: skip


@pytest.fixture
def simulated(monkeypatch):
    """With neither quick way."""
    for method in (backward.Backward, brownian.Brownian):
        monkeypatch.setattr(method, "suits", lambda *_: False)
    outlook.outlook_of.cache_clear()


def outlook_from(drift, diffusion, start, level, horizon, more="", estimator=ENGINES[0], sd=0.1, when="x > {}"):
    """After a unit so short, and a reading so dull, that the posterior is the initial law."""
    model = f"""[models.m]\n{more}
    state.x = {{ drift = "{drift}", diffusion = {diffusion}, initial = {{ mean = {start}, sd = {sd} }} }}
    observe.y = {{ mean = "x", noise = 1e4 }}
    limits.high = {{ when = "{when.format(level)}", horizon = {horizon} }}"""
    return run(model + stream(1e-6, estimator), np.zeros(1), np.zeros(1))[0]["models"]["m"]["limits"]["high"]


def misses(found, times, chances):
    """In probability; and the worst of the times, in proportion."""
    exact = np.interp([0.05, 0.5, 0.95], chances, times, right=np.nan)
    ours = np.array(list(found["time"].values()), dtype=float)
    assert (np.isnan(ours) == np.isnan(exact)).all()
    return max(abs(found["probability"] - chances[-1]), abs(found["now"] - chances[0])), np.nanmax(
        abs(ours / exact - 1)
    )


def inverse_gaussian(drift, diffusion, distance, horizon):
    times = np.linspace(0, horizon, 20_000)
    law = stats.invgauss(diffusion**2 / (abs(drift) * distance), scale=(distance / diffusion) ** 2)
    return times, law.cdf(times) * np.exp(min(0, 2 * drift * distance / diffusion**2))


@pytest.mark.parametrize("estimator", ENGINES)
@pytest.mark.parametrize(
    ("drift", "diffusion", "horizon"), [(0.01, 0.1, 2e3), (2e-3, 0.3, 1e3), (-1e-3, 0.3, 1e6), (1e-5, 1e-4, 1e7)]
)
def test_a_brownian_motion_with_drift(drift, diffusion, horizon, estimator):
    found = outlook_from(drift, diffusion, 2, 10, horizon, estimator=estimator, sd=0)
    assert np.all(np.array(misses(found, *inverse_gaussian(drift, diffusion, 8, horizon))) < (0.01, 0.03))


@pytest.mark.parametrize("name", CASES)
def test_against_a_grid(name):
    drift, diffusion, start, level, horizon, more, keys = CASES[name]
    exact = crossed_by(diffusion=diffusion, level=level, mean=start, sd=0.1, horizon=horizon, steps=600, **keys)
    for estimator in ENGINES:
        found = outlook_from(drift, diffusion, start, level, horizon, more, estimator)
        assert np.all(np.array(misses(found, *exact)) < (0.01, 0.04))


@pytest.mark.parametrize("name", ["Ornstein-Uhlenbeck", "double well", "regimes"])
def test_simulated_paths_are_near_it_too(simulated, name):
    """With 512 paths at least, a probability has a standard error of 0.022, and the earliest time one of 20%."""
    drift, diffusion, start, level, horizon, more, keys = CASES[name]
    times, chances = crossed_by(
        diffusion=diffusion, level=level, mean=start, sd=0.1, horizon=horizon, steps=600, **keys
    )
    for estimator in ENGINES:
        found = outlook_from(drift, diffusion, start, level, horizon, more, estimator)
        pairs = [(float(key), time) for key, time in found["time"].items() if time] + [(found["probability"], horizon)]
        assert len(pairs) > 2
        for chance, time in pairs:
            assert abs(np.interp(time, times, chances) - chance) < 0.005 + 2.5 * (chance * (1 - chance) / 512) ** 0.5


@pytest.mark.parametrize("estimator", [*ENGINES, "exact = true"])
def test_paths_of_several_components_set_out_from_every_engine(simulated, estimator):
    more = "state.v = { drift = 0, diffusion = 0, initial = 0.002 }"
    found = outlook_from("v", 0.3, 2, 10, 1e3, more, estimator, sd=0)
    assert np.all(np.array(misses(found, *inverse_gaussian(2e-3, 0.3, 8, 1e3))) < (0.02, 0.07))


def test_without_the_bridge_crossings_come_late(simulated, monkeypatch):
    exact = inverse_gaussian(2e-3, 0.3, 8, 1e3)
    assert np.all(np.array(misses(outlook_from(2e-3, 0.3, 2, 10, 1e3, sd=0), *exact)) < (0.02, 0.07))
    monkeypatch.setattr(paths, "BRIDGED", False)
    assert np.all(np.array(misses(outlook_from(2e-3, 0.3, 2, 10, 1e3, sd=0), *exact)) > (0.03, 0.1))


def test_what_cannot_be_followed_to_the_horizon_is_null(simulated):
    found = outlook_from("-x", 1.0, 0.0, 4.5, 1e6)
    assert found == {"now": 0.0, "probability": None, "time": dict.fromkeys(("0.05", "0.5", "0.95")), "warning": False}


def test_either_side_and_a_condition_that_already_holds():
    found = outlook_from("-x", 1.0, 0.0, 1.5, 5.0, when="max(x >= {0}, x < -{0})")
    negated = outlook_from("-x", 1.0, 0.0, 1.5, 5.0, when="1 - (-{0} < x < {0})")
    assert negated["probability"] == pytest.approx(found["probability"], rel=1e-5)
    assert found["probability"] > 1.5 * outlook_from("-x", 1.0, 0.0, 1.5, 5.0)["probability"]
    held = outlook_from("-x", 1.0, 1.55, 1.5, 5.0)
    assert held["now"] == pytest.approx(stats.norm.cdf(0.5), abs=0.01) and held["time"]["0.5"] == 0 and held["warning"]


def test_jumps_a_held_input_and_a_fast_component_that_has_no_bearing():
    """The limit is passed at the third jump, unless the input's steady push gets there first."""
    model = """[models.m]
    inputs.load = { initial = 0.01 }
    state.x = { drift = "load", diffusion = 0, initial = 0, jumps = { rate = 0.02, mean = 10 } }
    state.fast = { drift = "-100 * fast", diffusion = 1, initial = 0 }
    observe.y = { mean = "x + fast", noise = 1e4 }
    limits.high = { when = "x > 22", horizon = 300 }""" + stream(1e-6, ENGINES[0])
    found = run(model, np.zeros(1), np.zeros(1))[0]["models"]["m"]["limits"]["high"]
    assert found["probability"] == pytest.approx(stats.gamma.cdf(300, 2, scale=50), abs=0.02)
    assert found["time"]["0.5"] == pytest.approx(stats.gamma.ppf(0.5, 3, scale=50), rel=0.06)


WEAR = """[models.m]
parameters.rate = 0.02
learn.rate = { sd = 0.4, log = true }
state.x = { drift = "rate", diffusion = 0.03, initial = 0 }
observe.y = { mean = "x", noise = 0.2 }
limits.worn = { when = "x > 10", horizon = 1e4, warn_within = 150 }""" + stream(5, "exact = true")


def wearing(random, length=6000):
    """Readings a second apart, and when the limit is first passed."""
    path = np.append(0, random.normal(0.02 * np.exp(random.normal(0, 0.4)) / 4, 0.015, 4 * length).cumsum())
    return random.normal(path[::4], 0.2), np.argmax(path > 10) / 4


def coverage(text, devices, readings=60):
    random, inside = np.random.default_rng(1), []
    for _ in range(devices):
        values, failure = wearing(random)
        times = run(text, np.arange(float(readings)), values[:readings])[-1]["models"]["m"]["limits"]["worn"]["time"]
        inside.append(times["0.05"] < failure - readings < (times["0.95"] or np.inf))
    return np.mean(inside)


@pytest.mark.parametrize("way", ["closed form", "paths"])
def test_the_interval_holds_the_life_of_devices_that_learn_their_wear(way, request, monkeypatch):
    """`benchmarks.limits` has a thousand."""
    if way == "paths":
        request.getfixturevalue("simulated")
    assert coverage(WEAR, 100, 20) == pytest.approx(0.9, abs=0.09)
    monkeypatch.setattr("zakai_stream.estimator.learning.belief.Belief.root", lambda own: 0 * own.covariance)
    assert coverage(WEAR, 40, 20) < 0.6


def test_a_warning_does_not_flap_outlasts_a_restart_and_is_cleared_by_a_repair():
    values, failure = wearing(np.random.default_rng(2))
    values = np.append(values[: int(failure)], values[:100])
    own, rows = zs.parse_config(WEAR).stream(), np.column_stack([np.arange(len(values)), 0 * values, values])
    pipeline, events = Pipeline(own), []
    for block in np.array_split(rows, 20):
        events += [
            (item["end"], event)
            for item in pipeline.feed(block)
            for event in item.get("events", ())
            if "limit" in event
        ]
        saved, pipeline = pipeline.save(), Pipeline(own)
        pipeline.restore(saved)
    assert [event for _, event in events] == [
        {"event": name, "model": "m", "limit": "worn"} for name in ("limit", "cleared")
    ]
    assert 80 < failure - events[0][0] < 250 and 0 < events[1][0] - failure < 30


def test_it_is_tabled_drawn_and_shown(tmp_path):
    values = wearing(np.random.default_rng(2))[0][:500]
    estimates = run(WEAR, np.arange(500.0), values)
    table = zs.replay(zs.parse_config(WEAR), {"t": np.arange(500.0), "y": values})
    assert table["limits.worn.time.q0.5"][20] == estimates[20]["models"]["m"]["limits"]["worn"]["time"]["0.5"] > 0
    assert re.search(r"limit worn: in \S+ min \(", as_line(estimates[20], {}, "")) and "WARNING worn" in as_line(
        estimates[-1], {}, ""
    )
    (tmp_path / "e.jsonl").write_text("\n".join(map(json.dumps, estimates)))
    in_process("plot", tmp_path / "e.jsonl", "-o", tmp_path / "e.svg")
    assert "seconds until: worn" in (tmp_path / "e.svg").read_text()


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ('when = "x", horizon = 1', "write a comparison"),
        ('when = "x == 1", horizon = 1', "write a comparison"),
        ('when = "z > 1", horizon = 1', "unknown name 'z'"),
        ('when = "x > 1"', "horizon: is missing"),
        ('when = "x > 1", horizon = 1, warn_within = 2', "warn_within: must be"),
    ],
)
def test_bad_tables(keys, complaint):
    with pytest.raises(zs.ConfigError, match=complaint):
        zs.parse_config(WEAR.replace('when = "x > 10", horizon = 1e4, warn_within = 150', keys))
