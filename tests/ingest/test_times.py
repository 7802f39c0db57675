import math
import os
import tomllib
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.conftest import ROOT
from tests.faults import plant
from tests.marks import examples
from tests.processes import cli, in_process, lines
from zakai_stream import InputError
from zakai_stream.config import Reading
from zakai_stream.ingest.times.parsing import TimeReader

INSTANT = 1745838005  # 2025-04-28 11:00:05 UTC


def read(value, **settings):
    return TimeReader(Reading(**settings)).read(value)


@pytest.mark.parametrize(
    "value",
    [
        INSTANT,
        float(INSTANT),
        INSTANT * 10**3,
        INSTANT * 10**6,
        INSTANT * 10**9,
        str(INSTANT * 10**9),
        "1.745838005E+09",
        "2025-04-28T11:00:05Z",
        "2025-04-28T11:00:05",
        " 2025-04-28 11:00:05 ",
        "2025-04-28T13:00:05+02:00",
        "2025-04-28 06:30:05 -0430",
        "2025-04-28T13:00:05+02",
        "2025-04-28 11:00:05 UTC",
        "2025/04/28 11:00:05",
        "20250428T110005Z",
        20250428110005,
        "28-Apr-2025 11:00:05",
        "28 April 2025 11:00:05",
        "Apr 28, 2025 11:00:05 AM",
        "Mon, 28 Apr 2025 11:00:05 GMT",
        "Mon Apr 28 11:00:05 2025",
        "28.04.2025 11:00:05",
        "28/04/2025 11:00:05",
        "4/28/2025 11:00:05 AM",
        "4/28/25 1:00:05 PM +02:00",
        "28-Apr-25 11:00:05",
        "2025-04-28 13:00:05 CEST",
        "Mon Apr 28 2025 13:00:05 GMT+0200 (Central European Summer Time)",
        "2025-04-28T13:00:05+02:00[Europe/Madrid]",
        "2025-04-28 13:00:05 +0200 CEST",
        datetime(2025, 4, 28, 11, 0, 5, tzinfo=UTC),
    ],
)
def test_spellings_of_one_instant(value):
    assert read(value) == INSTANT


def test_a_fraction_is_the_same_float_however_it_is_written():
    spellings = [
        "2025-04-28T11:00:05.123456789Z",
        "2025-04-28 11:00:05,123456789",
        1745838005123456789,
        "1745838005.123456789",
    ]
    assert {read(value) for value in spellings} == {1745838005.123456789}


def test_settings_overrule():
    assert read(1500, time_unit="ms") == 1.5
    assert read(45775.5, time_unit="excel") == INSTANT - 5 + 3600
    assert read("118|2025 11h00m05", time_format="%j|%Y %Hh%Mm%S") == INSTANT
    assert (
        read("2025-04-28 13:00:05", timezone="Europe/Madrid")
        == read("2025-04-28 11:00:05Z", timezone="Asia/Tokyo")
        == INSTANT
    )


def test_it_asks_about_day_and_month():
    with pytest.raises(InputError, match="day_first"):
        read("01/02/2024 10:00")
    assert read("01/02/2024", day_first=True) == read("02/01/2024", day_first=False) == read("2024-02-01")
    with pytest.raises(InputError):
        read("13/01/2024", day_first=False)


@pytest.mark.parametrize("start", ["2025-03-29 22:00", "2025-10-25 22:00"])
@pytest.mark.parametrize("minutes", [0.5, 7, 30, 60])
def test_local_times_survive_the_clocks_changing(start, minutes):
    moments = [
        datetime.fromisoformat(start + "Z") + timedelta(minutes=minutes * step) for step in range(int(360 / minutes))
    ]
    reader, zone = TimeReader(Reading(timezone="Europe/Madrid")), ZoneInfo("Europe/Madrid")
    assert [reader.read(f"{moment.astimezone(zone):%F %T}") for moment in moments] == [
        moment.timestamp() for moment in moments
    ]


def test_times_of_day_run_through_midnight():
    reader = TimeReader(Reading())
    assert [reader.read(text) for text in ("23:59:59.5", "00:00:00.5")] == [86399.5, 86400.5]


@pytest.mark.parametrize(
    "value", ["", None, True, "2025-13-45", "2025-04-28 25:00", "2025-04-28 11:00 XYZ", math.inf, 10**40, [1], "noon"]
)
def test_nonsense_is_refused(value):
    with pytest.raises(InputError):
        read(value)


@examples(300)
@given(
    st.one_of(
        st.lists(
            st.sampled_from([*"-/.:, TZ+", "2025", "0001", "9999", "04", "28", "00", "99", "apr", "pm", "²", "٣"]),
            max_size=14,
        ).map("".join),
        st.text(max_size=12),
        st.floats(),
        st.integers(),
        st.binary(max_size=3),
    ),
    st.sampled_from(
        [{}, {"timezone": "Europe/Madrid"}, {"time_unit": "excel"}, {"time_unit": "ns"}, {"time_format": "%Y%z"}]
    ),
)
def test_any_value_gives_a_finite_time_or_is_refused(value, options):
    try:
        assert abs(read(value, **options)) < 1e12
    except InputError as error:
        assert "\n" not in str(error)


def test_a_place_after_a_time_is_its_zone():
    spellings = [
        "2025-04-28T13:00:00[Europe/Madrid]",
        "2025-04-28 13:00 Europe/Madrid",
        "2025-04-28T12:00+01:00[Asia/X]",
    ]
    assert [read(text) for text in spellings] == [read("2025-04-28T11:00:00Z")] * 3


def test_a_named_zone_is_never_taken_for_utc(tmp_path):
    """Not on a system with no zones of its own, and not if it is misspelt."""
    (config := tmp_path / "c.toml").write_text(plant())
    (table := tmp_path / "a.csv").write_text("time (Europe/Madrid),y\n2025-04-28 13:00:00,1\n")
    (estimate,) = lines(cli("replay", config, table, env=os.environ | {"PYTHONTZPATH": ""}).stdout)
    assert estimate["start"] == read("2025-04-28T11:00:00Z")
    assert "tzdata" in tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    table.write_text(table.read_text().replace("Madrid", "Madird"))
    assert "the zone 'Europe/Madird' is unknown" in in_process("replay", config, table, status=2).stderr
