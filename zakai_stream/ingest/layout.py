"""Work out a table's layout from its first lines: the delimiter, the header, and which column holds what."""

import csv
import re
from dataclasses import dataclass

from ..config import Reading, Stream
from ..errors import InputError, choices, quote
from .fields import USUAL_TIME_NAMES, find_column
from .numbers import MISSING, SPREADSHEET_ERRORS, decimal_mark, is_number
from .payloads import NEEDS_DT

COMMENTS = ("#", "//", "%")
_DELIMITERS = ("\t", ";", ",", "|", " ")
_WORD = re.compile(r'"[^"]*"|\S*\d[-/.]\w+[-/.]\d+ \d\d?:\d\d\S*(?: [AaPp][Mm]\b)?|\S+')
_DATED = re.compile(r"\d[:/]\d|\d-\w+-\d|\d\.\d+\.\d")


def split_cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [word.strip('"') for word in _WORD.findall(line[:100_000])]
    if '"' not in line:
        return line.split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"cannot split the line into cells: {error}") from None


def is_blank(line: str) -> bool:
    """Blank, a comment, or a row of empty cells."""
    text = line.lstrip(' \t"')
    return not text.strip(',;|\t "\u00a0') or (
        text.startswith(COMMENTS) and not text.lower().startswith(SPREADSHEET_ERRORS)
    )


def is_data(cells: list[str]) -> bool:
    """Whether at least half of the filled cells are numbers or times."""
    filled = [cell for cell in cells[:200] if cell.strip().lower() not in MISSING]
    numeric = sum(is_number(cell) or (len(cell) < 60 and _DATED.search(cell) is not None) for cell in filled)
    return 2 * numeric >= max(len(filled), 1)


@dataclass(frozen=True)
class Table:
    delimiter: str
    header: list[str]  # Empty if there is none.
    first_line: int  # The index of the first line after the header.
    rows: list[list[str]]  # A sample.

    @property
    def width(self) -> int:
        return max((len(row) for row in self.rows[:5]), default=0)


@dataclass(frozen=True)
class Layout:
    table: Table
    header: list[str]
    time: list[int]  # None, one, or a date's and a time's.
    dt: int | None
    channels: list[int | None]
    decimals: dict[int, str | None]  # By column that is read.
    absent: list[str]  # A complaint for each channel that has no column.


def _width(cells: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell.strip()), default=0)


def _candidate(lines: list[str], delimiter: str, names: list[str]) -> tuple[tuple[float, ...], Table]:
    """The table that this delimiter gives, and how well it fits: the names it finds, then how regular it is."""
    split = {at: split_cells(line, delimiter) for at, line in enumerate(lines) if not is_blank(line)}
    data = [at for at, cells in split.items() if is_data(cells)]
    widths = [len(split[at]) for at in data]
    usual = max(set(widths), key=widths.count, default=0)
    first = next((at for at in data if len(split[at]) == usual), len(lines))
    best: tuple[tuple[int, bool, bool, int], list[str]] = ((0, False, False, -1), [])
    for at, line in enumerate(lines[: max(first + 1, 30)]):
        text = line.lstrip("#%/ ") if is_blank(line) else line
        cells = split_cells(text, delimiter)
        if delimiter == " " and len(cells) != usual:  # Headings with spaces in them, set apart by two or more.
            cells = re.split(r"\s{2,}", text.strip())
        named = sum(bool(find_column(name, cells[:2000])) for name in names)
        fits = _width(cells) <= usual <= len(cells) + 1 and _width(cells) > usual // 2
        if named or (fits and at < first and not is_data(cells) and not is_blank(line)):
            best = max(best, ((named, fits, not is_blank(line), -at), cells))
    (named, fits, _, at), header = best
    start = 1 - at if header else first
    rows = [cells for at, cells in split.items() if at >= start]
    regular = widths.count(usual) / max(len(split), 1)
    return (named, fits or not header, round(regular * 4), usual > 1), Table(delimiter, header, start, rows)


def find_table(lines: list[str], reading: Reading, names: list[str]) -> Table:
    """`names` are headings to expect."""
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" ")) if lines else None
    delimiters = (
        [reading.delimiter or declared[1]] if declared else [reading.delimiter] if reading.delimiter else _DELIMITERS
    )
    lines = ["", *lines[1:]] if declared else lines
    return max((_candidate(lines, delimiter, names) for delimiter in delimiters), key=lambda found: found[0])[1]


def find_decimals(table: Table, reading: Reading, columns: list[int]) -> dict[int, str | None]:
    """A column's own cells decide if they can, and otherwise the whole table's."""
    cells = [cell for row in table.rows for cell in row[:200]]
    commas = table.delimiter == ";" and any("," in cell and is_number(cell) for cell in cells)
    usual = decimal_mark(cells) or ("," if commas else None)
    own = {column: decimal_mark(row[column] for row in table.rows if column < len(row)) for column in columns}
    return {column: reading.decimal or mark or usual for column, mark in own.items()}


def _only(name: str, header: list[str]) -> int | None:
    found = find_column(name, header)
    if len(found) > 1:
        raise InputError(f"{len(found)} columns answer to {quote(name)}; rename one, or name them all with `columns`")
    return found[0] if found else None


def time_columns(header: list[str], reading: Reading, taken: list[int | None]) -> list[int]:
    if reading.time is not None:
        parts = [reading.time] if find_column(reading.time, header) else reading.time.split("+")[:2]
        found = [_only(part.strip(), header) for part in parts]
        return [] if None in found else [column for column in found if column is not None]
    usual = {name: find_column(name, header)[:1] for name in USUAL_TIME_NAMES}
    if usual["date"] and usual["time"] and not usual["t"]:
        return usual["date"] + usual["time"]
    return next((found for found in usual.values() if found and found[0] not in taken), [])


def find_layout(lines: list[str], stream: Stream) -> Layout:
    reading = stream.reading
    paths = [reading.fields.get(channel, channel) for channel in stream.channels]
    table = find_table(lines, reading, [*paths, reading.time or "t", "dt"])
    header = list(reading.columns) or table.header
    if not header:
        if not table.rows:
            raise InputError("it holds no rows of numbers")
        if table.width - len(paths) > 1 + all(not row[-1].strip() for row in table.rows):
            example = ", ".join(f'"{name}"' for name in (reading.time or "t", *paths))
            raise InputError(
                f"there is no header, and {table.width} columns; name them, as in columns = [{example}, ...]"
            )
        extra = max(map(_width, table.rows)) - len(paths)
        header = [reading.time or "t"] * (extra > 0) + paths
    channels = [_only(path, header) for path in paths]
    shown = [cell.strip() for cell in header]
    absent = [
        f"no column {quote(path)} for channel {quote(channel)} (`fields` sets it); {choices(path, shown)}"
        for channel, path, column in zip(stream.channels, paths, channels, strict=True)
        if column is None
    ]
    if len(absent) == len(channels):
        raise InputError(absent[0])
    time, dt = time_columns(header, reading, channels), _only("dt", header)
    if not time and (reading.time not in (None, "t") or (stream.period is None and dt is None)):
        wanted = reading.time or "t"
        raise InputError(
            f"no column {quote(wanted)} for the time (`time` sets it, or use `period`); {choices(wanted, shown)}"
        )
    if stream.kind == "increments" and not stream.cumulative and dt is None and stream.period is None:
        raise InputError(NEEDS_DT)
    used = [column for column in (*time, dt, *channels) if column is not None]
    return Layout(table, header, time, dt, channels, find_decimals(table, reading, used), absent)
