"""Read a recording that has one payload a line: JSON Lines, or line protocol."""

import json
from typing import Any

from ...arrays import Floats
from ...config import Stream
from ...errors import InputError, Misread, quote
from ...units import TIME
from ..fields import ABSENT, AROUND, USUAL_TIME_NAMES, Record, look_up
from ..numbers import Values
from ..payloads.doubts import Doubts
from ..payloads.flags import Flags
from ..payloads.formats import parse_text
from ..payloads.reader import Decoded, PayloadReader, Rows, stack
from .roster import Roster
from .sniffing import is_blank
from .tables import NotData


class _Source:
    """What is kept for each device."""

    def __init__(self, stream: Stream, values: Values, flags: Flags, time_path: str) -> None:
        self.reader, self.doubts, self.rows = PayloadReader(stream, values), Doubts(stream), 0
        self.reader.selection.time_path, self.doubts.flags = time_path, flags

    def rows_of(self, decoded: Decoded) -> Rows:
        if mixing := self.doubts.examine(decoded):
            raise Misread(mixing)
        if len(decoded.rows) == 1 and decoded.stamped:
            return decoded.rows[0]
        block, period = stack(decoded.rows, self.reader.width), self.reader.stream.period
        if period is not None and not decoded.stamped:
            block[:, TIME] = [(self.rows + index) * period for index in range(len(block))]
            self.rows += len(block)
        return block


class PayloadLines:
    def __init__(self, stream: Stream, values: Values, roster: Roster, flags: Flags) -> None:
        self._stream, self._values, self._roster, self.flags = stream, values, roster, flags
        self._whole = _Source(stream, values, self.flags, stream.reading.time or "t")
        self._devices: dict[str | None, _Source] = {}
        self._arrival = None if stream.period is None else 0.0
        self.found = 0
        self.first: Any = None
        self._plain = not (stream.reading.where or stream.reading.records or stream.reading.device)

    def read_plain(self, lines: list[str]) -> Floats | None:
        """All the lines at once, if each is a flat JSON map with the same fields as the file's first."""
        reader, doubts, text = self._whole.reader, self._whole.doubts, f"[{','.join(lines)}]"
        if not (self._plain and isinstance(self.first, dict)) or text.count("{") != len(lines) or text.count("[") > 1:
            return None
        names = [reader.time_path, *reader.paths, *self.first.keys() & {"dt"}]
        if "time_unit" in text or ("dt" not in names and '"dt"' in text):
            return None
        try:
            records = json.loads(text)
            if any(record[name] != self.first[name] for name in doubts.watched for record in records):
                return None
            decoded = reader.read_in_order({name: [record[name] for record in records] for name in names})
        except (ValueError, LookupError, TypeError, InputError):
            return None
        self.found |= decoded.found
        return stack(decoded.rows, reader.width) if len(records) == len(lines) else None

    def _find_time(self, records: list[Record]) -> None:
        names = [name for usual in USUAL_TIME_NAMES for name in (usual, usual.title(), usual.upper())]
        layers = [layer for record in records[:1] for layer in (record, record.get(AROUND))]
        there = (name for layer in layers for name in names if look_up(layer, name) is not ABSENT)
        self._whole.reader.selection.time_path = next((name for name in there if name not in self._stream.paths), "t")

    def read_line(self, line: str) -> Rows | None:
        if line[:1] != "{" and is_blank(line):
            return None
        reader = self._whole.reader
        try:
            value = parse_text(line)
        except InputError as error:
            raise NotData(error) from None
        if isinstance(value, str) and self._arrival is None:
            raise NotData(f"{quote(value)} is no record")
        if not self.found and self._stream.reading.time is None:
            self._find_time(reader.selection.offered(value))
        self.first = self.first if self.found else value
        if self._stream.reading.device is None:
            return self._rows(self._whole, reader.read(value, self._arrival))
        pieces = []
        for device, records in reader.by_device(value).items():
            number = self._roster.number(device)
            if (source := self._devices.get(device)) is None:
                source = self._devices[device] = _Source(self._stream, self._values, self.flags, reader.time_path)
            pieces.append(
                self._roster.marked(self._rows(source, source.reader.read_records(records, self._arrival)), number)
            )
        return pieces[0] if len(pieces) == 1 else stack(pieces, reader.width + 1)

    def _rows(self, source: _Source, decoded: Decoded) -> Rows:
        self.found |= decoded.found
        return source.rows_of(decoded)

    def absent(self) -> list[str]:
        """A complaint for each channel that no line has had."""
        reader = self._whole.reader
        wanting = [at for at in reader.everything if not self.found >> at & 1 and self.first is not None]
        return [reader.selection.complaint(self.first, at) for at in wanting]

    def warnings(self) -> list[str]:
        sources = [self._whole, *self._devices.values()]
        return list(dict.fromkeys(text for source in sources for text in source.doubts.warnings()))
