"""Read a recording: a delimited table, or one payload a line (JSON Lines, line protocol)."""

import itertools
import json
import logging
from collections.abc import Callable, Iterator
from typing import Any

from ..arrays import Floats
from ..config import Stream
from ..errors import InputError
from ..units import TIME, VALUES
from .fields import ABSENT, USUAL_TIME_NAMES, look_up
from .formats import MAX_PAYLOAD, parse_text, records_of
from .layout import Layout, find_layout, is_blank
from .line_protocol import is_line
from .lines import Lines
from .payloads import PayloadReader, Rows, stack
from .tables import NotData, TableReader

log = logging.getLogger(__name__)
HEAD = 200  # Lines that the layout is worked out from.
_FOOTER = 5
_RUN = 2048  # Lines tried at once, so that one odd line slows only its neighbours.


def take_head(chunks: Iterator[list[str]]) -> list[str]:
    head: list[str] = []
    while len(head) < HEAD and sum(map(len, head)) < 2**20 and (chunk := next(chunks, None)) is not None:
        head += chunk
    return head


def holds_payloads(head: list[str]) -> bool:
    first = next((line.strip() for line in head if not is_blank(line)), "")
    return first.startswith(("{", "[{")) or first == "[" or is_line(first)


def _is_one_document(head: list[str]) -> bool:
    """JSON laid out over many lines, as a saved payload often is."""
    lines = [line.strip() for line in head if not is_blank(line)]
    try:
        json.loads(lines[0])
    except (ValueError, RecursionError):
        return lines[0][0] in "{[" and lines[0][-1] in "{[," and len(lines) > 1
    return False


class _PayloadLines:
    def __init__(self, stream: Stream) -> None:
        self.reader = PayloadReader(stream)
        self.found = 0
        self.first: Any = None
        self._rows = 0

    def read_plain(self, lines: list[str]) -> Floats | None:
        """All the lines at once, if each is a flat JSON map with the same fields as the file's first."""
        reader, text = self.reader, f"[{','.join(lines)}]"
        if (
            not isinstance(self.first, dict)
            or reader.reading.where
            or text.count("{") != len(lines)
            or text.count("[") > 1
        ):
            return None
        names = [reader.time_path, *reader.paths, *self.first.keys() & {"dt"}]
        if "time_unit" in text or ("dt" not in names and '"dt"' in text):
            return None
        try:
            records = json.loads(text)
            decoded = reader.read({name: [record[name] for record in records] for name in names}, None)
        except (ValueError, LookupError, TypeError, InputError):
            return None
        self.found |= decoded.found
        return stack(decoded.rows, reader.width) if len(records) == len(lines) else None

    def read_line(self, line: str) -> Rows | None:
        if line[:1] != "{" and is_blank(line):
            return None
        reader, period = self.reader, self.reader.stream.period
        try:
            value = parse_text(line)
        except InputError as error:
            raise NotData(error) from None
        if self.first is None:
            self.first = value
            if reader.reading.time is None and (records := records_of(value)):
                names = (name for usual in USUAL_TIME_NAMES for name in (usual, usual.title(), usual.upper()))
                there = (name for name in names if name not in reader.paths and look_up(records[0], name) is not ABSENT)
                reader.time_path = next(there, "t")
        decoded = reader.read_message(value, None if period is None else 0.0)
        self.found |= decoded.found
        if len(decoded.rows) == 1 and decoded.stamped:
            return decoded.rows[0]
        block = stack(decoded.rows, reader.width)
        if period is not None and not decoded.stamped:
            block[:, TIME] = [(self._rows + index) * period for index in range(len(block))]
            self._rows += len(block)
        return block

    def absent(self) -> list[str]:
        return [self.reader.complaint(self.first, at) for at in self.reader.everything if not self.found >> at & 1]


