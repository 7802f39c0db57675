"""Bring an older snapshot up to the present format. These see plain maps, inner ones first, and no class."""

import struct
from collections.abc import Callable
from typing import Any

from .format import TAG

Plain = dict[Any, Any]


def _renamed(record: Plain, kind: str, **names: str) -> Plain:
    return {names.get(key, key): value for key, value in record.items()} | {TAG: kind}


def _split_tuning(old: Plain) -> Plain:
    grid = {name: old[name] for name in ("natural", "max_level", "carrier_depth", "steps", "pending", "wait")}
    return {
        **{name: old[name] for name in (TAG, "settings", "window", "length", "evidence")},
        "grid": {TAG: "grid", "rule": old["pace"], "reviewed": old["reviewed"] or old["natural"], **grid},
        "budget": {
            TAG: "budget",
            "particles": old["wanted_particles"],
            "fewest_particles": old["fewest_particles"],
            "correction_share": old["share"],
        },
        "decay": {TAG: "decay", "exponent": old["decay"], "sums": old["level_squares"]},
    }


def _record_from_1(record: Plain) -> Plain:
    match record[TAG]:
        case "panel":
            return _renamed(record, "stream")
        case "pace":
            return _renamed(record, "rule", boost="halvings")
        case "estimator":
            return _renamed(record, "rolling", usual="usual_variance", donors="ancestors")
        case "evidence":
            errors = list(struct.unpack("<4d", record["errors"]["data"]))
            return _renamed(record, "evidence", strains="coarseness") | {"errors": errors}
        case "tuning":
            return _split_tuning(record)
    return record


def _each_record(value: Any, change: Callable[[Plain], Plain]) -> Any:
    if isinstance(value, list):
        return [_each_record(item, change) for item in value]
    if isinstance(value, dict):
        value = {key: _each_record(item, change) for key, item in value.items()}
        return change(value) if TAG in value else value
    return value


def _from_1(content: Plain) -> Plain:
    content = dict(_each_record(content, _record_from_1))
    content["stream"], content["unstarted"] = content.pop("panel"), content.pop("unprepared")
    return content


def _from_4(content: Plain) -> Plain:
    sequencer, messages = content["sequencer"], content["messages"]
    sequencer["landmarks"] = b"".join(struct.pack("<I", mark) for mark in sequencer["landmarks"])
    messages["receipts"] = b"".join(struct.pack("<HI", *item) for item in messages["receipts"].items())
    return content


# By the format that each starts from. Formats 3, 4 and 6 only add fields, whose defaults are right for older states.
MIGRATIONS: dict[int, Callable[[Plain], Plain]] = {1: _from_1, 2: dict, 3: dict, 4: _from_4, 5: dict}
