"""The daemon as a real process, beside a real Mosquitto."""

import asyncio
import json
import socket
import subprocess
import time

import pytest

from tests.processes import COMMAND, Client, cli, get, lines, wait_for
from tests.zoo import toml
from zakai_stream import load_config
from zakai_stream.service.daemon import Daemon
from zakai_stream.stream import StreamFilter

from .scenarios import CASE, RUBBISH, TEXT, TOPIC, feed_of


@pytest.mark.parametrize("mqtt", ["", 'protocol = "5"\nformat = "msgpack"'])
def test_estimates_equal_the_librarys_despite_rubbish(broker, daemons, mqtt):
    messages, expected = feed_of(20)
    daemon = daemons(TEXT, mqtt).start()
    with Client(broker, TOPIC) as client:
        client.send("in", *messages[:30], *RUBBISH * 50, *messages[30:])
        assert client.estimates(TOPIC, 20) == expected
        assert client.heard[0][1].startswith(b"{") != ("msgpack" in mqtt)
    assert daemon.metric("messages_total", outcome="unreadable") >= 150 and daemon.log.count("skipped a message") == 1
    assert (
        daemon.metric("units_total", status="ok") == 20
        and daemon.metric("observations_total", outcome="used") == 20 * 64
    )
    assert daemon.metric("filter_mean", function="x") == expected[-1]["models"]["m"]["filter"]["x"]["mean"]
    assert get(daemon.url + "/healthz")[0] == 200 and get(daemon.url + "/../config.toml")[0] == 404
    daemon.stop()


@pytest.mark.long
def test_the_grid_recording_through_the_broker_equals_replay(broker, daemons, shared):
    recording = shared / "data" / "grid" / "toledo_data.csv"
    daemon = daemons((shared / "examples" / "grid.toml").read_text()).start()
    with Client(broker, "zakai/grid/estimate") as client:
        cli("publish", daemon.config, recording, "--speed", "max")
        assert (
            client.estimates("zakai/grid/estimate", 719) == lines(cli("replay", daemon.config, recording).stdout)[:-1]
        )


def test_it_waits_for_the_broker_and_keeps_estimates_while_it_is_away(broker, daemons):
    messages, _ = feed_of(30)
    broker.stop()
    daemon = daemons(CASE.text("budget = 3e7")).start(ready=False)
    daemon.says("it is unreachable")
    assert (get(daemon.url + "/readyz")[0], get(daemon.url + "/healthz")[0]) == (503, 200)
    broker.start()
    wait_for(lambda: get(daemon.url + "/readyz")[0] == 200)
    with Client(broker, TOPIC) as client:
        client.send("in", *messages)
        wait_for(lambda: daemon.metric("mqtt_received_total") == len(messages))
        broker.stop()
        wait_for(lambda: daemon.metric("units_total") == 30)
        assert daemon.metric("outbox_messages") > 0 and daemon.metric("mqtt_connected") == 0
        daemon.stop()
        broker.start()
        daemon.start()
        assert [estimate["start"] for estimate in client.estimates(TOPIC, 30)] == list(range(30))


def test_status_is_retained_and_a_crash_sends_the_will(broker, daemons):
    daemon, topic = daemons(TEXT, 'client_id = "one"'), "zakai/status/one"
    daemon.start()
    with Client(broker, topic) as client:
        wait_for(lambda: client.heard)
        daemon.kill()
        daemon.start().stop()
        wait_for(lambda: len(client.heard) == 4)
        assert [message["status"] for message in client.messages(topic)] == ["online", "offline"] * 2


def test_each_device_gets_its_own_filter_up_to_the_limit(broker, daemons):
    text = CASE.text("budget = 1e5\nwindow = 4", "max_devices = 2").replace('"in"', '"#"')
    feeds = {'a"<b>': feed_of(5, 1), "../x/y": feed_of(5, 2), "third": feed_of(5, 3)}
    daemon = daemons(text).start()
    with Client(broker, "zakai/s/#") as client:
        for device, (messages, _) in feeds.items():
            client.send(device, *messages)
        for device, level in (('a"<b>', 'a"<b>'), ("../x/y", "..%2Fx%2Fy")):
            assert client.estimates(f"zakai/s/{level}/estimate", 5) == [
                {**item, "device": device} for item in feeds[device][1]
            ]
            assert daemon.metric("units_total", device=device) == 5
    assert daemon.metric("refused_messages_total") == 20 and "max_devices" in daemon.log
    daemon.stop()
    assert len(list((daemon.state / "checkpoints").iterdir())) == 2


