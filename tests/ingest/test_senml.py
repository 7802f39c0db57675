"""Packs of the shapes that RFC 8428 shows in its section 5.1."""

import json

import numpy as np
import pytest

from .helpers import read

T = 1745838000
PROBE = "urn:dev:ow:77"
ROVING = [
    {"bn": PROBE, "bt": T, "bu": "%RH", "v": 40},
    {"u": "lon", "v": 8.5},
    {"u": "lat", "v": 47.25},
    {"t": 60, "v": 41},
    {"u": "lon", "t": 60, "v": 8.75},
]
TWO_DEVICES = [{"bn": "a/", "bt": T, "n": "y", "v": 1}, {"bn": "b/", "n": "y", "v": 2}]


def readings(pack, settings="", channels=("y",)):
    rows, complaints = read(json.dumps(pack), settings, channels)
    assert not complaints
    return [(row[0] - T, channel, row[2 + channel]) for row in rows for channel in np.flatnonzero(row[2:] == row[2:])]


def test_where_picks_by_unit_whether_it_is_the_base_or_the_records_own():
    assert readings(ROVING, f'fields.y = "{PROBE}"\nwhere.u = "%RH"') == [(0, 0, 40), (60, 0, 41)]
    assert readings(ROVING, f'fields.y = "{PROBE}"\nwhere.u = "lon"') == [(0, 0, 8.5), (60, 0, 8.75)]


def test_each_unit_of_one_name_can_be_a_channel():
    found = readings(ROVING, f'fields = {{ a = "{PROBE} [%RH]", b = "{PROBE} [lat]" }}', ("a", "b"))
    assert sorted(found) == [(0, 0, 40), (0, 1, 47.25), (60, 0, 41)]


@pytest.mark.parametrize(
    ("pack", "settings", "cause"),
    [
        (ROVING, f'fields.y = "{PROBE}"', "where.u = '%RH'"),
        (TWO_DEVICES, "", "'a/y' and 'b/y'"),
        ([{"n": "y", "v": 1, "gain_": 2}], "", "must be understood"),
    ],
)
def test_what_would_be_misread_is_refused(pack, settings, cause):
    rows, complaints = read(json.dumps(pack), settings)
    assert not len(rows) and cause in complaints[0]


@pytest.mark.parametrize(
    ("pack", "settings", "expected"),
    [
        (TWO_DEVICES, 'fields.y = "b/y"', [(0, 0, 2)]),
        (TWO_DEVICES, 'where.bn = "a/"', [(0, 0, 1)]),
        ([{"bt": T, "bu": "W"}, {"n": "y", "t": 2, "v": 3}], "", [(2, 0, 3)]),
        ([{"bn": "y", "bt": T, "bv": 10}, {"t": 1, "v": 3}, {"t": 2}], "", [(1, 0, 13), (2, 0, 10)]),
        ([{"bt": T, "bs": 900, "n": "y", "s": 1}, {"n": "y", "t": 1, "s": 2}], "", [(0, 0, 901), (1, 0, 902)]),
        ([{"bt": T, "bs": 900, "n": "meter", "v": 5, "s": 1}], 'fields.y = "meter.sum"', [(0, 0, 901)]),
        ([{"bt": T, "n": "u", "u": "V", "v": 230}, {"n": "i", "u": "A", "v": 2}], 'fields.y = "u"', [(0, 0, 230)]),
    ],
)
def test_base_fields_and_names(pack, settings, expected):
    assert readings(pack, settings) == expected
