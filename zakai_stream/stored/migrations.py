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


def _taken(record: Plain, *names: str) -> Plain:
    return {name: record.pop(name) for name in names if name in record}


def _filter_from_5(old: Plain, groups: Plain) -> tuple[str, Plain]:
    """What is common to all engines was in each one's own record. Return the engine's name too."""
    if old[TAG] == "posterior":
        return "", old
    new = {TAG: "filter", **_taken(old, "usual_variance", "total_log_likelihood", "windows", "wild_runs")}
    if old[TAG] == "exact":
        windows = [_renamed(window, "window") for window in new["windows"]]
        return "exact", new | _taken(old, "window", "length") | {
            "windows": windows,
            "engine": _renamed(old, "recursive"),
        }
    windows = [
        {TAG: "window", **_taken(window, "start", "age"), "corrections": _renamed(window, "corrections")}
        for window in new["windows"]
    ]
    engine, sizes = {TAG: "particles", "state": old, "groups": groups}, _taken(dict(old["tuning"]), "window", "length")
    return "particles", new | sizes | {"windows": windows, "engine": engine}


def _last_row(array: Plain) -> Plain:
    return array | {"shape": array["shape"][1:], "data": array["data"][-len(array["data"]) // array["shape"][0] :]}


def _from_5(content: Plain) -> Plain:
    for model in content["models"].values():
        model["engine"], model["state"] = _filter_from_5(model["state"], model.pop("groups"))
    for past in content["stream"].get("smoothing", {}).values():
        if past["moments"]:
            mean, covariance = map(_last_row, past["moments"][:2])
            past["law"] = {TAG: "gaussian", "mean": mean, "covariance": covariance}
    return content


# By the format that each starts from. Formats 3 and 4 only add fields, whose defaults are right for older states.
MIGRATIONS: dict[int, Callable[[Plain], Plain]] = {1: _from_1, 2: dict, 3: dict, 4: _from_4, 5: _from_5}
