"""`template = "auto"`, and the commands around it. `benchmarks.learning` has real recordings."""

import threading
import tomllib

import numpy as np
import pytest

import zakai_stream as zs
from zakai_stream.pipeline import Pipeline

from .faults import events
from .learners import AUTO, run
from .processes import Client, get, in_process, lines, wait_for


def daily(count, period=600, seed=1):
    """Times, a signal with a daily cycle and a wander, and readings with a noise of 0.3."""
    random, times = np.random.default_rng(seed), 1.7e9 + period * np.arange(count)
    signal = (
        2 * np.sin(2 * np.pi * times / 86400)
        + np.cos(4 * np.pi * times / 86400)
        + random.normal(0, 0.02, count).cumsum()
    )
    return times, signal, signal + random.normal(0, 0.3, count)


def column(estimates, key):
    return np.array([item["models"]["m"]["filter"]["y"][key] for item in estimates])


@pytest.mark.parametrize(("scale", "offset"), [pytest.param(1e-3, 0, marks=pytest.mark.long), (1e3, 1e9)])
def test_it_finds_the_noise_and_the_season_at_any_scale(scale, offset):
    times, signal, values = daily(1800)
    estimates = run(AUTO, times, offset + scale * values)
    first, last, late = estimates[0]["models"]["m"], estimates[-1]["models"]["m"], estimates[-200:-1]
    assert (first["status"], first["learning"], last["status"], last["learning"]) == ("uncertain", True, "ok", False)
    assert last["chosen"] == {"y": "seasonal"} and last["parameters"]["noise.y"]["mean"] / scale == pytest.approx(
        0.3, rel=0.15
    )
    errors = (column(late, "mean") - offset) / scale - np.interp([item["end"] for item in late], times, signal)
    assert errors.std() < 0.15 and np.sqrt(np.mean((errors * scale / column(late, "sd")) ** 2)) == pytest.approx(
        1, abs=0.35
    )


def test_spikes_are_passed_over_steps_are_followed_and_a_fault_opens_an_incident():
    random, times = np.random.default_rng(1), np.arange(3000.0)
    signal = 20 + 3 * (times // 700 % 2)
    values = np.round(
        signal + random.normal(0, 0.1, 3000) + 4 * (random.random(3000) < 0.02) + 500 * (times == 2900), 1
    )
    estimates = run(AUTO, times, values)
    errors = abs(column(estimates, "mean") - signal[4::5])[100:]
    assert (
        np.quantile(errors, 0.97) < 0.15
        and np.mean([item["models"]["m"]["status"] != "ok" for item in estimates]) < 0.02
    )
    assert estimates[580]["incident"] == {
        "since": 2900,
        "model": "m",
        "channel": "y",
        "kind": "sudden",
        "channels": [{"channel": "y", "share": 1.0}],
    }


@pytest.mark.long
def test_the_calm_after_a_long_burst_opens_no_second_incident(monkeypatch):
    random, count = np.random.default_rng(0), np.arange(2500)
    kicks = random.normal(0, 0.1, 2500) * np.where((count >= 600) & (count < 1300), 3, 1)
    feed = 600.0 * count[:1500], (20 + kicks.cumsum() + random.normal(0, 0.05, 2500))[:1500]
    assert [event["kind"] for _, event in events(run(AUTO, *feed))] == ["sudden"]
    monkeypatch.setattr("zakai_stream.monitor.incidents._LAGGING", 0.0)
    assert [event["kind"] for _, event in events(run(AUTO, *feed))] == ["sudden", "noise"]


@pytest.mark.parametrize(
    ("period", "unit"), [(0.01, 1), (10, 60), (300, 1800), pytest.param(3600, 3600, marks=pytest.mark.long)]
)
def test_each_device_picks_its_unit(period, unit):
    first = run(AUTO, period * np.arange(9.0), np.arange(9.0))[0]
    assert first["end"] - first["start"] == unit
    assert run(AUTO + "unit = 7", period * np.arange(9.0), np.arange(9.0))[0]["end"] == 7


@pytest.mark.long
def test_a_sensor_that_is_constant_at_first_and_a_channel_that_never_comes():
    values = np.append(np.zeros(200), 1e6 + np.random.default_rng(1).normal(0, 1e3, 1500).round())
    last = run(AUTO.replace("observe.y", 'observe."z!" = {}\nobserve.y'), np.arange(1700.0), values)[-1]["models"]["m"]
    assert last["status"] == "ok" and last["filter"]["z!"] == {"mean": None, "se": None, "sd": None}
    assert last["filter"]["y"]["mean"] == pytest.approx(1e6, abs=2e3) and last["filter"]["y"]["sd"] < 2e3


def test_a_restart_changes_no_estimate_even_before_the_unit_is_chosen():
    times, _, values = daily(120)
    own, rows = (
        zs.parse_config(AUTO + "smooth = [3600]\nforecast = [3600]\nquantiles = [0.5]").stream(),
        np.column_stack([times, 0 * times, values]),
    )
    expected, found, pipeline = list(Pipeline(own).feed(rows)), [], Pipeline(own)
    for block in np.split(rows, [2, 4, 7, 9, 20, 60]):
        found += pipeline.feed(block)
        saved, pipeline = pipeline.save(), Pipeline(own)
        assert pipeline.restore(saved) == []
    assert found == expected and found[-1]["models"]["m"]["smoothed"][0]["filter"]["y"]["sd"] > 0


@pytest.mark.long
def test_what_is_learnt_is_written_out_drawn_and_tabled(tmp_path):
    times, _, values = daily(1000)
    np.savetxt(data := tmp_path / "d.csv", np.column_stack([times, values]), delimiter=",", header="t,y", comments="")
    (config := tmp_path / "auto.toml").write_text(AUTO)
    (tmp_path / "own.toml").write_text(in_process("learnt", config, "--recording", data).stdout)
    outputs = [in_process("replay", path, data, "--smooth").stdout for path in (config, tmp_path / "own.toml")]
    (auto,), (own,) = (lines(text)[-1]["models"].values() for text in outputs)
    assert own["engine"] == "exact" and own["filter"]["signal"]["mean"] == pytest.approx(
        auto["hindsight"]["y"]["mean"], abs=0.1
    )
    (tmp_path / "e.jsonl").write_text(outputs[0])
    in_process("plot", tmp_path / "e.jsonl", "-o", tmp_path / "e.svg")
    assert "learnt: noise.y" in (tmp_path / "e.svg").read_text()
    assert zs.replay(zs.parse_config(AUTO), {"t": times[:30], "y": values[:30]})["parameters.noise.y.sd"].min() > 0
    assert "each device chooses its unit" in in_process("check", config).stdout
    assert "has no equations" in in_process("fit", config, data, status=2).stderr
    assert "no checkpoint yet" in in_process("learnt", config, status=2).stderr


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("observe.y = {}", "observe.y = { noise = 1 }", "finds that for itself"),
        ("observe.y = {}", "observe.y = {}\nparameters.a = 1", "takes only `observe`"),
        ('"auto"', '"automatic"', "must be one of"),
        ('topic = "in"', 'kind = "increments"', 'takes "samples"'),
    ],
)
def test_bad_tables(old, new, complaint):
    with pytest.raises(zs.ConfigError, match=complaint):
        zs.parse_config(AUTO.replace(old, new))


