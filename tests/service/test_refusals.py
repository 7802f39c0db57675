"""Brokers that will not take everything."""

import json

import pytest

from tests.processes import Client, cli, wait_for

from .scenarios import TEXT, TOPIC, feed_of

QUANTILES = [round(0.02 * step, 2) for step in range(1, 50)]
WITH_A_LARGE_STREAM = TEXT + TEXT[TEXT.index("[streams.s]") :].replace("streams.s", "streams.large").replace(
    "period", f"quantiles = {QUANTILES}\nperiod"
)
ACCESS = "topic readwrite in\ntopic readwrite zakai/s/#\n"  # Not even the daemon's status.


@pytest.mark.parametrize(
    ("settings", "protocol", "reason"),
    [
        ("acl_file {folder}/access", "5", "not authorized"),
        ("max_packet_size 1500", "5", "takes at most 1500"),
        ("max_packet_size 1500", "3.1.1", "packet size limit"),
        ("message_size_limit 1500", "5", "refused"),
    ],
)
def test_a_refused_estimate_is_set_aside_and_holds_up_no_other(brokers, daemons, tmp_path, settings, protocol, reason):
    (tmp_path / "access").write_text(ACCESS)
    broker, (messages, expected) = brokers(settings.format(folder=tmp_path)), feed_of(19)
    daemon = daemons(WITH_A_LARGE_STREAM, f'protocol = "{protocol}"', url=broker.url).start()
    with Client(broker, TOPIC) as client:
        client.send("in", *messages)
        assert client.estimates(TOPIC, 19, 30) == expected
    wait_for(lambda: daemon.metric("mqtt_refused_total") == 19 and daemon.metric("outbox_messages") == 0)
    kept = [json.loads(line) for line in (daemon.state / "set-aside" / "refused.jsonl").read_text().splitlines()]
    assert [(item["topic"], item["message"]["start"]) for item in kept] == [
        ("zakai/large/estimate", t) for t in range(19)
    ]
    assert any("'zakai/large/estimate'" in line and reason in line for line in daemon.log.splitlines())
    assert "client id" not in daemon.log and daemon.metric("mqtt_published_total") == 19
    daemon.stop()


def test_publish_says_when_it_is_refused(brokers, daemons, tmp_path):
    (tmp_path / "access").write_text("topic read #\n")
    daemon = daemons(TEXT, 'protocol = "5"', url=brokers(f"acl_file {tmp_path}/access").url)
    said = cli("publish", daemon.config, "-", "--speed", "max", input="t,y\n0,1\n", status=1).stderr
    assert "refused a message on 'in' (not authorized)" in said


@pytest.mark.parametrize("protocol", ["3.1.1", "5"])
@pytest.mark.parametrize(
    ("settings", "warnings"),
    [
        ("retain_available false", ["retains nothing"]),
        ("max_qos 0", ["no QoS 1"]),
    ],
)
def test_a_broker_with_no_retain_or_no_qos_1(brokers, daemons, settings, warnings, protocol):
    broker, (messages, expected) = brokers(settings), feed_of(5)
    daemon = daemons(TEXT, f'protocol = "{protocol}"', url=broker.url).start()
    with Client(broker, TOPIC) as client:
        for message in messages:
            client.paho.publish("in", message, 0)
        assert client.estimates(TOPIC, 5, 30) == expected
    assert [text for text in ("retains nothing", "no QoS 1", "has no session") if text in daemon.log] == warnings
    assert daemon.metric("mqtt_connections_total") == 1
    daemon.stop()
