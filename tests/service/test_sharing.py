"""Devices that share a topic, a message or an input."""

import json
import sqlite3
import time

import numpy as np

from tests.faults import plant
from tests.processes import Client, get, in_process, lines, wait_for
from zakai_stream import parse_config
from zakai_stream.ingest.payloads.messages import Message
from zakai_stream.pipeline import Pipeline
from zakai_stream.service.storage.journal import Journal, shared_key
from zakai_stream.topics import output_topic


def driven(keys, topic="in/+"):
    text = plant(stream=keys).replace("* x0", "* x0 + u").replace("[streams.s]", "[models.m.inputs.u]\n[streams.s]")
    return text.replace('"in"', f'"{topic}"')


def stored_bytes(daemon):
    return sum(path.stat().st_size for path in daemon.state.glob("journal.sqlite*"))


def test_fifty_devices_of_one_file_get_the_same_from_replay_and_from_the_daemon(broker, daemons, tmp_path):
    """Half come one to a message, and half in lists that mix them; and the daemon is killed on the way."""
    random, names = np.random.default_rng(0), [*range(47), "a/b", "é +#\n", "-"]
    rows = [
        {"t": at / 2, "u": at} if name is None else {"t": at / 2, "id": name, "y": round(random.normal(), 3)}
        for at in range(13)
        for name in [None, *random.permutation(np.array(names, dtype=object))[: 25 + 5 * at]]
    ]
    (path := tmp_path / "r.jsonl").write_text("".join(json.dumps({"all": [row]}) + "\n" for row in rows))
    daemon = daemons(driven('device = "id"\nrecords = "all"', "in")).start()
    expected = lines(in_process("replay", daemon.config, path).stdout)
    with Client(broker, "zakai/s/+/estimate") as client:
        client.send("in", *path.read_text().splitlines()[:300])
        daemon.kill()
        daemon.start()
        client.send("in", *({"all": [row for row in rows[300:] if row["t"] == at / 2]} for at in range(13)))
        for name in map(str, names):
            own = [item for item in expected if item["device"] == name][:-1]
            assert len(own) > 3 and client.estimates(output_topic("zakai", "s", name, "estimate"), len(own), 60) == own
    assert len(json.loads(get(daemon.url + "/api/streams")[1])) == 50
    # The broker gives again what the kill left unacknowledged.
    assert all("unless they are repeats" in line for line in daemon.log.splitlines() if "warning" in line)


def test_a_name_is_the_wildcards_match_and_then_the_field_and_publish_sends_both(broker, daemons, tmp_path):
    (path := tmp_path / "r.csv").write_text("t,id,y\n" + "".join(f"{t},{name},0\n" for t in (0, 1) for name in "ab"))
    daemon = daemons(plant(stream='device = "id"').replace('"in"', '"in/+"')).start()
    with Client(broker, "zakai/s/+/estimate") as client:
        in_process("publish", daemon.config, path, "--device", "hall", "--speed", "max")
        assert [client.estimates(f"zakai/s/hall%2F{name}/estimate", 1)[0]["device"] for name in "ab"] == [
            "hall/a",
            "hall/b",
        ]
        client.send("in/hall", {"t": 2, "y": 0})
        daemon.says("no field 'id' for `device`")
    daemon.stop()
    assert daemon.start().metric("observations_total", outcome="used") == 2


def test_what_many_devices_share_is_stored_once(broker, daemons):
    daemon, padding = daemons(driven('topics.u = "weather"\ndevice = "id"\nrecords = "all"')).start(), "x" * 100_000
    with Client(broker) as client:
        client.send("in/a", {"t": 0, "note": padding, "all": [{"id": at, "y": 0} for at in range(100)]})
        client.send("weather", *[{"note": padding, "all": [{"t": 0.5, "u": 1}]}] * 2)
        wait_for(
            lambda: daemon.metric("messages_total", outcome="read") == 300 and not daemon.metric("backlog_messages")
        )
    assert stored_bytes(daemon) < 2e6


def test_a_shared_input_is_stored_once_and_keeps_no_dead_sensor_alive(broker, daemons):
    daemon = daemons(driven('topics.u = "in/weather"\nstale_after = 1')).start()
    with Client(broker) as client:
        for device in range(50):
            client.paho.publish(f"in/{device}", '{"y": 0}', 1)
        client.send("in/weather", {"u": 1, "y": 5, "note": "x" * 200_000})
        wait_for(lambda: daemon.metric("messages_total", outcome="read") == 100)
        assert stored_bytes(daemon) < 2e6
        for _ in range(15):
            client.send("in/weather", 1)
            client.send("in/0", {"y": 0})
            time.sleep(0.1)
        listed = json.loads(get(daemon.url + "/api/streams")[1])
    assert len(listed) == 50 and [item["device"] for item in listed if not item["stale"]] == ["0"]


def test_a_retained_input_reaches_a_later_device_and_a_change_in_an_outage_counts(broker, daemons):
    daemon = daemons(driven('topics.u = "weather"\nunit = 0.2'))

    def input_of(device):
        topic, since = f"zakai/s/{device}/estimate", time.time()
        while not (found := [item for item in client.messages(topic) if item["start"] > since]):
            client.send(f"in/{device}", {"y": 0})
            time.sleep(0.05)
        return found[0]["inputs"]["u"]

    with Client(broker, "zakai/s/+/estimate") as client:
        client.send("weather", 3, retain=True)
        daemon.start()
        assert input_of("a") == 3
        daemon.stop()
        client.paho.publish("weather", "4", 0, retain=True)  # The broker queues nothing at QoS 0.
        client.send("unused", 0)
        daemon.start()
        assert input_of("a") == input_of("b") == 4
        daemon.kill()
        daemon.start()
        assert input_of("c") == 4
        client.estimates("zakai/s/b/estimate", 1)  # It checks that what came again is the same.


def test_an_old_input_does_not_start_a_devices_clock():
    pipeline = Pipeline(parse_config(driven('topics.u = "weather"')).stream())
    own = [Message("in/a", json.dumps({"t": time, "y": 0}).encode(), 0.0) for time in (500, 501)]
    (estimate,) = pipeline.feed_messages(own, [Message("weather", b'{"t": 5, "u": 7}', 0.0)])
    assert (estimate["start"], estimate["inputs"]) == (500, {"u": 7})


def test_shared_inputs_are_pruned_but_for_what_a_device_may_need(broker, daemons):
    daemon, key = daemons(driven('topics.u = "weather"')), shared_key("s", "weather")
    journal = Journal(daemon.state)
    for value in range(40):
        journal.append({key: [Message("weather", json.dumps({"t": 0, "u": value}).encode(), 0.0)]})
        if value == 19:
            journal.append({("s", "a"): [Message("in/a", b'{"t": 0, "y": 0}', 0.0)]})
    journal.close()

    def kept_after_a_run():
        daemon.start().stop()
        with sqlite3.connect(daemon.state / "journal.sqlite") as db:
            count = db.execute("SELECT count(*) FROM journal").fetchone()[0]
        db.close()
        return count

    assert kept_after_a_run() == 41
    in_process("retire", daemon.config, "a")
    daemon.start().says("retired")
    daemon.stop()
    assert kept_after_a_run() == 8
