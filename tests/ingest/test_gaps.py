"""Readings far apart cost a bounded number of estimates, and bounded memory."""

import itertools
import json
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.faults import plant
from tests.processes import in_process, lines
from zakai_stream import Filter, parse_config
from zakai_stream.ingest.payloads.messages import Message
from zakai_stream.ingest.sequencing import gaps
from zakai_stream.ingest.sequencing.sequencer import Sequencer
from zakai_stream.pipeline import Pipeline

from .helpers import stream

SLOW = plant(theta=0.001)


@pytest.fixture
def small_allowance(monkeypatch):
    monkeypatch.setattr(gaps, "MOST_FILLED", 2000)


def test_units_are_made_as_they_are_asked_for():
    pipeline = Pipeline(stream("repeat_after = 0.001"))
    messages = [Message("in", json.dumps({"t": 90 * at, "y": 1}).encode(), 0.0) for at in range(100)]
    tracemalloc.start()
    try:
        estimates = pipeline.feed_messages(messages)
        assert tracemalloc.get_traced_memory()[1] < 50e6  # All the units together hold 216 MB.
    finally:
        tracemalloc.stop()
    assert [item["observations"] for item in itertools.islice(estimates, 6)] == [1000] * 6


def test_one_message_fills_only_so_many_units_and_loses_no_reading(small_allowance, caplog):
    times, values = 500.0 * np.arange(20), np.sin(np.arange(20))
    together, singly = Filter(parse_config(SLOW)), Filter(parse_config(SLOW))
    short = together.feed({"t": times, "y": values}) + together.finish()
    full = [item for t, y in zip(times, values, strict=True) for item in singly.feed({"t": t, "y": y})]
    full += singly.finish()
    assert (len(short), len(full)) == (2000 + 20, 9501) and "set it near that time" in caplog.text

    def means(estimates):
        return [item["models"]["m"]["filter"]["x0"]["mean"] for item in estimates if item["observations"]]

    assert means(short) == pytest.approx(means(full), abs=1e-9)


@pytest.mark.parametrize(("spacing", "count", "warns"), [(1000, 2 * 999 + 302 + 40, True), (90, 39 * 90 + 1, False)])
def test_a_recording_keeps_its_empty_units_unless_it_is_far_too_sparse(
    small_allowance, tmp_path, spacing, count, warns
):
    (tmp_path / "c.toml").write_text(SLOW)
    (tmp_path / "r.csv").write_text("t,y\n" + "".join(f"{spacing * at},1\n" for at in range(40)))
    done = in_process("replay", tmp_path / "c.toml", tmp_path / "r.csv")
    assert len(lines(done.stdout)) == count and ("got no estimates" in done.stderr) == warns


@given(st.lists(st.sampled_from([0.5, 3, 40, 90]), min_size=1, max_size=30), st.sampled_from([0, 7, 60]))
def test_an_allowance_runs_out_at_the_same_unit_however_the_rows_are_split(steps, lateness):
    rows = np.column_stack([np.cumsum(steps), np.zeros(len(steps)), np.ones(len(steps))])

    def indices(blocks):
        sequencer = Sequencer(stream(f"lateness = {lateness}"))
        sequencer.allowance = gaps.Allowance(50, 20)
        return [unit.index for block in blocks for unit in sequencer.feed(block)] + [
            u.index for u in sequencer.finish()
        ]

    assert indices([rows]) == indices(rows[:, None])
