"""Signs that a stream's settings misread its records: two sensors taken for one, a list read in part, or bad flags."""

import itertools
import re
from typing import Any

import numpy as np

from ...config import Stream
from ...errors import as_toml, quote
from ..fields import ABSENT, AROUND, LABELS, Record, fold, is_naming, label_of, look_up, paths_in
from .flags import Flags, is_flag
from .nesting import reading_each
from .reader import Decoded, Rows

_MOST_FIELDS = 500
_MOST_IDS = 200  # With so many and none again, they number the messages.
_INDEX = re.compile(r"\.\d+\.")


def would_mix(path: str, heading: str, one: str, other: str) -> str:
    if (index := _INDEX.search(heading)) and path.startswith(heading[: index.end()]):
        cure = f"set records = {as_toml(heading[: index.start()])}, and give the channel's tag in `fields`"
    else:
        cure = (
            f"give each a filter with device = {as_toml(heading)}, or pick one with where.{quote(heading)} = "
            f"{quote(one)} (for init, --device or --where)"
        )
    return f"{quote(path)} would mix two sensors, whose {quote(heading)} is {quote(one)} and {quote(other)}; {cure}"


def _label(record: Record, name: str) -> str | None:
    while (value := look_up(record, name)) is ABSENT and AROUND in record:
        record = record[AROUND]
    return label_of(value)


def _digest(rows: list[Rows]) -> int:
    return hash(np.asarray(rows[0])[:100].tobytes()) if rows else 0


class _Names:
    """One field's values, beside one channel. An `id` names a sensor only if it comes again with another reading."""

    def __init__(self, *, certain: bool) -> None:
        self._certain, self._last = certain, ""
        self._firsts: dict[str, tuple[int, int]] = {}  # The message that each was first in, and a hash of its rows.

    @property
    def spent(self) -> bool:
        return not self._certain and len(self._firsts) > _MOST_IDS

    def rival(self, name: str, message: int, rows: list[Rows]) -> str | None:
        """An earlier name, if this one shows that they are two sensors'."""
        if not (self._certain or self.spent):
            first = self._firsts.get(name) or self._firsts.setdefault(name, (message, _digest(rows)))
            if first[0] != message and first[1] != _digest(rows):
                self._certain, self._last = True, next((other for other in self._firsts if other != name), name)
        before, self._last = self._last, name
        return before if self._certain and before not in ("", name) else None


class Doubts:
    """The first record that has a reading shows which fields to watch. Most have none, and then this costs nothing."""

    def __init__(self, stream: Stream) -> None:
        self._stream, self._count, self._chosen = stream, 0, False
        self.naming: list[str] = []
        self.flagging: list[str] = []
        self._names: dict[tuple[str, int], _Names] = {}
        self.flags = Flags()
        self._list = _INDEX.split(stream.reading.time or "")[:-1][:1]  # That the time is read from one place in.
        self._read_in_part = False

    @property
    def watched(self) -> list[str]:
        return [field for field in self.naming if not self._numbers_messages(field)] + self.flagging

    def _numbers_messages(self, field: str) -> bool:
        return all(names.spent for (own, _), names in self._names.items() if own == field)

    def _choose(self, record: Record) -> None:
        paths, reading, self._chosen = self._stream.paths, self._stream.reading, True
        outer = (name for name in paths_in(record.get(AROUND, {})) if not _INDEX.search(name))
        beside = [f"{path.rpartition('.')[0]}.{key}" for path in paths for key in ("id", "name")]
        beside = [name for name in beside if look_up(record, name) is not ABSENT]
        taken = {*paths, *reading.where, reading.time or "t", reading.device}
        fields = dict.fromkeys([*beside, *itertools.islice(itertools.chain(paths_in(record), outer), _MOST_FIELDS)])
        self.naming = [name for name in fields if name not in taken and (name in beside or is_naming(name))]
        self.flagging = [name for name in fields if name not in taken and is_flag(name, paths)]

    def examine(self, decoded: Decoded) -> str | None:
        """Take the records of one message. If they show that a channel mixes two sensors, say so."""
        if decoded.sources and not self._chosen:
            self._choose(decoded.sources[0][0])
        mixing, self._count = None, self._count + 1
        for record, values in decoded.sources if self.naming or self.flagging or self._list else ():
            if LABELS not in record:
                mixing = self._examine(record, values, decoded.rows) or mixing
        return mixing

    def _examine(self, record: Record, values: dict[int, Any], rows: list[Rows]) -> str | None:
        for path in self._list:
            self._read_in_part |= isinstance(items := look_up(record, path), list) and len(items) > 1
        for field in self.flagging:
            if (label := _label(record, field)) is not None:
                self.flags.note(field, label)
        for field, channel in itertools.product(self.naming, values):
            if (names := self._names.get((field, channel))) is None:
                names = self._names[field, channel] = _Names(certain=is_naming(field) and fold(field) != "id")
            if (label := _label(record, field)) and (rival := names.rival(label[:200], self._count, rows)):
                return would_mix(self._stream.paths[channel], field, rival, label)
        return None

    @property
    def may_warn(self) -> bool:
        return self._read_in_part or bool(self.flagging)

    def warnings(self) -> list[str]:
        """Of all that has been examined."""
        lists = self._list if self._read_in_part else []
        partly = [f"only one of the records in {quote(path)} is read; {reading_each(path)}" for path in lists]
        return partly + self.flags.warnings()