def overheard(broker, topic, messages, *more, status=0):
    """What `init` writes. They are sent again and again while it listens."""
    stop = threading.Event()

    def send():
        with Client(broker, "nothing") as client:
            while not stop.wait(0.1):
                for message in messages:
                    client.send(*message)

    (sender := threading.Thread(target=send)).start()
    try:
        return in_process(
            "init",
            "--topic",
            topic,
            "--broker",
            f"mqtt://127.0.0.1:{broker.port}",
            "--listen",
            0.8,
            *more,
            status=status,
        )
    finally:
        stop.set()
        sender.join()


def test_init_writes_a_stream_for_each_kind_of_message(broker):
    messages = [
        ("zigbee2mqtt/cellar", {"temperature": 12.4, "humidity": 61, "linkquality": 120}),
        ("zigbee2mqtt/attic", {"temperature": 22.4, "state": "idle"}),
        ("zigbee2mqtt/bridge/info", {"uptime": 3, "port": 8080}),
        ("home/hall/power", "812.5"), ("home/shed/power", "3"), ("home/hall/lux", "40"), ("home/hall/name", "Hall way"),
        ("tele/boiler/SENSOR", {"Time": "2025-04-28T13:00:00", "DS18B20": {"Id": "01", "Temperature": 54.3}}),
        ("lora", {"dev_eui": "a1", "level": 3}), ("lora", {"dev_eui": "b2", "level": 4}),
        ("lines", "tank,site=a depth=1.5 1745838000000000000"),
        ('odd/"]\\ = x', {'a "b"': 1}), ("zakai/s/estimate", {"end": 1}), ("junk", b"\xff\x00{"),
    ]  # fmt: skip
    written = tomllib.loads(overheard(broker, "#", messages).stdout)
    found = {
        own["topic"]: (own, sorted(written["models"][name]["observe"])) for name, own in written["streams"].items()
    }
    assert {topic: channels for topic, (_, channels) in found.items()} == {
        "zigbee2mqtt/+": ["humidity", "temperature"], "home/+/power": ["power"], "home/hall/lux": ["lux"],
        "tele/boiler/SENSOR": ["temperature"], "lora": ["level"], "lines": ["depth"], 'odd/"]\\ = x': ["a_b"],
    }  # fmt: skip
    assert found["lora"][0]["device"] == "dev_eui" and found["tele/boiler/SENSOR"][0]["time"] == "Time"
    assert "nothing came" in overheard(broker, "other/+", messages, status=2).stderr


def test_from_a_topic_to_a_running_daemon(broker, daemons):
    written = overheard(broker, "plant/+", [("plant/a", {"ts": 1.7e9, "flow": 3.0})]).stdout
    daemon, random = daemons(written.split("\n", 2)[2]).start(), np.random.default_rng(1)
    with Client(broker, "zakai/plant/new/estimate") as client:
        client.send("plant/new", *({"ts": 1.7e9 + 600 * at, "flow": random.normal(50, 2)} for at in range(100)))
        last = client.estimates("zakai/plant/new/estimate", 15, 120)[-1]["models"]["plant"]
    assert last["status"] == "ok" and last["filter"]["flow"]["mean"] == pytest.approx(50, abs=4)
    wait_for(lambda: 0.5 < daemon.metric("parameter_mean", device="new", parameter="noise.flow") < 4)
    assert daemon.metric("learning", device="new") == 1 and daemon.metric("stale") == 0
    assert get(daemon.url + "/")[0] == 200
    daemon.stop()
    assert (
        "flow"
        in next(iter(tomllib.loads(in_process("learnt", daemon.config, "new").stdout)["models"].values()))["observe"]
    )
