import numpy as np
import pytest

from benchmarks.incidents import score
from tests.faults import RATE, events, from_the_model, plant, readings, roughly, run
from tests.menagerie import poisson, student
from zakai_stream import parse_config
from zakai_stream.monitor import incidents
from zakai_stream.pipeline import Pipeline

ONSET = 400


def faulty(name, times, state, noise):
    since = np.maximum(times - ONSET, 0)
    on = (times >= ONSET) & (since < 100)
    return {
        "spike": state + noise + 4 * (times == ONSET),
        "step": state + noise + 5 * (times >= ONSET),
        "drift": state + noise - 0.05 * np.minimum(since, 100),
        "noisier": state + noise * (1 + 0.8 * on),
        "quieter": state * np.where(on, 0.1, 1) + noise * np.where(on, 0.1, 1),
        "frozen": np.where(on, (state + noise)[ONSET * RATE], state + noise),
    }[name]


@pytest.mark.parametrize(
    ("name", "kinds", "within"),
    [
        ("spike", ["sudden"], 1),
        ("step", ["sudden"], 1),
        ("drift", ["drift", "level"], 60),
        ("noisier", ["noise", "sudden"], 30),
        ("quieter", ["noise"], 40),
        ("frozen", ["frozen"], 3),
    ],
)
def test_one_incident_names_the_channel_and_the_kind_and_ends(name, kinds, within):
    times, states, noises = readings(900, 1, channels=2)
    estimates = run(plant(("a", "b")), times, a=states[0] + noises[0], b=faulty(name, times, states[1], noises[1]))
    (opened, event), *later = events(estimates)
    closed, ending = events(estimates, "resolved")[0]
    assert ONSET < opened <= ONSET + within and event["kind"] in kinds and not later
    about = {"since": opened - 1, "model": "m", "channel": "b", "kind": event["kind"]}
    about["channels"] = [{"channel": "b", "share": 1.0}]
    assert event == {"event": "incident", **about} and ending == {"event": "resolved", **about}
    assert [item["incident"] for item in estimates] == [
        about if opened <= end < closed else None for end in range(1, 901)
    ]
    assert name != "frozen" or closed >= ONSET + 100


@pytest.mark.parametrize("theta", [0.2, 0.0], ids=["mean-reverting", "random walk"])
def test_the_rate_holds_when_the_model_is_right(theta):
    times, (state,), (noise,) = readings(10_000, 2, theta=theta)
    assert len(events(run(plant(stream="incident_every = 200", theta=theta), times, y=state + noise))) <= 50 / 2


@pytest.mark.parametrize("case", [student(0.3, 4), poisson(0.3, 4)], ids=["student", "sparse counts"])
def test_the_rate_holds_under_other_laws(case):
    assert len(events(from_the_model(case.text("budget = 1e4", "incident_every = 100"), 1000, 4, 3))) <= 10


def test_the_rate_holds_when_the_model_is_only_roughly_right(monkeypatch):
    """The model's word alone would page all the time."""
    times, values = roughly(10_000, 4)
    text = plant(stream="incident_every = 500")
    estimates = run(text, times, y=values)
    assert len(events(estimates)) <= 20 + 2 * 20**0.5 < sum(item["models"]["m"]["alarm"] for item in estimates) / 50
    monkeypatch.setattr(incidents, "_SHARES", 1e-9)
    assert np.mean([item["incident"] is not None for item in run(text, times[:5000], y=values[:5000])]) > 0.9


def test_rounded_readings_are_not_frozen_or_sudden():
    times, (state,), _ = readings(5000, 6, theta=0.02)
    estimates = run(plant(stream="incident_every = 1000", theta=0.02, noise=0.6), times, y=2 * np.round(state / 2))
    assert len(events(estimates)) <= 5


def test_accidents_do_not_blind_it():
    times, (state,), (noise,) = readings(1200, 7)
    values = state + noise + 0.05 * np.clip(times - 1000, 0, 100)
    values[[300 * RATE, 500 * RATE]] = -9999
    assert any(1000 < end < 1080 for end, _ in events(run(plant(), times, y=values)))


def test_a_frozen_channel_does_not_hide_another():
    times, states, noises = readings(700, 8, channels=2)
    a, b = states + noises
    a[300 * RATE :], b[500 * RATE] = a[300 * RATE], 9
    estimates = run(plant(("a", "b")), times, a=a, b=b)
    assert [(event["channel"], event["kind"]) for _, event in events(estimates)] == [
        ("a", "frozen"), ("b", "sudden"), ("a", "frozen"),
    ]  # fmt: skip
    assert len(events(estimates, "resolved")) == 2 and estimates[500]["incident"]["channel"] == "b"


def test_a_rival_that_was_never_right_pages_nobody():
    times, (state,), (noise,) = readings(1500, 9, theta=0)
    right = plant(theta=0)
    wrong = plant(theta=3).split("[streams.s]")[0].replace("models.m.", "models.wrong.")
    values = state + noise + 9 * (times == 1400)
    found = events(run(wrong + right.replace('["m"]', '["wrong", "m"]'), times, y=values))
    assert [(end, event["model"]) for end, event in found] == [(1401, "m")]


def test_it_survives_restarts_in_bounded_memory():
    times, (state,), (noise,) = readings(900, 1)
    rows = np.column_stack([times, 0 * times, faulty("drift", times, state, noise)])
    stream = parse_config(plant()).stream()
    expected, found, pipeline = list(Pipeline(stream).feed(rows)), [], Pipeline(stream)
    for block in np.array_split(rows, 60):
        found += pipeline.feed(block)
        saved, pipeline = pipeline.save(), Pipeline(stream)
        pipeline.restore(saved)
    assert found == expected and events(found) and pipeline.models.state.incidents.watches["m"].nbytes < 4000
    changed = Pipeline(parse_config(plant().replace("* x0", "* x0 + 1")).stream())
    assert changed.restore(saved) == ["m"] and not changed.models.state.incidents.watches


def test_the_benchmark_scores_as_published():
    """Perfection is 1 a window, silence -1, and a far false detection costs 0.11."""
    windows = [(100, 199), (500, 599)]
    assert score([100, 150, 500], windows) == pytest.approx((2, 2, 0)) and score([], windows) == (-2, 0, 0)
    assert score([5, 150, 2000], windows) == pytest.approx((0.8483 / 0.9866 - 1.22, 1, 2), abs=1e-3)
