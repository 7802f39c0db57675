import gzip
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.marks import examples
from zakai_stream import InputError
from zakai_stream.ingest.files.recordings import Recording

from .helpers import stream

CLEAN = [[0, 0, 1.5], [0.5, 0, np.nan], [1, 0, -1002.25]]
PLAIN = "t,y\n0,1.5\n0.5,\n1,-1002.25\n"
FORMS = {
    "plain": PLAIN,
    "no final newline": PLAIN.strip(),
    "windows": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": PLAIN.replace("\n", "\r"),
    "utf-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "unmarked utf-16": PLAIN.encode("utf-16-be"),
    "gzip": gzip.compress(PLAIN.encode("utf-16"), mtime=0),
    "semicolons": "t;y\n0;1,5\n0,5;\n1;-1.002,25\n",
    "declared": "sep=;\nt;y\n0;1.5\n0.5;NaN\n1;-1002.25\n",
    "quoted": '"t","y"\n"0","1,5"\n"0,5",""\n"1","-1 002,25"\n',
    "needless quotes": '"t","y"\n"0","1.5"\n0.5,""\n"1","-1002.25"\n',
    "thousands": 't,y\n0,1.5\n0.5,#N/A\n1,"-1,002.25"\n',
    "spaces": "  t      y\n  0    1.5\n0.5    nan\n  1 -1002.25\n",
    "titles": "Logger 7, y axis\nExported 2025-04-28\n\n# comment\nt,y\ns,V\n"
    "0,1.5\n\n,\n0.5,null\n# again\n1,-1002.25\nEnd of data\n",
    "commented header": "# t y\n0 1.5\n0.5 nan\n1 -1002.25\n",
    "no header": PLAIN[4:],
    "case and spaces": " Y , Time \n1.5,0\n,0.5\n-1002.25,1\n",
    "units": "Time (ms),y [V]\n0,1.5\n500,\n1000,-1002.25\n",
    "code page": 'Zeit°,t,y\n"é,\nè",0,1.5\nü,0.5,\nß,1,-1002.25\n'.encode("cp1252"),
    "spreadsheet errors": "z,t,y\n#DIV/0!,0,1.5\n1,0.5,#REF!\n1,1,-1002.25\n",
    "a mark for each column": "t;y\n0;1,5\n0.5;\n1;-1002,25\n",
    "trailing delimiter": "t,y,\n0,1.5,\n0.5,,\n1,-1002.25,\n",
    "joined": "t,y\n0,1.5\n\ufefft,y\n0.5\n1,-1002.25\n",
    "index column": ",t,y\n0,0,1.5\n1,0.5,\n2,1,-1002.25\n",
    "date and time": "Date,Time,y\n1970-01-01,00:00:00,1.5\n1970-01-01,00:00:00.5,\n1970-01-01,00:00:01,-1002.25\n",
    "dates and spaces": "t y\n1970-01-01 00:00:00 1.5\n1970-01-01 00:00:00.5 nan\n1970-01-01 00:00:01 -1002.25\n",
    "json lines": '{"t": 0, "y": 1.5}\n\n{"t": 0.5}\n{"t": [1], "y": [-1002.25]}\n',
    "json document": '[\n {"T": 0, "Y": 1.5},\n {"T": 0.5, "Y": null},\n {"T": 1, "Y": -1002.25}\n]\n',
    "line protocol": "m y=1.5 0\nm z=1 500\nm y=-1002.25 1000\n",
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("recordings") / "data"

    def reading(content, settings="", channels=("y",), **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return np.concatenate(list(Recording(str(path), stream(settings, channels), **options)))

    return reading


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_rows(read, form):
    np.testing.assert_array_equal(read(FORMS[form], 'time_unit = "ms"' * (form == "line protocol")), CLEAN)


@pytest.mark.parametrize(
    "content",
    [
        "y\n1.5\n\n-1002.25\n",
        "1,5\nnan\n-1002,25\n",
        '{"y": 1.5}\n{"y": [null, -1002.25]}\n',
        "y,z\n1.5,1\n,\n-1002.25,2\n",
    ],
)
def test_no_time_at_all_with_a_period(read, content):
    rows = read(content, "period = 0.5\n" + 'delimiter = ";"' * content.startswith("1,5"))
    assert rows[~np.isnan(rows[:, 2])].tolist() == [CLEAN[0], CLEAN[2]]


def test_the_fast_path_and_the_slow_agree_to_the_bit(read):
    values = np.random.default_rng(0).standard_normal(5000)
    rows = [f"{1745838000123456789 + 10**7 * index},{value!r}" for index, value in enumerate(values.tolist())]
    seconds = [f"{row[:10]}.{row[10:]}" for row in rows]
    quick = read("t,y\n" + "\n".join(seconds))
    assert quick[:, 2].tolist() == values.tolist()
    dates = np.datetime_as_string(np.array([int(row[:19]) for row in rows], "datetime64[ns]"))
    dated = [f"{date}Z{row[19:]}" for date, row in zip(dates, rows, strict=True)]
    for spelled in (seconds, [f'"{row[:30]}"{row[30:]}' for row in dated]):
        np.testing.assert_array_equal(
            read("\n".join('{"t": ' + row.replace(",", ', "y": ') + "}" for row in spelled)), quick
        )
    for other in (
        "\n".join(dated),
        "\n\n".join(dated),
        "\n".join(rows),
        "\n\n".join(seconds),
        "\n".join(seconds).replace(",", ";").replace(".", ","),
    ):
        np.testing.assert_array_equal(read(("t;y\n" if ";" in other else "t,y\n") + other), quick)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("t,y\n", "no observations"),
        (b"PK\x03\x04....", "save it as CSV"),
        ("t,yy,z\n0,1,2\n", "no column 'y'.*did you mean 'yy'.*'t', 'yy', 'z'"),
        ("when,y\n0,1\n", "`time` sets it"),
        ("t,y,y\n0,1,2\n", "2 columns"),
        ("0,1,2\n1,2,3\n", "columns = "),
        ("t\ty\n0\t1,234\n", "line 2.*set decimal"),
        ("t,y\n01/02/2024 10:00,1\n", "day_first"),
        ("t,y\n0,1\n1,oops\n2,1\n", "line 3: column 'y': 'oops'"),
        ("t,y\n0,1\n1,2,5\n2,1\n", "line 3.*3 cells"),
        ("t,y,z\nsoon,1,a\n" + "1,1,a\n" * 9, "line 2"),
        ("t,y\n0,1\n1,inf\n", "line 3"),
        ("t,y\n0,1\nbroken\n2,1\n", "line 3"),
        ('{"t": 0, "z": 1}\n', "no field 'y'"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-12], "cannot read"),
    ],
)
def test_refusals_name_the_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_settings_settle_what_is_ambiguous(read):
    assert read("t\ty\n0\t1,234\n", 'decimal = ","')[0, 2] == 1.234
    assert read("t\ty\n0\t1,234\n", 'decimal = "."')[0, 2] == 1234
    assert read("9,1,2\n", 'columns = ["a", "y", "t"]').tolist() == [[2, 0, 1]]
    assert read("t,żar\n0,1\n".encode("cp1250"), 'encoding = "cp1250"\nfields.y = "żar"')[0, 2] == 1
    assert read("t,y\n12/04/2025 00:00,1\n13/04/2025 00:00,1\n")[:, 0].tolist() == [1744416000, 1744502400]
    assert read("t,y\n0,1\n1,oops\n2,3\n", skip_bad=True)[:, 2].tolist() == [1, 3]


