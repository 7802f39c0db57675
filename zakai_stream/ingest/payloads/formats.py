"""Tell a payload's format, and turn it into records: maps from field names to values."""

import json
import re
from typing import Any

import msgpack
import numpy as np

from ...errors import InputError, quote
from ...text import decode
from ..fields import BARE, OWN_TIME, Record
from ..numbers import MISSING, is_number
from . import senml
from .line_protocol import parse_lines

MAX_PAYLOAD = 4 * 2**20
MAX_NESTING = 64
MAX_BATCH = 2**18
LONG_LINE = f"a line is longer than the limit of {MAX_PAYLOAD >> 20} MiB"
NMEA = re.compile(r"(?:^|[\s\\;,])[$!][A-Z][A-Z0-9]{3,5},[^\"]*(?:,|\*[0-9A-Fa-f]{2})")
NO_NMEA = "these are NMEA 0183 sentences, which are not read; have gpsd or Signal K turn them into JSON"

_MSGPACK_STARTS = frozenset([*range(0x80, 0xA0), 0xC0, *range(0xCA, 0xD4), *range(0xDC, 0xE0)])
_MSGPACK_FLOATS = {0xCA: 5, 0xCB: 9}  # Their lengths. Any bytes make a float, so one may happen to spell text.
_WORDS = re.compile(r"[A-Za-z][A-Za-z /_-]{0,40}")  # Such as ON, or one of `missing`.
_JSON = json.JSONDecoder()
_STRING = re.compile(r'"(?:[^"\\]|\\.)*+"?')


def _too_deep(text: str) -> bool:
    if text.count("[") + text.count("{") <= MAX_NESTING:
        return False
    marks = np.frombuffer(_STRING.sub("", text).encode(errors="replace"), dtype=np.uint8) | 0x20
    steps = (marks == ord("{")).astype(np.int8) - (marks == ord("}"))
    return bool(steps.cumsum(dtype=np.int32).max(initial=0) > MAX_NESTING)


def _json(text: str) -> Any:
    if len(text) > MAX_NESTING and _too_deep(text):
        raise InputError(f"the JSON is nested more than {MAX_NESTING} deep")
    try:
        try:
            value, end = _JSON.raw_decode(text)
        except json.JSONDecodeError:  # C's printf writes a missing value as nan, and Tasmota passes that on.
            text = re.sub(r"(?<=[:,\[])\s*+-?nan(?=\s*[,\]}])", "null", text)
            value, end = _JSON.raw_decode(text)
        if end == len(text):
            return value
        return [json.loads(line) for line in text.split("\n") if line.strip()]
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid JSON ({str(error)[:80]}): {quote(text)}") from None


def _msgpack(payload: bytes) -> Any:
    try:
        if len(payload) > 256:  # Skipping allocates nothing, so a header cannot claim memory that no data fills.
            dry_run = msgpack.Unpacker(max_buffer_size=MAX_PAYLOAD)
            dry_run.feed(payload)
            dry_run.skip()
        return msgpack.unpackb(payload, timestamp=3, max_array_len=min(len(payload), MAX_BATCH))
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        reason = "nested too deeply" if isinstance(error, msgpack.StackError) else str(error)[:80] or "malformed"
        raise InputError(f"not valid msgpack ({reason}): {quote(payload)}") from None


def parse_text(text: str) -> Any:
    text = text.strip().rstrip("\0")
    if text[:1] in ("{", "[", '"'):
        return _json(text)
    if NMEA.match(text[:200]):
        raise InputError(NO_NMEA)
    return text if text.lower() in MISSING or is_number(text) or _WORDS.fullmatch(text) else parse_lines(text)


def _is_lines(payload: bytes) -> bool:
    """UTF-8 opens a Greek or Cyrillic letter with the bytes that open a msgpack number, list or map."""
    if payload[0] < 0xC2 or len(payload) == _MSGPACK_FLOATS.get(payload[0]):
        return False
    if payload[0] < 0xDC and len(payload) > max(_MSGPACK_FLOATS.values()):  # No number is longer.
        return True
    try:
        first = payload.partition(b"\n")[0].decode()
    except UnicodeDecodeError:
        return False
    return " " in first and "=" in first and first.rstrip("\r\0").isprintable()


def parse_payload(payload: bytes) -> Any:
    if len(payload) > MAX_PAYLOAD:
        raise InputError(f"the payload is over the limit of {MAX_PAYLOAD >> 20} MiB; send smaller batches")
    if payload and payload[0] in _MSGPACK_STARTS and not _is_lines(payload):
        return _msgpack(payload)
    return parse_text(payload.decode() if payload.isascii() and b"\0" not in payload[:2] else decode(payload))


def _telegraf(metric: Record) -> Record:
    """Fields and tags answer to their own names, and a field to `measurement.field` too."""
    tags, fields, name = metric.get("tags"), metric["fields"], str(metric["name"])[:1000]
    record = {**metric, **(tags if isinstance(tags, dict) else {}), **fields, "measurement": name}
    record |= {f"{name}.{key}": value for key, value in fields.items()}
    return record if "timestamp" not in metric else record | {OWN_TIME: metric["timestamp"]}


def records_of(value: Any) -> list[Record]:
    if isinstance(value, dict):
        if "fields" not in value and "metrics" not in value:
            return [value]
        batch = value.get("metrics")
        value = batch if isinstance(batch, list) and batch and isinstance(batch[0], dict) else [value]
    if not isinstance(value, list) or not any(isinstance(item, dict) for item in value):
        return [{BARE: value}]
    if len(value) > MAX_BATCH:
        raise InputError(f"a batch may hold at most {MAX_BATCH} records")
    if not all(isinstance(item, dict) for item in value):
        raise InputError("a list must hold only records, or only values")
    if senml.is_pack(value):
        return senml.resolve(value)
    return [_telegraf(item) if isinstance(item.get("fields"), dict) and "name" in item else item for item in value]
