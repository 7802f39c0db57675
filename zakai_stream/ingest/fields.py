"""Find a named field in a record, or a named column in a header."""

import functools
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from numbers import Integral
from typing import Any

from ..errors import InputError, quote

Record = dict[Any, Any]
# Keys that no field has: SenML's names and unit; a lone value; the format's own time; SenML's time from now;
# and the payload around a nested record. The journal stores their numbers.
AROUND, LABELS, BARE, OWN_TIME, AGE = range(-5, 0)
ABSENT: Any = object()
ANY = "*"  # As a value of `where`.
USUAL_TIME_NAMES = ("t", "time", "timestamp", "datetime", "date time", "date_time", "ts", "date")
VALUE_NAMES = ("_value", "value", "val", "reading", "state", "v", "wert", "result", "mean")
_NAMING = re.compile(
    r"(.*[_ .])?(tag|sensor|entity|device|field|measurement|metric|channel|point|topic|host|site|station|location|node|"
    r"variable|parameter|signal|series)([_ ]?(name|id|no|path))?|name|id|item|room|"
    r"(.*[_ .])?(dev_?eui|mac([_ ]?address)?|(probe|meter|machine|asset)[_ ]?(name|id|no))"
)
_UNIT = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]$")


def fold(name: str) -> str:
    """A name without its case, stray spaces or quotes."""
    return " ".join(unicodedata.normalize("NFKC", name).replace("\u200b", "").casefold().strip("\ufeff \t\"'").split())


@functools.lru_cache(maxsize=2048)
def _spellings(cell: str) -> tuple[str, str, str]:
    """A wide header is searched once for each of its channels."""
    return cell, fold(cell), _UNIT.sub("", fold(cell))


def find_column(name: str, header: Sequence[str]) -> list[int]:
    """The columns that fit best: by the letter; else but for case and spaces; else but for a unit in brackets."""
    cells = [_spellings(cell[:500].strip()) for cell in header]
    for way, wanted in enumerate((name, fold(name), fold(name))):
        if found := [index for index, spellings in enumerate(cells) if spellings[way] == wanted]:
            return found
    return []


def only_column(name: str, header: Sequence[str]) -> int | None:
    found = find_column(name, header)
    if len(found) > 1:
        raise InputError(f"{len(found)} columns answer to {quote(name)}; rename one, or name them all with `columns`")
    return found[0] if found else None


def bare_name(heading: str) -> str:
    """Folded, and without a unit in brackets."""
    return _UNIT.sub("", fold(heading[:500]))


def is_naming(heading: str) -> bool:
    """Whether a column or a field is headed as the names of sensors are."""
    return _NAMING.fullmatch(bare_name(heading)) is not None


def label_of(value: Any) -> str | None:
    """A field's value as a table would spell it. None if it is empty, or no single value."""
    if isinstance(value, str):
        return value or None
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return None if math.isnan(value) else str(int(value) if value.is_integer() else value)
    if isinstance(value, Integral):
        return str(value)
    return None


def time_unit_in(heading: str) -> str | None:
    """The unit that a heading such as `Time (ms)` or `t_us` names."""
    found = re.search(r"[(\[_ ](ms|us|\u03bcs|ns)[)\]]?$", fold(heading))
    return found[1].replace("\u03bc", "u") if found else None


def look_up(value: Any, path: str, *, loosely: bool = False) -> Any:
    """Follow a dotted path through maps and lists. Keys may hold dots themselves."""
    if isinstance(value, dict):
        if path in value:
            return value[path]
        if loosely:
            names = [key for key in value if isinstance(key, str)]
            if len(found := find_column(path, names)) == 1:
                return value[names[found[0]]]
        dot = path.find(".")
        while dot >= 0:
            if path[:dot] in value:
                inner = look_up(value[path[:dot]], path[dot + 1 :], loosely=loosely)
                if inner is not ABSENT:
                    return inner
            dot = path.find(".", dot + 1)
    elif isinstance(value, list):
        head, dotted, rest = path.partition(".")
        if head.isdecimal() and len(head) < 10 and int(head) < len(value):
            return look_up(value[int(head)], rest, loosely=loosely) if dotted else value[int(head)]
    return ABSENT


def paths_in(value: Any, prefix: str = "", depth: int = 0) -> Iterator[str]:
    """The dotted paths that a record offers."""
    if isinstance(value, dict) and depth < 8:
        for key, inner in value.items():
            if isinstance(key, str):
                yield from paths_in(inner, f"{prefix}{key[:200]}.", depth + 1)
    elif isinstance(value, list) and value and isinstance(value[0], dict) and depth < 8:
        yield from paths_in(value[0], f"{prefix}0.", depth + 1)
    else:
        yield prefix[:-1]
