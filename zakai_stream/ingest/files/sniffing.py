"""Find the table in a file's first lines: its delimiter, its header, and where its rows begin."""

import csv
import functools
import itertools
import re
from collections import Counter
from dataclasses import dataclass

from ...config import Reading
from ...errors import InputError
from ..fields import USUAL_TIME_NAMES, find_column
from ..numbers import MISSING, SPREADSHEET_ERRORS, SWITCHES, is_number, split_unit

COMMENTS = ("#", "//", "%")
HEAD, LONGEST_HEAD = 200, 12_800  # Lines that the layout is worked out from: at first, and after a long preamble.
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


def uncommented(line: str) -> str:
    return line.lstrip("#%/ ") if is_blank(line) else line


def is_dated(cell: str) -> bool:
    return len(cell) < 60 and _DATED.search(cell) is not None


def is_value(cell: str) -> bool:
    """A number, with or without a unit; or the state of a switch."""
    return is_number(cell) or cell.strip().lower() in SWITCHES or bool(split_unit(cell)[1])


def is_data(cells: list[str]) -> bool:
    """Whether half of the filled cells are values or times; or a wide row has one of each."""
    filled = [cell for cell in cells[:200] if cell.strip().lower() not in MISSING]
    values = [is_value(cell) for cell in filled]
    dates = sum(not value and is_dated(cell) for value, cell in zip(values, filled, strict=True))
    return 2 * (sum(values) + dates) >= max(len(filled), 1) or (len(cells) > 3 and dates > 0 and any(values))


def filled_width(cells: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell.strip()), default=0)


@dataclass(frozen=True)
class Table:
    delimiter: str
    header: list[str]  # Empty if there is none.
    first_line: int  # The index of the first line after the header.
    rows: list[list[str]]  # A sample.
    preamble: list[str]
    commented: list[str]  # With no header, a comment that could serve as one.

    @property
    def width(self) -> int:
        return max((len(row) for row in self.rows[len(self.under) :][:5]), default=0)

    @functools.cached_property
    def under(self) -> list[list[str]]:
        """The rows of units or settings just under the header. They have only words where the rest has figures."""

        def figures(row: list[str]) -> list[bool]:
            return [is_number(cell) or is_dated(cell) for cell in row[:200]]

        later = list(zip(*map(figures, self.rows[3:13]), strict=False))
        usual = [at for at, column in enumerate(later) if all(column) and self.header]

        def is_wordy(row: list[str]) -> bool:
            cells = [row[at] for at in usual if at < len(row) and row[at].strip().lower() not in MISSING]
            return bool(cells) and not any(figures(cells))

        return list(itertools.takewhile(is_wordy, self.rows[:3]))

    def column(self, index: int) -> list[str]:
        """The sample's filled cells, from its rows of data."""
        cells = (row[index].strip() for row in self.data if index < len(row))
        return [cell for cell in cells if cell.lower() not in MISSING]

    @functools.cached_property
    def data(self) -> list[list[str]]:
        return [row for row in self.rows[len(self.under) : HEAD] if is_data(row)]


