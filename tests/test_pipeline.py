"""Saving and restoring, and the public API."""

import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import zakai_stream
from zakai_stream import Filter, InputError
from zakai_stream.pipeline import Pipeline
from zakai_stream.stored import snapshot
from zakai_stream.stored.format import RECORDS, attributes
from zakai_stream.wire import to_json

from .marks import examples
from .processes import Client
from .zoo import CASES, ou, rms, score

STORED = Path(__file__).parent / "stored"


def rows_of(case, units):
    times, values = case.data(units, 1)
    return np.column_stack([times, np.full(len(times), case.dt or 0.0), values])


@pytest.mark.parametrize(
    ("name", "estimator"),
    [
        ("sharp", ""),
        ("double well", "budget = 5e4"),
        ("double well", 'engine = "gaussian"'),
        ("three-dimensional", 'method = "coupled-sum"'),
        ("dull", 'scheme = "paper"\nwindow = 3\nbudget = 2e5'),
        ("three-dimensional", "exact = true"),
    ],
)
def test_restoring_at_any_point_changes_nothing(name, estimator):
    case = CASES[name]()
    stream, rows = (
        case.config(estimator, "lateness = 0.3\nforecast = [0.02]\nsmooth = [1.5]").stream(),
        rows_of(case, 60),
    )
    rows[len(rows) // 2 :, 2] += (
        (6 if name == "double well" else 40) * (case.dt or 1) * (rows[len(rows) // 2 :, 0] < 33)
    )
    rows[rows[:, 0] >= 50, 0] += 1e6
    expected, found, pipeline = list(Pipeline(stream).feed(rows)), [], Pipeline(stream)
    for block in np.array_split(rows, 47):
        found += pipeline.feed(block)
        saved, pipeline = pipeline.save(), Pipeline(stream)
        assert pipeline.restore(saved) == []
    assert found == expected and any(estimate["models"]["m"]["status"] == "lost" for estimate in found)


@pytest.mark.parametrize(
    "change",
    [
        {"estimator": "budget = 3e6\nseed = 5"},
        {"estimator": 'method = "multilevel"\nwindow = 6'},
        {"extra": '[models.m.report]\nup = "x > 0"'},
        {"stream": "unit = 0.5"},
        {"estimator": "exact = true"},
    ],
)
@pytest.mark.parametrize("case", [ou(0.05, 0.3, 2, 16), ou(0.5, 1, 0.01, 4)], ids=["dull", "sharp"])
def test_other_changes_keep_the_state(case, change):
    rows, before, after = rows_of(case, 30), Pipeline(case.config().stream()), Pipeline(case.config(**change).stream())
    estimates = list(before.feed(rows[rows[:, 0] < 20.1]))
    assert after.restore(before.save()) == []
    saved, after = after.save(), Pipeline(after.stream)  # As after a restart before any new unit.
    assert after.restore(saved) == []
    estimates += [*after.feed(rows[rows[:, 0] >= 20.1]), *after.finish()]
    assert sum(estimate["observations"] for estimate in estimates) == len(rows)
    answer, whole = case.answer(rows[:, 0], rows[:, 2:]), [item for item in estimates if item["end"] % 1 == 0]
    means = [estimate["models"]["m"]["filter"]["x"]["mean"] for estimate in whole]
    assert rms(((means - np.ravel(answer.means)) / np.sqrt(np.ravel(answer.covariances)))[20:]) < 0.03
    assert estimates[-1]["models"]["m"]["total_log_likelihood"] == pytest.approx(answer.likelihoods[-1], abs=0.2)


def test_the_stored_format_names_every_field_of_every_record():
    for kind, (record, _) in RECORDS.items():
        assert sorted(attributes(kind).values()) == sorted(inspect.signature(record).parameters), kind


def test_a_later_format_is_refused_as_such():
    with pytest.raises(snapshot.NewerFormat):
        snapshot.load(bytes([snapshot.VERSION + 1]))


STORED_CASE = ou(0.05, 0.3, 0.05, 4)
STORED_TEXT = STORED_CASE.text("budget = 2e4\nwindow = 4")
EXACT_STREAM = STORED_TEXT[STORED_TEXT.index("[streams.s]") :].replace("streams.s", "streams.k") + "exact = true\n"
# The same model in effect, spelt with all that format 3 stores.
RICH_STREAM = """
[models.r]
inputs.u = { initial = 0.05 }
regimes = { a = { to = { b = 1 } }, b = {} }
state.x = { drift = "-u * x", diffusion = 0.3, initial = { mean = 0, sd = 0.9487 }, range = [-50, 50] }
observe.y = { law = "student", mean = "x", noise = 0.05, dof = 1e4 }
[streams.r]
topic = "in"
models = ["r"]
kind = "samples"
estimator = { budget = 1e5, window = 4 }
"""
STORED_TEXTS = {1: STORED_TEXT, 2: STORED_TEXT + EXACT_STREAM, 3: STORED_TEXT + EXACT_STREAM + RICH_STREAM}
# Its journal has notes of silence for this stream, whose one reading came on another topic.
SILENT_STREAM = (
    '[streams.q]\ntopic = "rare"\nmodels = ["m"]\nkind = "samples"\nrepeat_after = 0.5\nestimator.exact = true\n'
)
STORED_TEXTS[4] = STORED_TEXTS[3].replace('topic = "in"', 'topic = "in"\nsmooth = [3]') + SILENT_STREAM
STORED_TEXTS[5] = STORED_TEXTS[4]


@pytest.mark.parametrize(("version", "streams"), [(1, "s"), (2, "sk"), (3, "skr"), (4, "skr"), (5, "skr")], ids="12345")
def test_stored_state_opens_whole(broker, daemons, version, streams):
    """Each has checkpoints at units 10 and 20, and five more units in its journal. No change may ever orphan one."""
    times, values = STORED_CASE.data(30, 1)
    daemon, answer = daemons(STORED_TEXTS[version]), STORED_CASE.answer(times, values)
    shutil.copytree(STORED / f"format-{version}", daemon.state)
    with Client(broker, "zakai/+/estimate") as client:
        daemon.start()
        client.send("in", {"t": times[101:].tolist(), "y": values[101:, 0].tolist()})
        for stream in streams:
            estimates = client.estimates(f"zakai/{stream}/estimate", 9)
            assert [(item["start"], item["observations"]) for item in estimates] == [(t, 4) for t in range(20, 29)]
            (first,), (last,) = estimates[0]["models"].values(), estimates[-1]["models"].values()
            total = last["total_log_likelihood"]
            assert first["window_start"] == 18
            assert version < 4 or first["smoothed"][0]["filter"]["x"]["sd"] < first["filter"]["x"]["sd"] / 2
            assert total == pytest.approx(answer.likelihoods[29], abs=1e-8 if stream == "k" else 0.5)
        if version > 3:
            silent = client.estimates("zakai/q/estimate", 2)
            assert {(item["observations"], item["observed"]["y"]["mean"]) for item in silent} == {(2, 0.25)}
    # From format 2 on it knows that it had a session, which this new broker has not.
    assert (
        daemon.log.count("warning") == daemon.log.count("has no session") == (version > 1) and "error" not in daemon.log
    )


def test_the_public_names():
    assert all(getattr(zakai_stream, name).__doc__ for name in zakai_stream.__all__) and len(zakai_stream.__all__) == 11


def test_a_refused_message_changes_nothing():
    case = CASES["jittered"]()
    times, values = case.data(3, 1)
    running = Filter(case.config())
    for bad in ({"t": [0.1, 0.2], "y": [1, "x"]}, {"y": 1}, b"{", {"t": 1, "z": 2}):
        with pytest.raises(InputError):
            running.feed(bad)
    estimates = running.feed({"t": times, "y": values[:, 0]}) + running.finish()
    assert estimates == case.run(times, values) and score(estimates, case.answer(times, values)).ok == 1


EXTREMES = [0.0, 0.3, -1.0, 40.0, 1e9, -1e50, 1e100, 1e-300, np.nan]


@examples(30)
@given(
    st.sampled_from(
        ["sharp", "dull", "oscillator", "double well", "square root", "exponential sensor", "squared sensor"]
    ),
    st.sampled_from(["", "exact = true", 'scheme = "paper"', 'method = "multilevel"', "window = 0"]),
    st.lists(
        st.tuples(
            st.sampled_from([0, 1e-9, 0.2, 0.6, 1, 3]),
            st.sampled_from([1e-300, 0.01, 0.2, 2]),
            st.sampled_from(EXTREMES),
        ),
        min_size=1,
        max_size=8,
    ),
)
def test_no_readable_data_stops_the_filter_or_leaks_a_non_finite_number(name, estimator, readings):
    """A unit that raised would stall its stream for ever, since the journal brings it back."""
    case = CASES[name]()
    rows = np.array(readings)
    rows[:, 0], rows[:, 1] = rows[:, 0].cumsum(), rows[:, 1] * (case.kind == "increments")
    pipeline = Pipeline(case.config(f"budget = 2e4\n{estimator}", "quantiles = [0.5]\nforecast = [0.01]").stream())
    estimates = [*pipeline.feed(rows), *pipeline.finish()]
    assert json.loads(to_json(estimates)) == estimates and pipeline.save()
