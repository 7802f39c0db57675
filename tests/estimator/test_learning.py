"""`learn`. `benchmarks.learning` has larger fleets."""

import logging
import re

import numpy as np
import pytest

import zakai_stream as zs
from tests.exact.kalman import Linear
from tests.learners import FLEETS, beskos, errors_of, run
from tests.marks import quick
from tests.references import stream
from zakai_stream.estimator.learning import belief, learner
from zakai_stream.pipeline import Pipeline

OU = FLEETS["Ornstein-Uhlenbeck"]
USUAL = {"theta": 0.3, "level": np.zeros(1), "s": 0.7, "r": 0.4}


def fleet_errors(fleet, devices, readings, estimator='engine = "gaussian"'):
    truths = fleet.truths(devices, random := np.random.default_rng(3))
    times, _, values = fleet.simulate(truths, readings, random, 10)
    ends = [run(fleet.text(estimator), times, own)[-1] for own in values.T]
    return np.array(
        [errors_of(end, {key: own[at] for key, own in truths.items()}, fleet.priors) for at, end in enumerate(ends)]
    )


def track(estimates, name, key="mean"):
    return np.array([item["models"]["m"]["parameters"][name][key] for item in estimates])


@pytest.mark.parametrize("name", quick(FLEETS, "Ornstein-Uhlenbeck", "counts"))
def test_each_device_finds_its_own_values_within_their_sd(name):
    errors = fleet_errors(FLEETS[name], 16, 1500)
    assert np.mean(abs(errors) < 2) > 0.95 - 3 * np.sqrt(0.05 * 0.95 / errors.size) and np.median(abs(errors)) > 0.35


def test_twins_that_part_slightly_leave_no_false_certainty(monkeypatch):
    """One twin's scores are out by a little in one unit, as when the Gaussian engine merges its terms otherwise."""
    fleet, passages = FLEETS["a cubic drift"], learner.Learner._passages
    truths = fleet.truths(1, random := np.random.default_rng(3))
    times, _, values = fleet.simulate(truths, 600, random, 10)
    plain = run(fleet.text(), times, values[:, 0])

    def parted(self, unit, *given):
        *rest, last = passages(self, unit, *given)
        return [*rest, last._replace(scores=last.scores + 1e-3 * (unit.index == 40))]

    monkeypatch.setattr(learner.Learner, "_passages", parted)
    assert track(run(fleet.text(), times, values[:, 0]), "r", "sd") == pytest.approx(track(plain, "r", "sd"), rel=0.1)
    monkeypatch.setattr(belief, "_SUDDEN", np.inf)
    assert track(run(fleet.text(), times, values[:, 0]), "r", "sd")[-1] < 0.5 * track(plain, "r", "sd")[-1]


def test_a_restart_remembers_that_a_unit_was_passed_over():
    before, after = (Pipeline(zs.parse_config(OU.text()).stream()).models.filters["m"] for _ in range(2))
    before.learner.state.doubted = True
    after.recall(before.learner.state, exactly=True)
    assert after.learner.state.doubted


def test_with_the_information_counted_wrongly_they_do_not(monkeypatch):
    step = belief.Belief.step
    monkeypatch.setattr(
        belief.Belief,
        "step",
        lambda own, scores, logs, shifts, held: step(own, scores, 4 * logs, shifts / 4, held=held),
    )
    assert np.mean(abs(fleet_errors(OU, 8, 1000)) < 2) < 0.8


@pytest.mark.parametrize("name", quick(FLEETS, "Ornstein-Uhlenbeck"))
def test_particles_learn_what_the_other_engines_do(name):
    on_particles, other = (fleet_errors(FLEETS[name], 2, 600, keys) for keys in ("budget = 2e4", 'engine = "gaussian"'))
    assert on_particles == pytest.approx(other, abs=0.05)


def test_from_far_away_on_increments():
    found = run(*beskos(3000, 1))[-1]["models"]["m"]["parameters"]
    assert (
        abs(found["a"]["mean"] + 0.7) < 3 * found["a"]["sd"]
        and abs(found["b"]["mean"] + 0.5) < 3 * found["b"]["sd"] < 0.05
    )


@pytest.mark.long
def test_what_was_found_at_far_values_does_not_hold_a_weak_parameter_there():
    found = run(*beskos(20_000, 0))[-1]["models"]["m"]["parameters"]["a"]
    assert abs(found["mean"] + 0.7) < 3 * found["sd"]


def test_the_spread_of_everything_is_that_of_the_joint_posterior():
    """A learnt level is linear, so a Kalman filter with it as a component is exact."""
    model = """[models.m]
    parameters.level = 0
    learn.level = { sd = 2 }
    state.x = { drift = "0.3 * (level - x)", diffusion = 0.1, initial = { mean = "level", sd = 0.2 } }
    observe.y = { mean = "x", noise = 2 }
    report = { excess = "x - level", twice = "2 * level", high = "level > 0.5" }"""
    joint = Linear([[-0.3, 0], [0, 0]], [[0.1, 0], [0, 0.0]], [[1, 1]], 2, [0, 0], [0.2, 2])
    times = np.arange(40.0)
    values = 0.6 + np.random.default_rng(1).normal(0, 2, len(times))
    answer = joint.filter(times, values[:, None], 1.0)
    (excess, level), covariance = answer.means[-1], answer.covariances[-1]
    text = model + stream(1, "exact = true", "quantiles = [0.9]\nforecast = [20]")
    report = run(text, times, values)[-1]["models"]["m"]
    found, sd, total = report["filter"], covariance[1, 1] ** 0.5, covariance.sum() ** 0.5
    learnt = report["parameters"]["level"]
    assert abs(learnt["mean"] - level) < 0.3 * sd and sd < learnt["sd"] < 1.25 * sd  # Early information has faded.
    assert (found["x"]["mean"], found["x"]["sd"]) == pytest.approx((excess + level, total), rel=0.2)
    assert (
        found["excess"]["sd"] == pytest.approx(covariance[0, 0] ** 0.5, rel=0.02) and total > 2 * found["excess"]["sd"]
    )
    assert found["twice"]["mean"] == pytest.approx(2 * report["parameters"]["level"]["mean"])
    assert found["twice"]["quantiles"]["0.9"] == pytest.approx(
        found["twice"]["mean"] + 1.2816 * found["twice"]["sd"], rel=1e-3
    )
    assert 0.1 < found["high"]["mean"] < 0.9
    assert report["forecast"][0]["filter"]["x"]["sd"] == pytest.approx(np.hypot(sd, 0.1 / 0.6**0.5), rel=0.2)