class Recording:
    """Iterating gives blocks of observations, in the file's order."""

    def __init__(self, path: str, stream: Stream, *, skip_bad: bool = False) -> None:
        self.lines = Lines(path, stream.reading.encoding)
        self.stream = stream
        self.skip_bad = skip_bad
        self.skipped = 0
        self.layout: Layout | None = None
        self._footer: list[str] = []

    def __iter__(self) -> Iterator[Floats]:
        try:
            yield from self._blocks()
        except InputError as error:
            raise InputError(f"{self.lines.name}: {error}") from None

    def _blocks(self) -> Iterator[Floats]:
        chunks = iter(self.lines)
        head = take_head(chunks)
        if all(map(is_blank, head)) and len(head) < HEAD:
            raise InputError("it is empty")
        reader: TableReader | _PayloadLines
        number = count = 0
        if holds_payloads(head):
            reader = _PayloadLines(self.stream)
            if _is_one_document(head):
                while sum(map(len, head)) <= MAX_PAYLOAD and (chunk := next(chunks, None)) is not None:
                    head += chunk
                head = [" ".join(head)]
                if len(head[0]) > MAX_PAYLOAD:
                    raise InputError(f"one JSON document may be at most {MAX_PAYLOAD >> 20} MiB; write JSON Lines")
        else:
            self.layout = find_layout([line[:100_000] for line in head[:HEAD]], self.stream)
            reader, number = TableReader(self.layout, self.stream), self.layout.table.first_line
            for complaint in self.layout.absent:
                log.warning("%s: %s", self.lines.name, complaint)
        for chunk in _whole_rows(itertools.chain([head[number:]], chunks), quoted=self.layout is not None):
            for start in range(0, len(chunk), _RUN):
                run = chunk[start : start + _RUN]
                block = None if self._footer else reader.read_plain(run)
                block = self._line_by_line(run, number, reader.read_line) if block is None else block
                number, count = number + len(run), count + len(block)
                if isinstance(reader, _PayloadLines) and not reader.found and number > 100 * HEAD:
                    raise InputError(reader.absent()[0])
                if len(block) and (isinstance(reader, TableReader) or reader.found):
                    yield block
        self._finish(reader, count)

    def _finish(self, reader: TableReader | _PayloadLines, count: int) -> None:
        if isinstance(reader, _PayloadLines) and reader.first is not None:
            if not reader.found:
                raise InputError(reader.absent()[0])
            for complaint in reader.absent():
                log.warning("%s: %s", self.lines.name, complaint)
        if not count:
            raise InputError(self._footer[0] if self._footer else "it holds no observations")
        for complaint in self._footer:
            log.warning("%s: left out at the end of the file, %s", self.lines.name, complaint)
        if self.skipped:
            log.warning("%s: %d unreadable lines were skipped", self.lines.name, self.skipped)

    def _line_by_line(self, lines: list[str], before: int, read: Callable[[str], Rows | None]) -> Floats:
        rows: list[Rows] = []
        for number, line in enumerate(lines, before + 1):
            try:
                row = read(line)
            except InputError as error:
                self._footer.append(f"line {number}: {error}")
                if isinstance(error, NotData) and len(self._footer) <= _FOOTER:
                    continue
                row = None
            else:
                if row is None:
                    continue
                rows.append(row)
            while self._footer:
                complaint = self._footer.pop(0)
                if not self.skip_bad:
                    raise InputError(f"{complaint} (--skip-bad passes over such lines)")
                self.skipped += 1
                if self.skipped <= 10:
                    log.warning("%s: skipped %s", self.lines.name, complaint)
        return stack(rows, VALUES + len(self.stream.channels))


def _whole_rows(chunks: Iterator[list[str]], *, quoted: bool) -> Iterator[list[str]]:
    """Join the lines of a quoted cell that holds a line break. Comments stand in, to keep the line numbers."""
    held: list[str] = []
    for chunk in chunks:
        if quoted and (held or any('"' in line for line in chunk)):
            rows: list[str] = []
            for line in chunk:
                opens = line.count('"') % 2 == 1
                if held:
                    held.append(line)
                    if opens or len(held) > 20:
                        rows += [" ".join(held), *"#" * (len(held) - 1)] if opens else held
                        held = []
                elif opens and not is_blank(line) and line[: line.rindex('"')].rstrip(" ")[-1:] in ",;\t|":
                    held = [line]
                else:
                    rows.append(line)
            chunk = rows
        yield chunk
    yield held
