import json
import subprocess
import sys

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.ensembles import CONFIGS
from tests.marks import examples
from zakai_stream.ingest.payloads.messages import Message

from .helpers import read, stream, units

T = 1745838000
CLEAN = [[T, 0, 1.5], [T + 0.5, 0, np.nan], [T + 1, 0, -2.25]]
VALUES = [1.5, None, -2.25]
FORMS = {
    "single": ([json.dumps({"t": t, "y": y}) for (t, *_), y in zip(CLEAN, VALUES, strict=True)], ""),
    "regular batch": (json.dumps({"t": T, "dt": 0.5, "y": VALUES}), ""),
    "period": (json.dumps({"t": T, "y": VALUES}), "period = 0.5"),
    "listed times": (json.dumps({"t": [T, T + 0.5, T + 1], "y": [1.5, np.nan, -2.25]}), ""),
    "milliseconds": (json.dumps({"t": [T * 1000, T * 1000 + 500, T * 1000 + 1000], "y": VALUES}), ""),
    "strings": (json.dumps({"t": str(T), "dt": "0.5", "y": [" 1,5", "unavailable", "\u22122.25"]}), ""),
    "printf": (f'{{"t": {T}, "dt": 0.5, "y": [1.5, nan, -2.25]}}\0', ""),
    "records": (json.dumps([{"t": T, "y": 1.5}, {"t": T + 0.5}, {"t": T + 1, "y": "-2.25"}]), ""),
    "json lines": (f'{{"t": {T}, "y": 1.5}}\n{{"t": {T + 0.5}, "y": ""}}\n{{"t": {T + 1}, "y": -2.25}}', ""),
    "utf-16": (json.dumps({"t": T, "dt": 0.5, "y": VALUES}).encode("utf-16"), ""),
    "marked": (json.dumps({"t": T, "dt": 0.5, "y": VALUES}).encode("utf-8-sig"), ""),
    "msgpack": (msgpack.packb({"t": T, "dt": 0.5, "y": VALUES}), ""),
    "msgpack time": (msgpack.packb({"t": msgpack.Timestamp(T), "dt": 0.5, "y": VALUES}), ""),
    "packed": (msgpack.packb({"t": T, "dt": 0.5, "y": np.array(VALUES, "<f4").tobytes()}), 'packed = "float32"'),
    "packed times": (msgpack.packb({"t": np.array(CLEAN)[:, 0].tobytes(), "y": np.array(VALUES, "<f8").tobytes()}), ""),
    "nested": (
        json.dumps({"a.b": [{"c": VALUES}], "m": {"at": T}, "dt": 0.5, "y": 9}),
        'time = "m.at"\nfields.y = "a.b.0.c"',
    ),
    "line protocol": (
        f'a\\ b,k=v\\,w y=1.5,s="x, y=7" {T}000000000\n# note\n'
        f"a,k=z y=9i {T}\na,k=v\\,w q=t {T}500\na,k=v\\,w y=-2.25 {T + 1}",
        'where = { k = "v,w", name = "*", measurement = "*" }',
    ),
    "telegraf": (
        json.dumps(
            {
                "metrics": [
                    {"name": "m", "fields": {"y": y}, "timestamp": t} for (t, *_), y in zip(CLEAN, VALUES, strict=True)
                ]
            }
        ),
        "",
    ),
    "senml": (
        json.dumps(
            [
                {"bn": "d/", "bt": T, "bv": 1, "n": "y", "v": 0.5},
                {"n": "z", "t": 0.5, "v": 1},
                {"n": "y", "t": 1, "v": -3.25},
            ]
        ),
        "",
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_rows(form):
    rows, complaints = read(*FORMS[form])
    np.testing.assert_array_equal(rows, CLEAN)
    assert not complaints


@pytest.mark.parametrize(
    ("payload", "value"),
    [
        ("21.5", 21.5),
        ('"21.5"', 21.5),
        ("7", 7),
        (msgpack.packb(21.5), 21.5),
        ("unknown", np.nan),
        ("", np.nan),
        ('{"y": true}', 1),
    ],
)
def test_without_a_time_arrival_is_used(payload, value):
    np.testing.assert_array_equal(read(payload)[0], [[1000, 0, value]])


@pytest.mark.parametrize(
    ("payload", "settings", "cause"),
    [
        ('{"t": 1, "y": "1,234"}', "", "set decimal"),
        ('{"t": 1, "y": "21 C"}', "", "not a number"),
        ('{"t": 1, "y": Infinity}', "", "infinite"),
        ('{"t": [1, 2], "y": [1]}', "", "same length"),
        ('{"t": 1, "y": [1, 2]}', "", "needs `dt`"),
        ('{"t": null, "y": 1}', "", "the time"),
        ("{oops", "", "not valid JSON"),
        ('{"t": 1, "y": {"v": 1}}', "", "'y.v'"),
        (msgpack.packb({"t": 1, "dt": 1, "y": bytes(16)}), "", "set packed"),
        ('{"Tiem": 1, "y": 1}', 'time = "Time"', "did you mean 'Tiem'"),
        (b"\x81\xa1", "", "not valid msgpack"),
        ("насос\ty=1", "", "or InfluxDB line protocol"),
        (
            '{"AM": {"Temperature": 1}, "RSSI": 2}',
            'fields.y = "AM.Temperatur"',
            "did you mean 'AM.Temperature'? There is: 'AM.Temperature', 'RSSI'",
        ),
        ('[{"t": 1, "y": 1}, {"t": 2, "y": "x"}]', "", "not a number"),
    ],
)
def test_a_bad_message_is_skipped_whole_with_its_cause(payload, settings, cause):
    rows, complaints = read(payload, settings)
    assert not len(rows) and cause in complaints[0]


@pytest.mark.parametrize("name", ["θερμότητα", "ρ", "насос", "ѐ", "Ӂ", "ܐ", "ހ", "温度"])  # noqa: RUF001
@pytest.mark.parametrize("fields", ["y=1.50", "y=1.5 1000"])
def test_a_measurement_may_start_with_any_letter(name, fields):
    """With one letter and the first fields it is nine bytes long, as a msgpack integer is."""
    rows, complaints = read(f"{name} {fields}")
    assert rows.tolist() == [[1000, 0, 1.5]] and not complaints


@given(st.one_of(st.floats(-1e99, 1e99), st.integers(128, 2**53), st.integers(-(2**53), -33)))
def test_a_bare_msgpack_number_is_not_taken_for_text(number):
    assert read(msgpack.packb(number))[0].tolist() == [[1000, 0, number]]


def test_increments_need_a_length():
    assert "`period`" in read('{"t": 1, "y": 1}', kind="increments")[1][0]
    assert "positive" in read('{"t": 1, "dt": 0, "y": 1}', kind="increments")[1][0]


def test_separate_topics_and_partial_updates_make_whole_rows():
    channels, settings = ("a", "b"), 'lateness = 1\ntopics = { a = "s/a", b = "s/b" }'
    whole = read('{"t": [0.1, 0.2], "a": [1, 2], "b": [3, 4]}', "", channels)[0]
    partial = read(['{"t": 0.1, "b": 3}', '{"t": [0.1, 0.2], "a": [1, 2]}', '{"t": 0.2, "b": 4}'], "", channels)[0]
    bare = [
        Message(f"s/{name}", value, t)
        for name, value, t in (("b", b"3", 0.1), ("a", b"1", 0.1), ("a", b"2", 0.2), ("b", b"4", 0.2))
    ]
    expected = units(stream("", channels), whole)[0]
    assert (
        units(stream(settings, channels), partial)[0]
        == units(stream(settings, channels), read(bare, settings, channels)[0])[0]
        == expected
    )


def test_a_pack_that_leads_with_its_newest_reading_loses_nothing():
    def pack(now):
        currents = [{"n": "y", "t": -age, "v": now - age} for age in (5, 4, 3, 2, 1, 0)]
        return json.dumps([{"bn": "meter:", "bt": now, "n": "voltage", "v": 230}, *currents])

    found, state = units(stream(), read([pack(T + 6 * index) for index in range(10)])[0])
    assert found == [(t, [[t, 0, t]]) for t in range(T - 5, T + 55)] and state.counts["late"] == 0


@given(st.permutations(range(12)), st.sampled_from(["samples", "increments"]), st.booleans())
def test_order_within_a_message_changes_nothing(order, kind, as_lists):
    records = [{"t": index // 2 / 2, "dt": 0.5, "ab"[index % 2]: index + 1.0} for index in order]
    payload = {key: [record.get(key) for record in records] for key in ("t", "dt", "a", "b")} if as_lists else records
    rows, span = read(json.dumps(payload), "", ("a", "b"), kind)[0], 0.5 * (kind == "increments")
    assert units(stream("", ("a", "b"), kind), rows)[0] == [
        (t, [[t, span, 4 * t + 1, 4 * t + 2], [t + 0.5, span, 4 * t + 3, 4 * t + 4]]) for t in range(3)
    ]


def test_messages_without_a_time_count_once_but_equal_readings_all_count():
    messages = [
        Message("in", b"5", 1.0, 1, retained=True),
        Message("in", b"5", 2.0, 2),
        Message("in", b"5", 3.0, 2, redelivered=True),
        Message("in", b"5", 4.0, 3, redelivered=True),
        Message("in", b"5", 5.0, 4, retained=True),
    ]
    assert read(messages)[0][:, 0].tolist() == [1, 2, 4]


def test_a_stray_number_is_not_mixed_into_a_feed_that_has_times():
    rows, complaints = read(['{"t": 999, "y": 1}', "42", '{"t": 999.5, "y": 2}'])
    assert rows[:, 2].tolist() == [1, 2] and "no time" in complaints[0]


KEYS = st.sampled_from(
    ["t", "y", "dt", "n", "v", "bn", "bt", "bv", "fields", "name", "tags", "metrics", "timestamp", "time_unit"]
)
VALUES_OF_ANY_SHAPE = st.recursive(
    st.one_of(
        st.none(),
        st.booleans(),
        st.floats(),
        st.integers(-(2**63), 2**64 - 1),
        st.sampled_from(["y", "1", "1e999", "2025-01-01", ""]),
    ),
    lambda inner: st.one_of(st.lists(inner, max_size=3), st.dictionaries(KEYS, inner, max_size=4)),
    max_leaves=10,
)


@examples(300)
@given(
    st.one_of(
        st.binary(max_size=24),
        st.text('ay=,\\" 1.it\n-e', max_size=24),
        VALUES_OF_ANY_SHAPE.map(json.dumps),
        VALUES_OF_ANY_SHAPE.map(msgpack.packb),
        st.fixed_dictionaries(
            {"y": st.one_of(VALUES_OF_ANY_SHAPE, st.binary(max_size=16))},
            optional={"t": st.one_of(VALUES_OF_ANY_SHAPE, st.binary(max_size=16)), "dt": VALUES_OF_ANY_SHAPE},
        ).map(msgpack.packb),
    ),
    st.sampled_from([("", "samples"), ('period = 0.1\npacked = "float32"', "increments")]),
)
def test_no_payload_crashes_or_lets_a_bad_number_through(payload, setting):
    rows, _ = read(payload, setting[0], kind=setting[1])
    assert np.isfinite(rows[:, :2]).all() and not np.isinf(rows).any()
    assert (rows[:, 1] > 0).all() or setting[1] == "samples" or np.isnan(rows[:, 2]).all()


OVERSIZED = """
import gzip, resource, sys
from zakai_stream import InputError, ZakaiError, load_config, parse_config
from zakai_stream.ingest.payloads.formats import parse_payload
from zakai_stream.ingest.payloads.reader import PayloadReader
from zakai_stream.ingest.files.recordings import Recording

text, folder = open(sys.argv[1]).read(), sys.argv[2]
stream = parse_config(text).stream()
with gzip.open(folder + "/bomb.gz", "wb", 1) as file:
    for _ in range(600):
        file.write(b"1" * 2**20)
pages = int(open("/proc/self/statm").read().split()[0])
resource.setrlimit(resource.RLIMIT_AS, (pages * resource.getpagesize() + 400 * 2**20,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (40, 40))
payloads = [
    b"1" * 2**23, b"[" * 10**6, b'{"a":' * 10**5, b"\\x91" * 10**6,
    b"\\xdd\\xff\\xff\\xff\\xff", b"\\xdd\\x00\\x03\\x00\\x00" * 10**5,
    b'{"t":0,"dt":1,"y":[' + b"1," * 10**6 + b"1]}", b"[" + b"{}," * 10**6 + b"{}]",
    b'{"t":' + b"9" * 10**6 + b',"y":1}',
    b"a" + b",b=c" * 10**6, b'"' + b"\\\\" * 10**6, b"a " + b" " * 10**6 + b"=",
    b'{"t":"' + b"1:" * 10**6 + b'","y":1}',
]
attempts = [lambda raw=raw: PayloadReader(stream).read(parse_payload(raw), 0.0) for raw in payloads]
attempts += [lambda: list(Recording(folder + "/bomb.gz", stream)), lambda: load_config("/dev/zero")]
attempts += [lambda: parse_config(text.replace("-theta * x", "x*" * 10**6 + "x"))]
attempts += [lambda: parse_config("a = " + "[" * 10**5)]
for index, attempt in enumerate(attempts):
    try:
        attempt()
        sys.exit(f"attempt {index} was accepted")
    except ZakaiError as error:
        assert len(str(error)) < 400, index
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_oversized_input_is_refused_under_caps_on_memory_and_time(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", OVERSIZED, CONFIGS / "example.toml", tmp_path], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
