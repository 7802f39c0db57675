"""Bring an older snapshot up to the present format. These see plain maps, inner ones first, and no class."""

import ast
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


def _value_of(node: ast.expr) -> Any:
    """Of a piece of a repr. A record becomes the map of its fields, and a call the list that stands for it."""
    match node:
        case ast.Call(func=ast.Name("Call"), keywords=[operation, arguments]):
            return [_value_of(operation.value), *_value_of(arguments.value)]
        case ast.Call(func=ast.Name("Jumps"), keywords=keywords):
            return [_value_of(keyword.value) for keyword in keywords]
        case ast.Call(keywords=keywords):
            return {keyword.arg: _value_of(keyword.value) for keyword in keywords}
        case ast.List(items) | ast.Tuple(items):
            return list(map(_value_of, items))
        case ast.Dict(keys, values):
            return {_value_of(key): _value_of(value) for key, value in zip(keys, values, strict=True) if key}
        case ast.Name(name):
            return float(name)
        case ast.UnaryOp(ast.USub(), operand):
            return -_value_of(operand)
    return ast.literal_eval(node)


def _identity_from_5(text: str) -> Plain:
    """It was the repr of a tuple, and then that of a list of all that releases after the first had added."""
    whole = ast.parse(text if text.endswith(")") else text[:-1] + ",]", mode="eval").body
    first, further = (whole.value, _value_of(whole.slice)) if isinstance(whole, ast.Subscript) else (whole, [])
    parameters, state, observe = _value_of(first)
    found = {"parameters": dict(parameters), "state": state, "observe": observe, "inputs": [], "regimes": []}
    for name, *rest in further:
        if len(rest) == 1:
            found["inputs" if "between" in rest[0] else "regimes"].append([name, rest[0]])
        else:  # Components' keys came before channels', and only `wrap` could be either's.
            key, component = "law" if rest[0] == "law_name" else rest[0], dict(state).get(name, {})
            own = key not in ("law", "shape") and bool(component) and key not in component
            (component if own else dict(observe)[name])[key] = rest[1]
    return found


def _from_5(content: Plain) -> Plain:
    for model in content["models"].values():
        model["identity"] = _identity_from_5(model["identity"])
        model["engine"], model["state"] = _filter_from_5(model["state"], model.pop("groups"))
    for past in content["stream"].get("smoothing", {}).values():
        if past["moments"]:
            mean, covariance = map(_last_row, past["moments"][:2])
            past["law"] = {TAG: "gaussian", "mean": mean, "covariance": covariance}
    return content


# By the format that each starts from. Formats 3 and 4 only add fields, whose defaults are right for older states.
MIGRATIONS: dict[int, Callable[[Plain], Plain]] = {1: _from_1, 2: dict, 3: dict, 4: _from_4, 5: _from_5}
