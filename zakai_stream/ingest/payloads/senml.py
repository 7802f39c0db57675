"""SenML in JSON or msgpack (RFC 8428): resolve a pack's base fields into records that stand alone."""

from typing import Any

from ...errors import InputError, quote
from ..fields import AGE, LABELS, OWN_TIME, Record
from ..numbers import read_number

_BASE_FIELDS = frozenset(["bn", "bt", "bu", "bv", "bs", "bver"])
_VALUE_FIELDS = frozenset(["v", "vs", "vb", "vd", "s"])
_RELATIVE_BELOW = 2**28  # A smaller time counts from now.
_LONGEST_NAME = 1000


def is_pack(items: list[Record]) -> bool:
    first = items[0]
    named = "bn" in first or isinstance(first.get("n"), str)
    only_bases = bool(first) and first.keys() <= _BASE_FIELDS
    return only_bases or (named and any(item.keys() & (_VALUE_FIELDS | {"bv", "bs"}) for item in items))


def _labels(entry: Record, base: Record) -> dict[str, str]:
    labels = {"bn": base.get("bn", ""), "n": entry.get("n", ""), "u": entry.get("u", base.get("bu", ""))}
    if not all(isinstance(text, str) and len(text) <= _LONGEST_NAME for text in labels.values()):
        raise InputError(f"a SenML name or unit must be text, of up to {_LONGEST_NAME} characters")
    return labels


def _added(entry: Record, field: str, base: Record) -> float | None:
    """A field plus its base. Either may be left out, but not both."""
    if field not in entry and f"b{field}" not in base:
        return None
    return read_number(entry.get(field, 0)) + read_number(base.get(f"b{field}", 0))


def resolve(pack: list[Record]) -> list[Record]:
    """A reading answers to its full name and its short one; to either with ` [unit]`; and its sum to `name.sum`."""
    base: Record = {}
    records = []
    for entry in pack:
        for key in entry:
            if isinstance(key, str) and key.endswith("_"):
                raise InputError(f"the SenML field {quote(key)} must be understood, and is not")
        base |= {key: entry[key] for key in _BASE_FIELDS & entry.keys()}
        if entry.keys() <= _BASE_FIELDS:
            continue
        labels, total = _labels(entry, base), _added(entry, "s", base)
        value: Any = entry.get("vs", entry.get("vb"))
        if "v" in entry or not entry.keys() & _VALUE_FIELDS:
            value = _added(entry, "v", base)
        time = _added(entry, "t", base) or 0.0
        record: Record = {LABELS: labels, AGE if time < _RELATIVE_BELOW else OWN_TIME: time}
        for name in filter(None, (labels["bn"] + labels["n"], labels["n"])):
            record[name] = total if value is None else value
            if labels["u"]:
                record[f"{name} [{labels['u']}]"] = record[name]
            if total is not None:
                record[f"{name}.sum"] = total
        records.append(record)
    return records


def check_same_sensor(path: str, first: dict[str, str], other: dict[str, str]) -> None:
    """Two of a pack's readings answer to `path`. They must not be averaged unless they measure the same thing."""
    if first["u"] != other["u"]:
        raise InputError(
            f"{quote(path)} comes in the units {quote(first['u'])} and {quote(other['u'])}; "
            f"pick one, as in where.u = {quote(first['u'])}"
        )
    names = {labels["bn"] + labels["n"] for labels in (first, other)}
    if len(names) > 1:
        raise InputError(f"{quote(path)} fits {' and '.join(map(quote, sorted(names)))}; give one of them in `fields`")