def test_arrival_time_retained_messages_staleness_and_missing_channels(broker, daemons):
    text = toml({"x": ("0", 1, 20)}, {"y": ("x", 0.1)}, stream="unit = 0.2\nstale_after = 0.5")
    with Client(broker, TOPIC) as client:
        daemon = daemons(text).start()
        client.send("in", {"why": 1})
        daemon.says("no field 'y' for channel 'y'")
        assert daemon.metric("messages_total", outcome="no_channels") == 1 and daemon.metric("channel_seen") == 0
        client.send("in", "20.1", retain=True)
        daemon.stop()
        daemon.start()
        wait_for(lambda: daemon.metric("messages_total", outcome="repeated") == 1 and daemon.metric("stale") == 1)
        client.send("in", "20.2")
        first = client.estimates(TOPIC, 1)[0]
        assert first["observations"] == 1 and first["start"] > 1e9  # A date, which only its arrival could give.


def test_a_clock_that_sticks_in_the_past_is_reported_before_its_readings_have_an_outcome(broker, daemons):
    (messages, _), daemon = feed_of(4), daemons(TEXT).start()
    with Client(broker) as client:
        client.send("in", *messages[:-1], *({"t": 0.5, "y": value} for value in range(20)))
        daemon.says("is the sensor's clock stuck?")
        wait_for(lambda: daemon.metric("doubted_observations") == 20)
        client.send("in", messages[-1])
        wait_for(lambda: daemon.metric("observations_total", outcome="late") == 20)
    assert daemon.metric("doubted_observations") == 0


def test_a_busy_port_ends_in_a_status_that_systemd_restarts(daemons):
    daemon = daemons(TEXT)
    with socket.create_server(("127.0.0.1", daemon.port)):
        assert "cannot listen" in cli("run", daemon.config, status=1).stderr


def test_it_tells_systemd(daemons, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(tmp_path / "n"))
        manager.settimeout(400)
        daemon = daemons(TEXT, env={"NOTIFY_SOCKET": str(tmp_path / "n"), "WATCHDOG_USEC": "300000"}).start(ready=False)
        assert manager.recv(100) == b"READY=1" and get(daemon.url + "/readyz")[0] == 200
        assert [manager.recv(100) for _ in range(3)] == [b"WATCHDOG=1"] * 3
        daemon.stop()
        while manager.recv(100) != b"STOPPING=1":
            pass


async def test_a_slow_stream_and_a_failing_one_hold_up_no_other(broker, daemons, monkeypatch):
    messages, expected = feed_of(10)
    stream = TEXT[TEXT.index("[streams.s]") :]
    text = (
        "[compute]\nthreads = 1\n"
        + TEXT
        + "".join(stream.replace("streams.s", f"streams.{name}") for name in ("slow", "failing"))
    )
    advance, trouble = StreamFilter.advance, {"slow", "failing"}

    def troubled(models, unit):
        while len(unit.rows) > 1 and models.stream.name in trouble:
            if models.stream.name == "failing":
                raise RuntimeError("a fault")
            time.sleep(0.01)
        return advance(models, unit)

    monkeypatch.setattr(StreamFilter, "advance", troubled)
    daemon, stop = Daemon(load_config(daemons(text).config)), asyncio.Event()
    running = asyncio.create_task(daemon.run(stop))
    try:
        await asyncio.to_thread(wait_for, lambda: daemon.session.subscribed)
        with Client(broker, "zakai/+/estimate") as client:
            await asyncio.to_thread(client.send, "in", *messages)
            assert await asyncio.to_thread(client.estimates, TOPIC, 10) == expected
            await asyncio.to_thread(wait_for, lambda: daemon.devices["failing", ""].failing)
            assert len(client.heard) == 10
            trouble.clear()
            for name in ("slow", "failing"):
                found = await asyncio.to_thread(client.estimates, f"zakai/{name}/estimate", 10)
                assert sum(estimate["observations"] for estimate in found) == 640
    finally:
        trouble.clear()
        stop.set()
        await running


def test_simulate_and_watch_through_the_broker(broker, daemons):
    daemon = daemons(TEXT).start()
    with subprocess.Popen(
        [*COMMAND, "watch", daemon.config], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as watch:
        try:
            with (
                subprocess.Popen([*COMMAND, "simulate", daemon.config, "--broker", "--speed", "20"]) as sensor,
                Client(broker) as client,
            ):
                try:
                    watch.stdout.readline()
                    client.send(TOPIC, "[1]", json.dumps({"stream": "s"}))
                    assert all("m: ok x=" in watch.stdout.readline() for _ in range(10))
                finally:
                    sensor.kill()
        finally:
            watch.terminate()
        assert watch.wait() == 0 and "Traceback" not in watch.stderr.read()
