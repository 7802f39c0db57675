"""Which of a payload's records a stream reads, which device each is of, and why none will do."""

import itertools
from typing import Any

from ...config import Stream
from ...errors import InputError, as_toml, choices, quote
from ..fields import ABSENT, ANY, AROUND, LABELS, Record, label_of, look_up, paths_in
from .formats import records_of
from .nesting import lists_in, reading_each, records_at, tagged_value

_SHOWN = 100  # Records that a complaint looks at.


def _label(record: Record, name: str) -> Any:
    """SenML has its names and unit apart from its readings."""
    if LABELS in record and (value := look_up(record[LABELS], name)) is not ABSENT:
        return value
    return look_up(record, name)


def _has(record: Record, name: str, text: str) -> bool:
    value = _label(record, name)
    return text in (ANY, label_of(value)) or (not isinstance(value, list | dict) and text == str(value))


def _fields_in(records: list[Record]) -> list[str]:
    layers = (layer for record in records[:_SHOWN] for layer in (record, record.get(AROUND, {})) if layer)
    return list(dict.fromkeys(itertools.islice((path for layer in layers for path in paths_in(layer)), 500)))


class Selection:
    def __init__(self, stream: Stream) -> None:
        self._stream, self._reading = stream, stream.reading
        self.time_path = stream.reading.time or "t"

    def offered(self, value: Any, path: str | None = None) -> list[Record]:
        """Before `where`. `path` stands in for the key `records`."""
        reading = self._reading
        if (path := path or reading.records) is None:
            return records_of(value)
        names = [
            self.time_path,
            *self._stream.paths,
            *reading.where,
            *filter(None, [reading.device]),
            "dt",
            "time_unit",
        ]
        return records_at(records_of(value), path, names)

    def records(self, value: Any, path: str | None = None) -> list[Record]:
        records, where = self.offered(value, path), self._reading.where.items()
        return [record for record in records if all(_has(record, *item) for item in where)] if where else records

    def tag_list(self, value: Any) -> str | None:
        """Without `records`: the path of a list in which a record has a channel's name as its tag."""
        for path, items in lists_in(value) if self._reading.records is None else ():
            for item, tag in itertools.product(items, self._stream.paths):
                if isinstance(item, dict) and tagged_value(item, tag, self._reading.value) is not ABSENT:
                    return path
        return None

    def by_device(self, records: list[Record]) -> dict[str | None, list[Record]]:
        """Those that name none are under None."""
        found: dict[str | None, list[Record]] = {}
        for record in records:
            found.setdefault(label_of(_label(record, self._reading.device or "")), []).append(record)
        for name in filter(None, found):
            if not name.isascii() and name.encode(errors="replace").decode() != name:
                raise InputError(f"the device's name {quote(name)} is not valid Unicode")
        return found

    def no_device(self, record: Record) -> str:
        name = self._reading.device or ""
        if _label(record, name) is not ABSENT:
            return f"a reading names no device in {quote(name)}"
        return f"no field {quote(name)} for `device`; {choices(name, _fields_in([record]))}"

    def complaint(self, value: Any, channel: int) -> str:
        """Say why a channel is not in this payload."""
        reading, offered = self._reading, self.offered(value, self.tag_list(value))
        lists = [path for record in records_of(value)[:1] for path, _ in itertools.islice(lists_in(record), 30)]
        if reading.records is not None and not offered:
            return f"no records at {quote(reading.records)} (`records` sets it); {choices(reading.records, lists)}"
        nested = f"; {reading_each(lists[0])}" if lists and reading.records is None else ""
        for name, text in reading.where.items():
            if not (kept := [record for record in offered if _has(record, name, text)]):
                labels = dict.fromkeys(filter(None, (label_of(_label(record, name)) for record in offered[:_SHOWN])))
                hint = choices(text, labels) if labels else f"none has that field; {choices(name, _fields_in(offered))}"
                return f"no record has {name} = {as_toml(text)}, which `where` asks for; {hint}{nested}"
            offered = kept
        return self.no_field(offered, channel) + nested

    def no_field(self, records: list[Record], channel: int) -> str:
        name, path = self._stream.channels[channel], self._stream.paths[channel]
        among = " in a record that `where` selects" if self._reading.where else ""
        hint = choices(path, _fields_in(records))
        return f"no field {quote(path)}{among} for channel {quote(name)} (`fields` sets it); {hint}"
