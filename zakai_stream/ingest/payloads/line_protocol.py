"""InfluxDB line protocol: `measurement,tag=a field=1.5,count=3i 1700000000000000000`."""

import re
from typing import Any

from ...errors import InputError, quote

_NAME = r"(?:[^\\,= ]|\\.)++"
_VALUE = r'"(?:[^"\\]|\\.)*+"|[^, "]++'
_LINE = re.compile(
    rf"((?:[^\\, ]|\\.)++)((?:,{_NAME}={_NAME})*+) ++({_NAME}=(?:{_VALUE})(?:,{_NAME}=(?:{_VALUE}))*+)"
    r"(?: ++(-?\d{1,19}))?"
)
_TAG = re.compile(rf"({_NAME})=({_NAME})")
_FIELD = re.compile(rf"({_NAME})=({_VALUE})")
_FLAGS = {"t": 1, "true": 1, "f": 0, "false": 0}


def _unescape(text: str) -> str:
    return re.sub(r'\\([,= "\\])', r"\1", text) if "\\" in text else text


def _value(text: str) -> Any:
    if text.startswith('"'):
        return _unescape(text[1:-1])
    return text[:-1] if re.fullmatch(r"-?\d+[iu]", text) else _FLAGS.get(text.lower(), text)


def is_line(text: str) -> bool:
    return _LINE.fullmatch(text.strip()) is not None


def parse_lines(text: str) -> list[dict[str, Any]]:
    """Each line as Telegraf would write it in JSON."""
    metrics = []
    for line in map(str.strip, text.split("\n")):
        if not line or line.startswith("#"):
            continue
        if not (found := _LINE.fullmatch(line)):
            raise InputError(f"{quote(line)} is not JSON, msgpack, a number or InfluxDB line protocol")
        metric = {
            "name": _unescape(found[1]),
            "tags": {_unescape(key): _unescape(value) for key, value in _TAG.findall(found[2])},
            "fields": {_unescape(key): _value(value) for key, value in _FIELD.findall(found[3])},
        }
        metrics.append(metric if found[4] is None else {**metric, "timestamp": int(found[4])})
    return metrics
