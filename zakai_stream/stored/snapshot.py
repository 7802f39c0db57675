"""Turn a filter's state into a snapshot and back, by the table in `format`."""

from typing import Any

import msgpack
import numpy as np

from ..errors import InputError
from .format import RECORDS, TAG, VERSION, attributes
from .migrations import MIGRATIONS

_KINDS = {record: kind for kind, (record, _) in RECORDS.items()}
_ATTRIBUTES = {kind: attributes(kind) for kind in RECORDS}


class NewerFormat(InputError):
    """Written by a later release. It must be left as it is."""


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        kind = "<f8" if value.dtype.kind == "f" else "<i8"
        return {
            TAG: "array",
            "type": kind,
            "shape": list(value.shape),
            "data": np.ascontiguousarray(value, dtype=kind).reshape(-1).view(np.uint8).data,
        }
    if isinstance(value, np.generic):
        return value.item()
    if type(value) is tuple:
        return {TAG: "tuple", "items": list(value)}
    kind = _KINDS[type(value)]
    return {TAG: kind, **{stored: getattr(value, name) for stored, name in _ATTRIBUTES[kind].items()}}


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_decode, value))
    if not isinstance(value, dict):
        return bytearray(value) if isinstance(value, bytes) else value
    if value.get(TAG) == "array":
        return np.frombuffer(value["data"], dtype=value["type"]).reshape(value["shape"]).copy()
    fields = {key: _decode(item) for key, item in value.items()}
    match fields.pop(TAG, None):
        case None:
            return fields
        case "tuple":
            return tuple(fields["items"])
        case kind:
            return RECORDS[kind][0](**{_ATTRIBUTES[kind][stored]: item for stored, item in fields.items()})


def dump(content: dict[str, Any]) -> bytes:
    packer = msgpack.Packer(default=_encode, strict_types=True, autoreset=False)
    packer.pack(VERSION)  # One byte.
    packer.pack(content)
    return bytes(packer.bytes())


def load(raw: bytes) -> dict[str, Any]:
    if raw[:1] > bytes([VERSION]):
        raise NewerFormat(f"the saved state has format {raw[0]}, and this release reads up to {VERSION}; upgrade again")
    try:
        content = msgpack.unpackb(memoryview(raw)[1:], strict_map_key=False)
        for version in range(raw[0], VERSION):
            content = MIGRATIONS[version](content)
        return dict(_decode(content))
    except (ValueError, TypeError, KeyError, IndexError, SyntaxError) as error:
        raise InputError(f"the saved state is damaged ({error})") from None
