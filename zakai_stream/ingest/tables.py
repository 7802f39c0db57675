"""Read the rows of a delimited table, once its layout is known."""

import contextlib
import math

import numpy as np

from ..arrays import Floats
from ..config import Stream
from ..errors import InputError, quote
from ..units import DT, TIME, VALUES
from .fields import fold, time_unit_in
from .layout import COMMENTS, Layout, is_blank, is_data, split_cells
from .numbers import LARGEST, read_number
from .payloads import check_spans
from .times import TimeReader


class NotData(InputError):
    """A line that is no row at all. It is forgiven at the very end of a file, where footers are."""


class TableReader:
    def __init__(self, layout: Layout, stream: Stream) -> None:
        self.layout, self.stream = layout, stream
        self.times = TimeReader(stream.reading)
        self.times.decimal = layout.decimals[layout.time[0]] if layout.time else None
        self._spanned = stream.kind == "increments" and not stream.cumulative
        self._dt = layout.dt if self._spanned or not layout.time else None
        self._count, self._clock = 0, 0.0
        if layout.time and self.times.unit == "auto":
            self.times.unit = time_unit_in(layout.header[layout.time[-1]]) or "auto"
        for cells in layout.table.rows if layout.time else ():  # A later date may show the order of day and month.
            with contextlib.suppress(InputError, IndexError):
                self.times.read(" ".join(cells[column] for column in layout.time))
        self.times.last, self.times.step = None, 0.0

    def read_plain(self, lines: list[str]) -> Floats | None:
        """All the lines at once, if every cell that is wanted is a plain number, an ISO time or empty."""
        layout, delimiter = self.layout, self.layout.table.delimiter
        text = original = "\n".join(lines)
        if len(layout.time) != 1 or self.stream.reading.time_format or any(mark in text for mark in ('"', *COMMENTS)):
            return None
        cells = len(text.split()) if delimiter == " " else text.count(delimiter) + len(lines)
        if cells != len(layout.header) * len(lines) or not text.strip():
            return None
        if "," in layout.decimals.values():
            if "." in text or delimiter == "," or set(layout.decimals.values()) != {","}:
                return None
            text = text.replace(",", ".")
        if delimiter != " ":
            for _ in range(2):
                text = text.replace(delimiter * 2, f"{delimiter}nan{delimiter}")
            text = f"{text}\n".replace(f"{delimiter}\n", f"{delimiter}nan\n")[:-1]
        try:
            block = self._parse(
                lines if text == original else text.split("\n"), None if delimiter == " " else delimiter
            )
        except (ValueError, IndexError, InputError):
            return None
        self._count += len(block)
        return block

    def _parse(self, lines: list[str], delimiter: str | None) -> Floats:
        column = self.layout.time[0]
        dates = None
        if ":" in lines[0].split(delimiter)[column]:
            dates = self.times.read_iso([line.split(delimiter)[column] for line in lines])
        places = {TIME: column if dates is None else None, DT: self._dt} | dict(enumerate(self.layout.channels, VALUES))
        used = {place: column for place, column in places.items() if column is not None}
        block = np.full((len(lines), len(places)), math.nan)
        block[:, DT] = (self.stream.period or 0.0) if self._spanned else 0.0
        table = np.loadtxt(lines, delimiter=delimiter, usecols=list(used.values()), ndmin=2, comments=None)
        block[:, list(used)] = table.reshape(len(lines), len(used))
        if (abs(block) > LARGEST).any() or (dates is None and not abs(block[:, TIME]).max() < 2**53):
            raise ValueError("a number needs a closer look")
        if self._spanned:
            check_spans(block[:, DT])
        block[:, TIME] = self.times.read_all(block[:, TIME]) if dates is None else dates
        return block

    def _number(self, cells: list[str], column: int | None) -> float:
        if column is None or column >= len(cells):
            return math.nan
        try:
            return read_number(cells[column], self.layout.decimals[column])
        except InputError as error:
            raise InputError(f"column {quote(self.layout.header[column].strip())}: {error}") from None

    def read_line(self, line: str) -> list[float] | None:
        """One row; None for a line that holds nothing."""
        layout, width = self.layout, len(self.layout.header)
        if is_blank(line):
            # With no time column, a row of empty cells is a missing reading, and the clock must move on.
            if self._count and not line.strip().startswith(COMMENTS) and (width == 1 or line.strip(" ")):
                self._count += 1
            return None
        cells = split_cells(line, layout.table.delimiter)
        try:
            return self._row(cells)
        except InputError as error:
            if not self._count and not is_data(cells):
                return None  # Units, or a rule, under the header.
            if [fold(cell) for cell in cells[:width]] == [fold(cell) for cell in layout.table.header[:width]]:
                return None  # The header again, where two files were joined.
            raise (error if is_data(cells) and len(cells) >= width and self._timed(cells) else NotData(error)) from None

    def _timed(self, cells: list[str]) -> bool:
        return all(any(map(str.isdigit, cells[column])) for column in self.layout.time)

    def _row(self, cells: list[str]) -> list[float]:
        layout, width = self.layout, len(self.layout.header)
        if len(cells) != width:
            spaced = layout.table.delimiter == " "
            if any(cell.strip() for cell in cells[width:]) or spaced or len(cells) <= max(layout.time, default=0):
                hint = "check `delimiter` and `decimal`" + ("; spaces cannot mark an empty cell" if spaced else "")
                raise InputError(f"the row has {len(cells)} cells and the header {width}; {hint}")
        span = self._number(cells, self._dt)
        span = span if not math.isnan(span) else self.stream.period or math.nan
        if (self._spanned or not layout.time) and not 0 < span < 1e12:
            check_spans(np.array(span))
        values = [self._number(cells, column) for column in layout.channels]
        if layout.time:
            time = self.times.read(" ".join([cells[column] for column in layout.time]))
        else:
            time = self._count * span if self._dt is None else self._clock
            self._clock += span
        self._count += 1
        return [time, span if self._spanned else 0.0, *values]