def _body(split: dict[int, list[str]], count: int) -> tuple[int, int, int]:
    """The usual width of a row, the line of the first, and how many there are. A preamble has numbers too."""
    data = [at for at, cells in split.items() if is_data(cells)]
    later = data[len(data) // 2 :] if len(data) > 20 else data
    usual = max(Counter(len(split[at]) for at in later).most_common(), key=lambda pair: pair[::-1], default=(0, 0))[0]
    rows = [at for at in data if len(split[at]) == usual]
    opens = [is_value(split[at][0]) or is_dated(split[at][0]) for at in rows] if usual else []
    numbered = opens[-min(len(opens), 10) :].count(True) > 5  # Then a line that opens with a word is a setting.
    first = next((at for at, number in zip(rows, opens, strict=False) if number or not numbered), count)
    return usual, first, len(rows)


def _has_row_names(header: list[str], rows: list[list[str]], lines: list[str], delimiter: str) -> bool:
    """R gives them no heading. A decimal comma also makes a cell too many, but then no point or date comes with it."""
    if not header or not rows or any(len(row) != len(header) + 1 for row in rows) or not rows[0][-1].strip():
        return False
    quoted = all(line.startswith('"') for line in lines) and not any(is_dated(row[0]) for row in rows)
    counted = [row[0] for row in rows] == [str(at + 1) for at in range(len(rows))]
    plain = delimiter != "," or any(is_dated(cell) or "." in cell for cell in rows[0][1:])
    return len({row[0] for row in rows}) == len(rows) and (quoted or (counted and plain))


def _candidate(lines: list[str], delimiter: str, names: list[str]) -> tuple[tuple[float, ...], Table]:
    """The table that this delimiter gives, and how well it fits: the names it finds, then how regular it is."""
    split = {at: split_cells(line, delimiter) for at, line in enumerate(lines) if not is_blank(line)}
    usual, first, count = _body(split, len(lines))
    commented: list[str] = []
    labels = Counter(
        cell.strip() for cells in split.values() if len(cells) == usual and is_data(cells) for cell in set(cells)
    )
    names = [name for name in names if labels[name] < 2]  # One that fills rows is a long table's tag.
    best: tuple[tuple[int, bool, bool, bool, bool, int], list[str]] = ((0, False, False, False, False, -1), [])
    for at, line in enumerate(lines[: max(first + 1, 30)]):
        cells = split_cells(text := uncommented(line), delimiter)
        if delimiter == " " and len(cells) != usual and not (text.startswith('"') and len(cells) == usual - 1):
            cells = re.split(r"\s{2,}", text.strip())  # Headings with spaces in them, set apart by two or more.
        if best[1] and at >= first and (is_data(cells) or any(map(is_dated, cells[:200]))):
            continue
        named = sum(bool(find_column(name, cells[:2000])) for name in names)
        fits = filled_width(cells) <= usual <= len(cells) + 1 and filled_width(cells) > usual // 2
        wordy = not any(map(is_number, cells[:200])) and not any(map(is_dated, cells[1:2] * (len(cells) < 4)))
        timed = (
            wordy
            and at < first
            and len(cells) >= usual > 1
            and any(find_column(name, cells[:200]) for name in USUAL_TIME_NAMES)
        )
        near = first - at <= 4 and wordy and len(cells) >= usual and filled_width(cells) > usual // 2
        following = [split[line] for line in range(at + 1, at + 5) if line in split]
        if named and wordy and sum(len(row) == len(cells) and is_data(row) for row in following) > 1:
            near = timed = fits = True  # It has rows of its own, though a later header may bring in another width.
        if named or (at < first and not is_blank(line) and ((fits and not is_data(cells)) or near)):
            best = max(best, ((named, near or timed, timed, fits, not is_blank(line), -at), cells))
        elif near and filled_width(cells) == usual and not commented:
            commented = cells
    (named, near, _, fits, _, at), header = best
    start = 1 - at if header else first
    rows = [cells for at, cells in split.items() if at >= start]
    if _has_row_names(header, rows, [line for line in lines[start:] if not is_blank(line)], delimiter):
        header = ["", *header]
    again = (at for at, row in enumerate(rows) if at > 3 and not is_data(row) and len(set(row) & set(header)) > 1)
    changed = next((at for at in again if rows[at] != header), None)  # Past a new header, the columns are others.
    regular = count / max(len(rows), count, 1) if header else count / max(len(split), 1)
    table = Table(delimiter, header, start, rows[:changed], lines[: start - bool(header)], commented)
    return (named, usual > 1 or not count, fits or near or not header, round(regular * 4), usual > 1), table


def find_table(lines: list[str], reading: Reading, names: list[str]) -> Table:
    """`names` are headings to expect. More lines are looked at for as long as they may all be preamble."""
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" ")) if lines else None
    chosen = reading.delimiter or (declared and declared[1])
    lines, size = [line[:100_000] for line in ([""] * bool(declared) + lines[bool(declared) : LONGEST_HEAD])], HEAD
    while True:
        found = (_candidate(lines[:size], delimiter, names) for delimiter in ([chosen] if chosen else _DELIMITERS))
        table = max(found, key=lambda pair: pair[0])[1]
        opening = [row[0] for row in table.data[-10:]]
        settings = not any(is_dated(cell) for row in table.data[-1:] for cell in row) and not any(
            map(is_value, opening)
        )
        if size >= len(lines) or (len(table.data) >= 20 and not settings):
            return table
        size *= 4
