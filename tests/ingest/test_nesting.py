"""Records inside a payload, and what is said when the settings would misread them."""

import json

import numpy as np
import pytest

from tests.faults import plant
from tests.processes import in_process, lines
from zakai_stream import InputError, parse_config
from zakai_stream.ingest.files.recordings import Recording

from .helpers import read, stream

UPLINK = {"t": 9, "site": "a", "object": {"data": [{"t": 1, "air": {"y": 10}}, {"t": 2, "air": {"y": 20}}]}}
TAGS = {"t": 5, "values": [{"id": "fan", "v": 1450, "q": True}, {"id": "oven.temp", "v": 61, "q": True, "t": 4}]}
GATEWAY = {"nodes": [{"t": 1, "log": [{"y": 1}, {"y": 2, "t": 2}]}, {"t": 3, "log": [{"y": 3}]}]}


def readings(payload, settings, channels=("y",)):
    rows, complaints = read(json.dumps(payload), settings, channels)
    assert not complaints
    return np.nan_to_num(np.delete(rows[~np.isnan(rows[:, 2:]).all(axis=1)], 1, axis=1), nan=-1).tolist()


@pytest.mark.parametrize(
    ("payload", "settings", "expected"),
    [
        (UPLINK, 'records = "object.data"\nfields.y = "air.y"', [[1, 10], [2, 20]]),
        (UPLINK, 'records = "object.data"\nfields.y = "air.y"\nwhere = { site = "a", t = 2 }', [[2, 20]]),
        (
            [UPLINK, {"t": 3, "object": {"data": {"air": {"y": 5}}}}],
            'records = "object.data"\nfields.y = "air.y"',
            [[1, 10], [2, 20], [3, 5]],
        ),
        (GATEWAY, 'records = "nodes.log"', [[1, 1], [2, 2], [3, 3]]),
        ({"t": [1, 2], "r": [{"y": [3, 4]}]}, 'records = "r"', [[1, 3], [2, 4]]),
        (TAGS, 'records = "values"\nfields.y = "v"\nwhere.id = "fan"', [[5, 1450]]),
        (TAGS, 'records = "values"\nfields.y = "oven.temp"\nwhere.q = true', [[4, 61]]),
        (TAGS, 'fields.y = "oven.temp"', [[4, 61]]),
        ({"t": 1, "sensor": "y", "level": 7}, 'value = "level"', [[1, 7]]),
    ],
)
def test_each_record_is_read_with_what_it_lacks_from_around_it(payload, settings, expected):
    assert readings(payload, settings) == expected


def test_two_tags_of_one_list_are_two_channels():
    settings = 'records = "values"\nfields = { y = "oven.temp", z = "fan" }'
    assert readings(TAGS, settings, ("y", "z")) == [[4, 61, -1], [5, -1, 1450]]


def probes(*ids, field="id"):
    return [{"t": at, field: name, "y": at} for at, name in enumerate(ids)]


@pytest.mark.parametrize(
    ("payloads", "settings", "said"),
    [
        ([UPLINK], 'fields.y = "object.data.air.y"', 'set records = "object.data"'),
        ([UPLINK], 'fields.y = "object.data.0.air.y"\ntime = "object.data.0.t"', "only one of the records"),
        (
            [UPLINK],
            'records = "object.date"',
            "no records at 'object.date' (`records` sets it); did you mean 'object.data'",
        ),
        (
            [{"t": at, "values": TAGS["values"][at % 2 :]} for at in range(3)],
            'fields.y = "values.0.v"',
            'set records = "values"',
        ),
        (probes(77), 'where.id = "41"', "no record has id = \"41\", which `where` asks for; There is: '77'"),
        (probes(77), 'where.ip = "41"', "none has that field; There is: 't', 'id'"),
        (probes(41, 77, 41), "", 'device = "id"'),
        (probes("a", "a", "b"), "", 'device = "id"'),
        (probes("a", "b", field="devEUI"), "", 'device = "devEUI"'),
        ([UPLINK, UPLINK | {"site": "b"}], 'records = "object.data"\nfields.y = "air.y"', 'device = "site"'),
        (probes("valid", "invalid", field="status"), "", 'where.status = "valid"'),
        (probes(True, False, field="q"), "", 'where.q = "true"'),
        (probes(192, 0, field="quality"), "", 'where.quality = "192"'),
    ],
)
def test_the_daemon_and_replay_both_say_what_to_set(tmp_path, caplog, payloads, settings, said):
    assert said in " ".join(read(list(map(json.dumps, payloads)), settings)[1])
    (path := tmp_path / "a.jsonl").write_text("\n".join(map(json.dumps, payloads)))
    try:
        list(Recording(str(path), stream(settings)))
    except InputError as error:
        assert said in str(error) and "*" not in str(error)
    else:
        assert said in caplog.text and "device" not in said


@pytest.mark.parametrize(
    "payloads", [probes(*range(500), 0, 1), probes(1, 2, 3) * 2, probes("on", "off", field="status"), probes(3, 3, 3)]
)
def test_numbered_messages_and_a_machines_status_are_no_cause_for_doubt(payloads):
    assert not read(list(map(json.dumps, payloads)))[1]


def test_records_cannot_multiply_a_list_around_them_without_limit():
    payload = {"t": 0, "dt": 1, "y": [1.0] * 100_000, "r": [{}] * 100_000}
    assert "at most 262144" in read(json.dumps(payload), 'records = "r"')[1][0]


def test_check_and_init_suggest_records_and_device(tmp_path):
    (config := tmp_path / "c.toml").write_text(plant(stream='fields.y = "air.y"'))
    (path := tmp_path / "a.json").write_text(json.dumps(UPLINK))
    assert 'records = "object.data"' in in_process("check", config, "--sample", path, status=2).stderr
    values = np.random.default_rng(0).normal(20, 1, (20, 2, 2)).round(1) + np.array([[0], [30]])
    uplinks = [
        {"site": site, "object": {"data": [{"t": 2 * at + n, "air": {"y": y}} for n, y in enumerate(pair)]}}
        for at, both in enumerate(values.tolist())
        for site, pair in zip("ab", both, strict=True)
    ]
    path.write_text("\n".join(map(json.dumps, uplinks)))
    assert 'device = "site"' in in_process("init", path, status=2).stderr
    config.write_text(in_process("init", path, "--device", "site", "--unit", 100).stdout)
    assert parse_config(config.read_text()).stream().reading.records == "object.data"
    found = {item["device"]: item for item in lines(in_process("replay", config, path).stdout)}
    assert [item["observations"] for item in found.values()] == [40, 40]
    means = [item["models"]["random_walk"]["filter"]["x"]["mean"] for item in found.values()]
    assert means == pytest.approx([20, 50], abs=1.5)
