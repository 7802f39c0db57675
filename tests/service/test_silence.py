"""`close_after`, `repeat_after`, and incidents as the daemon gives them."""

import json
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.faults import RATE, plant, readings
from tests.processes import Client, cli, wait_for
from zakai_stream import ConfigError, parse_config
from zakai_stream.ingest.payloads.messages import Message, silence_note
from zakai_stream.ingest.sequencing.sequencer import Sequencer
from zakai_stream.pipeline import Pipeline

TOPIC = "zakai/s/estimate"


def test_a_silent_sensor_gets_estimates_on_time_and_a_crash_changes_none(broker, daemons):
    daemon = daemons(plant(stream="unit = 0.1\nclose_after = 0.3")).start()
    with Client(broker, TOPIC) as client:
        began = time.time()
        client.send("in", {"t": 1000.0, "y": 0.5})
        before = client.estimates(TOPIC, 8)
        assert time.time() - began > 1.1  # No unit closes before its time.
        daemon.kill()
        daemon.start()
        wait_for(lambda: client.estimates(TOPIC, 1)[-1]["end"] - 1000 > time.time() - began - 1)
        client.send("in", {"t": 1000 + time.time() - began, "y": 0.25})
        wait_for(lambda: sum(item["observations"] for item in client.estimates(TOPIC, 1)) == 2, 20)
        after = client.estimates(TOPIC, 1)  # It checks that every repeat is identical.
        assert len(client.heard) > len(after) and after[:8] == before[:8]
        assert [item["start"] for item in after] == pytest.approx(1000 + 0.1 * np.arange(len(after)))
    daemon.stop()


def test_readings_that_wait_at_the_broker_are_not_closed_out(broker, daemons):
    daemon = daemons(plant(stream="unit = 0.1\nclose_after = 1")).start()
    with Client(broker, TOPIC) as client:
        client.send("in", {"t": 0.0, "y": 0.5})
        wait_for(lambda: daemon.metric("messages_total", outcome="read") == 1)
        daemon.stop()
        client.send("in", *({"t": step / 10, "y": 0.5} for step in range(1, 20)))
        daemon.start()
        assert [item["observations"] for item in client.estimates(TOPIC, 21)[:21]] == [1] * 20 + [0]


def test_a_long_silence_goes_on_closing_and_a_long_outage_is_crossed_at_once():
    pipeline = Pipeline(parse_config(plant(stream="close_after = 5\nlateness = 2")).stream())
    assert not list(pipeline.feed_messages([Message("in", b'{"t": 0.5, "y": 1}', 100.0)]))
    notes = [silence_note(now, 5) for now in (107.4, 107.6, 900.0, 1700.0, 1e6, 1e6 + 1)]
    counts = [len(list(pipeline.feed_messages([note]))) for note in notes]
    assert counts == [0, 1, 792, 800, 0, 1] and pipeline.reader.state.counts["read"] == 1
    assert pipeline.closing_due() == 1e6 + 1.5


@given(st.lists(st.tuples(st.integers(1, 90), st.integers(0, 3)), min_size=1, max_size=12), st.integers(1, 40))
def test_repeats_are_what_a_sensor_that_kept_talking_would_have_sent(changes, every):
    times = np.cumsum([gap for gap, _ in changes]) / 10
    sequencer = Sequencer(parse_config(plant(stream=f"repeat_after = {every / 10}")).stream())
    units = [
        unit for time, (_, y) in zip(times, changes, strict=True) for unit in sequencer.feed(np.array([[time, 0, y]]))
    ]
    found = np.concatenate([unit.rows for unit in [*units, *sequencer.finish()]])
    tenths = [*np.rint(10 * times).astype(int), 10 * (int(times[-1]) + 1)]
    wanted = [
        (at / 10, y)
        for first, last, (_, y) in zip(tenths, tenths[1:], changes, strict=False)
        for at in range(first, last, every)
    ]
    assert found[:, [0, 2]] == pytest.approx(np.array(wanted))


def test_increments_cannot_be_repeated():
    with pytest.raises(ConfigError, match="repeat_after: only a sample"):
        parse_config(plant(stream="repeat_after = 1").replace("samples", "increments"))


def test_an_incident_reaches_the_event_topic_the_metrics_and_the_plot(broker, daemons, tmp_path):
    times, (state,), (noise,) = readings(130, 1)
    values, daemon, opened = state + noise + 9 * (times == 100), daemons(plant()).start(), 103 * RATE
    labels = {"model": "m", "channel": "y", "kind": "sudden"}
    with Client(broker, TOPIC, "zakai/s/event") as client:
        client.send("in", {"t": times[:opened].tolist(), "y": values[:opened].tolist()})
        client.estimates(TOPIC, 102)
        assert daemon.metric("incidents_total", kind="sudden") == 1
        daemon.stop()
        daemon.start()
        assert daemon.metric("incident", **labels) == daemon.metric("incident") == 1
        client.send("in", {"t": times[opened:].tolist(), "y": values[opened:].tolist()})
        estimates = client.estimates(TOPIC, 129)
        found = [item for item in client.messages("zakai/s/event") if "kind" in item]
        assert [item["event"] for item in found] == ["incident", "resolved"] and labels.items() < found[1].items()
        assert daemon.metric("incident") == 0
    cli("plot", "-", "-o", tmp_path / "a.svg", input="\n".join(map(json.dumps, estimates)))
    assert "sudden: y" in (tmp_path / "a.svg").read_text()
