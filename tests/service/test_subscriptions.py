"""Each message counts once, whatever filters the streams and the broker's session have."""

import json
import sqlite3
from pathlib import Path

import pytest

from tests.processes import Client, get, wait_for

from .scenarios import streams_on

COPYING = pytest.mark.parametrize(
    ("settings", "mqtt"), [("", 'protocol = "5"'), ("allow_duplicate_messages true", "")], ids=["5", "3.1.1"]
)


def counts(broker, daemon, topics, streams):
    """Send five equal readings with no time on each topic. Return how many more each stream has then read."""

    def read(stream):
        return daemon.metric("messages_total", stream=stream, outcome="read")

    before = {stream: read(stream) for stream in [*streams, "end"]}
    with Client(broker) as client:
        for topic in topics:
            client.send(topic, *["20"] * 5)
        client.send("end", "20")
    wait_for(lambda: read("end") > before["end"] and not daemon.metric("backlog_messages"))
    return [read(stream) - before[stream] for stream in streams]


@COPYING
def test_overlapping_and_then_narrowed_topics(brokers, daemons, settings, mqtt):
    broker = brokers(settings)
    text = streams_on(one="sensors/a", all="sensors/+", row="x/+/t", column="x/b/+", end="end")
    daemon = daemons(text, mqtt, url=broker.url).start()
    topics = ["sensors/a", "sensors/b", "x/b/t", "x/c/t", "x/c/u"]
    assert counts(broker, daemon, topics, ["one", "all", "row", "column"]) == [5, 10, 10, 5]
    daemon.stop()
    daemon.configure(streams_on(one="sensors/a", end="end"))
    assert counts(broker, daemon.start(), topics, ["one"]) == [5] and daemon.metric("mqtt_received_total") == 6


def test_a_session_from_before_the_journal_listed_its_filters(broker, daemons):
    daemon = daemons(streams_on(one="sensors/#", end="end"), 'protocol = "5"').start()
    daemon.stop()
    journal = sqlite3.connect(daemon.state / "journal.sqlite")
    journal.executescript("DROP TABLE subscriptions; DROP TABLE retired; PRAGMA user_version = 1")
    journal.close()
    daemon.configure(streams_on(one="sensors/a", end="end"))
    assert counts(broker, daemon.start(), ["sensors/a"], ["one"]) == [5]


@pytest.mark.parametrize("protocol", ["3.1.1", "5"])
def test_a_refused_subscription_stops_no_other(brokers, daemons, tmp_path, protocol):
    plugin = next(Path("/usr/lib").glob("**/mosquitto_dynamic_security.so"), None)
    if plugin is None:
        pytest.skip("Mosquitto's dynamic security plugin is not installed")
    denied = [{"acltype": "subscribeLiteral", "topic": topic, "allow": False} for topic in ("secret", "sensors/+")]
    access = {
        "defaultACLAccess": dict.fromkeys(
            ["publishClientSend", "publishClientReceive", "subscribe", "unsubscribe"], True
        ),
        "clients": [],
        "roles": [{"rolename": "guest", "acls": denied}],
        "groups": [{"groupname": "guests", "roles": [{"rolename": "guest"}]}],
        "anonymousGroup": "guests",
    }
    (tmp_path / "access.json").write_text(json.dumps(access))
    broker = brokers(f"plugin {plugin}\nplugin_opt_config_file {tmp_path}/access.json")
    text = streams_on(hidden="secret", all="sensors/+", one="sensors/a", end="end")
    daemon = daemons(text, f'protocol = "{protocol}"', url=broker.url).start()
    assert counts(broker, daemon, ["secret", "sensors/a"], ["hidden", "one"]) == [0, 5]
    assert [daemon.metric("subscription_refused", stream=name) for name in ("hidden", "all", "one")] == [1, 1, 0]
    assert daemon.log.count("refused the subscription to 'secret'") == 1 and get(daemon.url + "/readyz")[0] == 200


@pytest.mark.parametrize("protocol", ["3.1.1", "5"])
def test_a_lost_session_is_reported_and_a_kept_one_is_not(broker, daemons, protocol):
    daemon = daemons(streams_on(one="in", end="end"), f'protocol = "{protocol}"').start()
    for connections, lost in ((2, 0), (3, 1)):
        broker.stop()
        if lost:
            (broker.file.parent / "mosquitto.db").unlink()
        broker.start()
        wait_for(
            lambda n=connections: (daemon.metric("mqtt_connections_total"), daemon.metric("mqtt_connected")) == (n, 1)
        )
        assert daemon.metric("mqtt_sessions_lost_total") == lost == daemon.log.count("has no session")
    assert counts(broker, daemon, ["in"], ["one"]) == [5]