def test_an_absent_channel_is_missing_and_reported(read, caplog):
    np.testing.assert_array_equal(read("t,y\n0,1\n", channels=("y", "z")), [[0, 0, 1, np.nan]])
    assert "no column 'z'" in caplog.text


def test_memory_does_not_grow_with_the_file(tmp_path):
    peaks = []
    for count in (40_000, 400_000):
        (tmp_path / "big").write_text("t,y\n" + "".join(f"{index},0.123456789\n" for index in range(count)))
        chosen = stream()
        tracemalloc.start()
        assert sum(map(len, Recording(str(tmp_path / "big"), chosen))) == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


@examples(250)
@given(
    st.sampled_from([b"", b"t,y\n", b"t;y\n", b"t y\n", b'{"t":1,"y":1}\n', b"\xff\xfe", b"\x1f\x8b"]),
    st.one_of(
        st.lists(
            st.sampled_from([*',;\t "\n\n\r#{}[]:\0', "1", "2.5", "-", "e999", "nan", "inf", "y", "t", "2025-01-01"]),
            max_size=25,
        ).map(lambda parts: "".join(parts).encode()),
        st.binary(max_size=30),
    ),
    st.sampled_from(["", "period = 1"]),
)
def test_no_file_crashes_or_lets_a_bad_number_through(read, head, body, setting):
    try:
        rows = read(head + body, setting)
    except InputError:
        return
    assert np.isfinite(rows[:, :2]).all() and not np.isinf(rows).any()
