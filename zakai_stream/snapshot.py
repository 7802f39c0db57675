"""The stored form of a filter's state: msgpack, with arrays and named records. Nothing in it can run code.

The names in `_RECORDS` and their fields are the format. A field added with a default keeps old snapshots readable;
any other change needs a new `VERSION` and a migration.
"""

import dataclasses
from typing import Any

import msgpack
import numpy as np

from .config import EstimatorSettings
from .errors import InputError
from .estimator.bank import Group
from .estimator.carriers import Carriers
from .estimator.comparison import Comparison
from .estimator.laws import Cloud, Gaussian
from .estimator.levels import Design
from .estimator.pace import Pace
from .estimator.panel import PanelState
from .estimator.state import State
from .estimator.tuning import Evidence, Tuning
from .estimator.windows import Window
from .ingest.clock import Stretch, Suspects
from .ingest.messages import MessageState
from .ingest.sequencer import SequencerState
from .ingest.totals import Totals

VERSION = 1
_RECORDS: dict[str, Any] = {
    "settings": EstimatorSettings, "carriers": Carriers, "comparison": Comparison, "cloud": Cloud, "gaussian": Gaussian,
    "design": Design, "pace": Pace, "panel": PanelState, "estimator": State, "evidence": Evidence, "tuning": Tuning,
    "window": Window, "stretch": Stretch, "suspects": Suspects, "messages": MessageState, "sequencer": SequencerState,
    "totals": Totals,
}  # fmt: skip
_NAMES = {kind: name for name, kind in _RECORDS.items()}
_TAG = 0.5  # A key that no name, number or index can be.


class NewerFormat(InputError):
    """Written by a later release. It must be left as it is."""


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        kind = "<f8" if value.dtype.kind == "f" else "<i8"
        return {
            _TAG: "array",
            "type": kind,
            "shape": list(value.shape),
            "data": np.ascontiguousarray(value, dtype=kind).reshape(-1).view(np.uint8).data,
        }
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, tuple):
        return {_TAG: "tuple", "items": list(value)}
    if isinstance(value, Group):
        return {_TAG: "group", "table": value.portable_table(), "states": value.states, "storage": value.storage}
    return {_TAG: _NAMES[type(value)], **{item.name: getattr(value, item.name) for item in dataclasses.fields(value)}}


def _decode(fields: dict[Any, Any]) -> Any:
    match fields.pop(_TAG, None):
        case None:
            return fields
        case "array":
            return np.frombuffer(fields["data"], dtype=fields["type"]).reshape(fields["shape"]).copy()
        case "tuple":
            return tuple(fields["items"])
        case "group":
            return Group(**fields)
        case name:
            return _RECORDS[name](**fields)


def dump(content: dict[str, Any]) -> bytes:
    packer = msgpack.Packer(default=_encode, strict_types=True, autoreset=False)
    packer.pack(VERSION)  # One byte.
    packer.pack(content)
    return bytes(packer.bytes())


def load(raw: bytes) -> dict[str, Any]:
    if raw[:1] > bytes([VERSION]):
        raise NewerFormat(f"the saved state has format {raw[0]}, and this release reads up to {VERSION}; upgrade again")
    try:
        return dict(msgpack.unpackb(memoryview(raw)[1:], object_hook=_decode, strict_map_key=False))
    except (ValueError, TypeError, KeyError, IndexError) as error:
        raise InputError(f"the saved state is damaged ({error})") from None