def test_a_wandering_value_is_followed():
    path = np.random.default_rng(0).normal(0, 0.02 * 0.5**0.5, 6000).cumsum()
    times, _, values = OU.simulate(USUAL | {"level": lambda t: path[[round(2 * t)]]}, 6000, np.random.default_rng(1), 4)

    def squares(wander):
        estimates = run(OU.text(learnt=["level"], wander=wander), times, values[:, 0])
        return np.mean(((track(estimates, "level") - path[9::10]) / track(estimates, "level", "sd")) ** 2)

    assert 0.5 < squares(0.02) < 1.7 < 4 < squares(0)


def test_a_spike_barely_moves_it_an_incident_holds_it_and_a_lasting_change_is_caught_up():
    noise = lambda t: 0.4 if t < 2000 else 2.5  # noqa: E731
    times, _, values = OU.simulate(USUAL | {"r": noise}, 9000, np.random.default_rng(1), 4)
    values[2003] += 60
    estimates = run(OU.text(keys="incident_every = 1e4"), times, values[:, 0])
    r, sd, opened = (
        track(estimates, "r"),
        track(estimates, "r", "sd"),
        np.array([bool(item["incident"]) for item in estimates]),
    )
    assert abs(r[203] - r[199]) < 0.2 * sd[199] and r[399] == pytest.approx(0.4, abs=3 * sd[399])
    assert opened[400:410].any() and not np.diff(r)[opened[1:]].any()
    assert r[-1] == pytest.approx(2.5, abs=3 * sd[-1]) and sd[-1] < 0.1
    quiet = run(OU.text(keys="incident_every = 1e4"), times[:60], values[1950:2010, 0])  # Too soon for an incident.
    assert not quiet[-1]["incident"] and abs(np.diff(track(quiet, "r"))[-1]) < 0.01


@pytest.mark.parametrize(("name", "keys"), [("Ornstein-Uhlenbeck", "budget = 2e4"), ("counts", 'engine = "gaussian"')])
def test_a_restart_changes_no_estimate_and_a_new_configuration_keeps_what_is_learnt(name, keys):
    fleet = FLEETS[name]
    times, _, values = fleet.simulate(fleet.truths(1, random := np.random.default_rng(1)), 300, random, 4)
    rows = np.column_stack([times + 1e4 * (times > 100), 0 * times, values])
    own = zs.parse_config(fleet.text(keys, "smooth = [10]\nforecast = [5]")).stream()
    expected, found, pipeline = list(Pipeline(own).feed(rows)), [], Pipeline(own)
    for block in np.array_split(rows, 7):
        found += pipeline.feed(block)
        saved, pipeline = pipeline.save(), Pipeline(own)
        assert pipeline.restore(saved) == []
    assert found == expected
    changed = Pipeline(
        zs.parse_config(fleet.text("budget = 3e4", learnt=["s"]).replace("theta = 0.3", "theta = 0.2")).stream()
    )
    changed.restore(saved)
    (after,), before = (
        (item["models"]["m"]["parameters"] for item in changed.finish()),
        found[-1]["models"]["m"]["parameters"],
    )
    assert list(after) == ["s"] and after["s"] == pytest.approx(before["s"], rel=0.25)


def test_fit_suggests_what_differs_between_devices(caplog):
    truths = USUAL | {"s": 0.7 * np.exp((random := np.random.default_rng(1)).normal(0, 0.3, 12))}
    times, _, values = OU.simulate(truths, 500, random, 4)
    with caplog.at_level(logging.INFO, "zakai_stream"):
        zs.fit(zs.parse_config(OU.text(learnt=[])), [{"t": times, "y": own} for own in values.T])
    ((name, sd),) = re.findall(r"learn\.(\w+) = \{ sd = (\S+), log = true", caplog.text)
    assert (
        name == "s"
        and float(sd) == pytest.approx(np.log(truths["s"]).std(ddof=1), rel=0.3)
        and "level" not in caplog.text
    )


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("learn.thet = { sd = 1 }", "did you mean 'theta'"),
        ("learn.s = {}", "learn.s.sd: is missing"),
        ("learn.s = { sd = 0 }", "learn.s.sd: must be"),
        ("learn.level = { sd = 1, log = true }", "needs a value above 0"),
        ("learn.s = { sd = 1, wander = 1 }", "unknown key"),
        ("learn.s = { sd = 1 }\nbounds.s = [1, 2]", "outside its bounds"),
    ],
)
def test_bad_tables(line, complaint):
    with pytest.raises(zs.ConfigError, match=complaint):
        zs.parse_config(OU.text(learnt=[]).replace("[models.m]\n", f"[models.m]\n{line}\n"))
