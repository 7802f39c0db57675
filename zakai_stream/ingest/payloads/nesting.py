"""Lists of records inside a payload."""

from collections.abc import Iterator, Sequence
from typing import Any

from ...errors import InputError, as_toml
from ..fields import ABSENT, AROUND, OWN_TIME, VALUE_NAMES, Record, is_naming, look_up
from .formats import MAX_BATCH, records_of

_DEEPEST = 8


def _holds_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def lists_in(value: Any, prefix: str = "", depth: int = 0) -> Iterator[tuple[str, list[Any]]]:
    """Each list of records in a record, with the path that `records` would give it."""
    for key, inner in value.items() if isinstance(value, dict) and depth < _DEEPEST else ():
        if isinstance(key, str):
            if _holds_records(inner):
                yield prefix + key, inner
            yield from lists_in(inner[0] if _holds_records(inner) else inner, f"{prefix}{key}.", depth + 1)


def reading_each(path: str) -> str:
    return f"to read each record of the list, set records = {as_toml(path)}, and name the fields within a record"


def _next_list(record: Record, path: str) -> tuple[Any, str]:
    """The first list of records along the path, and the rest of the path."""
    if (found := look_up(record, path)) is not ABSENT:
        return found, ""
    parts = path.split(".")
    for cut in range(1, len(parts)):
        if _holds_records(found := look_up(record, ".".join(parts[:cut]))):
            return found, ".".join(parts[cut:])
    return None, ""


def records_at(outer: Sequence[Record], path: str, names: Sequence[str]) -> list[Record]:
    """Those at `path` in each of the `outer` ones. A record that lacks one of the `names` gets it from around it."""
    records: list[Record] = []
    for around in outer:
        found, rest = _next_list(around, path)
        if not found or not isinstance(found, list | dict):
            continue
        offered = [(name, value) for name in names if (value := look_up(around, name)) is not ABSENT]
        own_time = {OWN_TIME: around[OWN_TIME]} if OWN_TIME in around else {}
        inner = [
            {name: value for name, value in offered if look_up(record, name) is ABSENT}
            | own_time
            | record
            | {AROUND: around}
            for record in records_of(found)
        ]
        records += records_at(inner, rest, names) if rest else inner
        if len(records) > MAX_BATCH:
            raise InputError(f"a batch may hold at most {MAX_BATCH} records")
    return records


def tagged_value(record: Record, tag: str, field: str | None) -> Any:
    """The reading in a record such as {"id": TAG, "v": 61.4}. `field` names it, if its name is not a usual one."""
    if any(isinstance(value, str) and value == tag and is_naming(str(key)) for key, value in record.items()):
        for name in [field] if field else VALUE_NAMES:
            if (value := look_up(record, name, loosely=True)) is not ABSENT:
                return value
    return ABSENT
