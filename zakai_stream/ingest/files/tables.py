"""Read the rows of a delimited table, once its layout is known."""

import contextlib
import logging
import math
import re
from collections import defaultdict
from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np

from ...arrays import Floats
from ...config import Stream
from ...errors import InputError, Misread, quote
from ...units import DT, TIME, VALUES
from ..fields import find_column, fold, time_unit_in
from ..numbers import LARGEST, Values, is_number, read_number
from ..payloads.flags import Flags
from ..payloads.reader import check_spans
from ..times.parsing import TimeReader
from .labels import Selector
from .layout import Layout, arrange
from .roster import Roster
from .sniffing import COMMENTS, filled_width, is_blank, is_data, is_dated, split_cells, uncommented

log = logging.getLogger(__name__)
NEW_HEADER: list[float] = []  # In place of a row.
Key = tuple[str, ...]


class NotData(InputError):
    """A line that is no row at all. It is forgiven before a header and at the very end of a file, where footers are."""


@dataclass
class _Clock:
    """One device's. With no column of times, a row's comes from the start and the rows before it."""

    start: float
    rows: int = 0
    last: float | None = None
    step: float = 0.0


class TableReader:
    def __init__(self, layout: Layout, stream: Stream, values: Values, roster: Roster, flags: Flags) -> None:
        self.stream, self.values, self._roster, self._flags = stream, values, roster, flags
        self._paths = stream.paths
        self._spanned = stream.kind == "increments" and not stream.cumulative
        self._count, self._clock = 0, _Clock(layout.timing.start)
        self._clocks: dict[str | None, _Clock] = {}
        self.times = TimeReader(stream.reading)
        self._take(layout)
        timing, seen = layout.timing, defaultdict(list)
        self.times.decimal = layout.decimals[timing.columns[0]] if timing.columns else None
        for cells in layout.table.data if timing.columns else ():  # A later date may show the order of day and month.
            with contextlib.suppress(InputError, IndexError):
                seen[self._selector.device(self._key(cells))].append(self._time(cells))
        self.times.last, self.times.step = None, 0.0
        self.times.backwards = sum(np.sign(np.diff(times)).sum() for times in seen.values()) < 0
        for at, column in enumerate(layout.channels):
            rows = (row for row in layout.table.data if at in self._selector.channels(self._key(row)))
            values.expect(at, [row[column] for row in rows if column is not None and column < len(row)])

    def _take(self, layout: Layout) -> None:
        self.layout, timing, reading = layout, layout.timing, self.stream.reading
        self._dt = layout.dt if self._spanned or not timing.columns else None
        self._period = self.stream.period or timing.step
        where = {layout.labels.index(column): text for column, text in layout.where.items()}
        device = None if layout.device is None else layout.labels.index(layout.device)
        headings, flagging = [layout.header[at] for at in layout.labels], list(map(layout.labels.index, layout.flags))
        self._selector = Selector(headings, self._paths, layout.tagged, where, device, flagging, self._flags)
        self._latest, edge = -math.inf, re.escape(layout.table.delimiter) + "\n"
        self._needless_quotes = re.compile(f'(?<![^{edge}])"[^"{edge}]*"(?![^{edge}])' if edge[1] != " " else "(?!)")
        if len(timing.columns) == 1 and reading.time_unit == "auto":
            self.times.unit = time_unit_in(layout.header[timing.columns[0]]) or "auto"
        if timing.zone and reading.timezone == "UTC":
            self.times.set_zone(timing.zone)

    def absent(self) -> list[str]:
        return self._selector.absent()

    def warnings(self) -> list[str]:
        return self._flags.warnings()

    def _key(self, cells: list[str]) -> Key:
        return tuple(cells[column] if column < len(cells) else "" for column in self.layout.labels)

    def _time(self, cells: list[str]) -> float:
        timing = self.layout.timing
        text = timing.as_written(cells) if self.stream.reading.time_format else timing.text(cells)
        if timing.zone_column is not None and (zone := "".join(cells[timing.zone_column :][:1]).strip()):
            return self.times.read_in(text, zone)
        return self.times.read(text)

    def read_plain(self, lines: list[str]) -> Floats | None:
        """All the lines at once, if every cell that is wanted is a plain number, an ISO time or empty."""
        layout, delimiter, timing = self.layout, self.layout.table.delimiter, self.layout.timing
        text = "\n".join(lines)
        if '"' in text and 2 * len(self._needless_quotes.findall(text)) == text.count('"'):
            lines = (text := text.replace('"', "")).split("\n")
        simple = len(timing.columns) == 1 and timing.zone_column is None and self.times.plain and self.values.plain
        if not simple or any(mark in text for mark in ('"', *COMMENTS)):
            return None
        cells, width = len(text.split()) if delimiter == " " else text.count(delimiter) + len(lines), len(layout.header)
        if cells not in (width * len(lines), min(layout.table.width, width) * len(lines)) or not text.strip():
            return None
        keys: list[Key] = []
        try:
            if self._selector.selective:
                lines, keys = self._selected(lines)
                text = "\n".join(lines)
            block = self._parse(text, lines) if lines else np.empty((0, VALUES + len(self._paths)))
        except (ValueError, IndexError, InputError):
            return None
        if layout.device is not None and not all(map(self._selector.device, set(keys))):
            return None
        if layout.labels and len(block) and (keys or not (np.diff(block[:, TIME], prepend=self._latest) > 0).all()):
            self._label(block, keys or self._selected(lines)[1])
        self._count, self._latest = self._count + len(block), block[:, TIME].max(initial=self._latest)
        if layout.device is None:
            return block
        return np.column_stack([block, [self._roster.number(self._selector.device(key)) for key in keys]])

    def _selected(self, lines: list[str]) -> tuple[list[str], list[Key]]:
        delimiter, labels = self.layout.table.delimiter.strip(" ") or None, self.layout.labels
        found = map(itemgetter(*labels), (line.split(delimiter) for line in lines))
        keys = list(zip(found, strict=True) if len(labels) == 1 else found)
        wanted = {key for key in set(keys) if self._selector.channels(key)}
        if len(wanted) == len(set(keys)):
            return lines, keys
        return [line for line, key in zip(lines, keys, strict=True) if key in wanted], [
            key for key in keys if key in wanted
        ]

    def _label(self, block: Floats, keys: list[Key]) -> None:
        """Leave each row its own channels' values."""
        distinct = set(keys)
        for channel, column in enumerate(block.T[VALUES:]):
            own = {key for key in distinct if channel in self._selector.channels(key)}
            if own != distinct:
                column[~np.array([key in own for key in keys])] = math.nan
            places = np.flatnonzero(~np.isnan(column))
            if len(places) and len(own) == 1 and self._selector.is_usual(channel, *own):
                places = places[[block[places, TIME].argmin(), block[places, TIME].argmax()]]
            for at, time in zip(places.tolist(), block[places, TIME].tolist(), strict=True):
                self._selector.note(channel, keys[at], time)

    def _parse(self, text: str, lines: list[str]) -> Floats:
        layout, column, original = self.layout, self.layout.timing.columns[0], text
        delimiter = layout.table.delimiter.strip(" ") or None
        if "," in layout.decimals.values():
            if "." in text or delimiter == "," or set(layout.decimals.values()) != {","}:
                raise ValueError("the marks are mixed")
            text = text.replace(",", ".")
        if delimiter:
            for _ in range(2):
                text = text.replace(delimiter * 2, f"{delimiter}nan{delimiter}")
            text = f"{text}\n".replace(f"{delimiter}\n", f"{delimiter}nan\n")[:-1]
        lines, dates = lines if text == original else text.split("\n"), None
        if ":" in lines[0].split(delimiter)[column]:
            dates = self.times.read_iso([line.split(delimiter)[column] for line in lines])
        places = {TIME: column if dates is None else None, DT: self._dt} | dict(enumerate(layout.channels, VALUES))
        used = {place: column for place, column in places.items() if column is not None}
        block = np.full((len(lines), len(places)), math.nan)
        block[:, DT] = (self._period or 0.0) if self._spanned else 0.0
        table = np.loadtxt(lines, delimiter=delimiter, usecols=list(used.values()), ndmin=2, comments=None)
        block[:, list(used)] = table.reshape(len(lines), len(used))
        if (abs(block) > LARGEST).any() or (dates is None and not abs(block[:, TIME]).max() < 2**53):
            raise ValueError("a number needs a closer look")
        if self._spanned:
            check_spans(block[:, DT])
        block[:, TIME] = self.times.read_all(block[:, TIME]) if dates is None else dates
        return block

    def _number(self, cells: list[str], column: int | None, channel: int | None = None) -> float:
        if column is None or column >= len(cells):
            return math.nan
        try:
            mark = self.layout.decimals[column]
            return (
                read_number(cells[column], mark) if channel is None else self.values.read(channel, cells[column], mark)
            )
        except InputError as error:
            raise type(error)(f"column {quote(self.layout.header[column].strip())}: {error}") from None

    def _is_header(self, cells: list[str]) -> bool:
        """Take it, if it is one: where two files were joined, or a logger was set up anew."""
        layout, old = self.layout, [fold(cell) for cell in self.layout.table.header]
        if [fold(cell) for cell in cells[: len(old)]] == old != [] and filled_width(cells) <= len(old):
            return True
        wanted = [layout.header[at].strip() for at in (*layout.timing.columns, *layout.channels) if at is not None]
        named = [name for name in dict.fromkeys(wanted) if find_column(name, cells[:2000])]
        timed = all(layout.header[at].strip() in named for at in layout.timing.columns)
        if not named or not timed or len(cells) < 2 or any(is_number(cell) or is_dated(cell) for cell in cells[:200]):
            return False
        # The sample is carried over to the new order of the columns.
        places = [next(iter(find_column(cell.strip(), layout.header)), -1) for cell in cells]
        rows = [[row[at] if 0 <= at < len(row) else "" for at in places] for row in layout.table.data]
        earlier = self._selector
        try:
            self._take(arrange(replace(layout.table, header=cells, rows=rows), cells, self.stream))
        except InputError as error:
            raise Misread(f"the header changes here, and then there is {error}") from None
        self._selector.carry_on_from(earlier)
        for complaint in self.layout.absent:
            log.warning("after the header changes, there is %s", complaint)
        return True

    def read_line(self, line: str) -> list[float] | None:
        """One row; None for a line that holds nothing; or `NEW_HEADER`."""
        layout, width = self.layout, len(self.layout.header)
        if is_blank(line):
            if line.strip().startswith(COMMENTS):
                cells = split_cells(uncommented(line), layout.table.delimiter)
                return NEW_HEADER if self._count and abs(len(cells) - width) < 3 and self._is_header(cells) else None
            # With no time column, a row of empty cells is a missing reading, and the clock must move on.
            self._clock.rows += bool(self._clock.rows and layout.device is None and (width == 1 or line.strip(" ")))
            return None
        cells = split_cells(line, layout.table.delimiter)
        if cells in layout.table.under:
            return None
        if not (layout.timing.columns or is_data(cells)) and self._is_header(cells):
            return NEW_HEADER
        try:
            channels = self._selector.channels(self._key(cells))
            return self._row(cells, channels) if channels else NEW_HEADER if self._is_header(cells) else None
        except Misread:
            raise
        except InputError as error:
            timed = all(any(map(str.isdigit, "".join(cells[at:][:1]))) for at in layout.timing.columns)
            read = [cells[at] for at in layout.decimals if at < len(cells)]
            if not self._count and not any(is_number(cell) or is_dated(cell) for cell in read):
                return None  # Units, or a rule, under the header.
            if self._is_header(cells):
                return NEW_HEADER
            raise (error if is_data(cells) and len(cells) >= width and timed else NotData(error)) from None

    def _row(self, cells: list[str], channels: list[int]) -> list[float]:
        layout, width, columns = self.layout, len(self.layout.header), self.layout.timing.columns
        if len(cells) != width:
            spaced = layout.table.delimiter == " "
            if any(cell.strip() for cell in cells[width:]) or spaced or len(cells) <= max(columns, default=0):
                hint = "check `delimiter` and `decimal`" + ("; spaces cannot mark an empty cell" if spaced else "")
                raise InputError(f"the row has {len(cells)} cells and the header {width}; {hint}")
        span = self._number(cells, self._dt)
        span = span if not math.isnan(span) else self._period or math.nan
        if (self._spanned or not columns) and not 0 < span < 1e12:
            check_spans(np.array(span))
        device = self._selector.device(key := self._key(cells))
        clock = self._clock if layout.device is None else self._switch_to(device)
        time = self._time(cells) if columns else clock.start + clock.rows * span * (self._dt is None)
        row = [time, span if self._spanned else 0.0, *[math.nan] * len(self._paths)]
        for channel in channels:
            row[VALUES + channel] = value = self._number(cells, layout.channels[channel], channel)
            if layout.labels and not math.isnan(value):
                self._selector.note(channel, key, time)
        clock.start += span if self._dt is not None and not columns else 0.0
        clock.rows, self._count = clock.rows + 1, self._count + 1
        if layout.device is None:
            return row
        if device is None and not np.isnan(row[VALUES : VALUES + len(self.stream.sensors)]).all():
            raise InputError(f"a reading names no device in {quote(layout.header[layout.device].strip())}")
        return [*row, self._roster.number(device)]

    def _switch_to(self, device: str | None) -> _Clock:
        """A time is read by the one before it, which must be the same device's."""
        self._clock.last, self._clock.step = self.times.last, self.times.step
        self._roster.number(device)
        clock = self._clock = self._clocks.setdefault(device, _Clock(self.layout.timing.start))
        self.times.last, self.times.step = clock.last, clock.step
        return clock
