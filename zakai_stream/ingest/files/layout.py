"""Work out which column of a table holds what. `init`, `check --sample` and `replay` all come through here."""

import re
from dataclasses import dataclass

from ...config import Reading, Stream
from ...errors import InputError, choices, quote
from ..fields import fold, is_naming, only_column
from ..numbers import decimal_mark, is_number
from ..payloads.flags import MOST_VALUES, is_flag
from ..payloads.reader import NEEDS_DT
from .labels import label_columns, value_column
from .sniffing import Table, filled_width, find_table
from .timing import Timing, find_timing


@dataclass(frozen=True)
class Layout:
    table: Table
    header: list[str]
    timing: Timing
    dt: int | None
    channels: list[int | None]
    tagged: list[bool]  # By channel: its column is the values of a long table, and its path a label there.
    labels: list[int]  # The columns that may say which sensor a row is of.
    where: dict[int, str]  # By column.
    decimals: dict[int, str | None]  # By column that is read.
    absent: list[str]  # A complaint for each channel that has no column.
    device: int | None  # It is among the labels, as these are.
    flags: list[int]


def find_decimals(table: Table, reading: Reading, columns: list[int]) -> dict[int, str | None]:
    """A column's own cells decide if they can, and otherwise the whole table's."""
    cells = [cell for row in table.rows[:200] for cell in row[:200]]
    commas = table.delimiter == ";" and any("," in cell and is_number(cell) for cell in cells)
    usual = decimal_mark(cells) or ("," if commas else None)
    return {column: reading.decimal or decimal_mark(table.column(column)) or usual for column in columns}


def doubtful_points(layout: Layout) -> list[str]:
    """Where semicolons suggest a decimal comma, 21.600 may be a whole number, and nothing in the sample shows which."""
    return [
        f"in column {quote(layout.header[column].strip())}, {cell} may be {cell.replace('.', '')} or {float(cell):g}"
        for column, mark in layout.decimals.items()
        if mark is None and layout.table.delimiter == ";"
        for cell in [cell for cell in layout.table.column(column) if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", cell)][:1]
    ]


def _made_up_header(table: Table, stream: Stream, paths: list[str]) -> list[str]:
    """With none in the file, the columns are the time and then the channels."""
    reading = stream.reading
    if not table.rows:
        raise InputError("it holds no rows of numbers")
    extra, name = max(map(filled_width, table.rows)) - len(paths), reading.time or "t"
    header = [name] * (extra > 0) + paths
    untimed = extra > 0 and stream.period is not None and not find_timing(table, header, reading, [], periodic=True)
    if untimed or table.width - len(paths) > 1 + all(not row[-1].strip() for row in table.rows):
        if table.commented:
            return table.commented
        example = ", ".join(f'"{name}"' for name in [name] * (not untimed) + paths)
        raise InputError(f"there is no header, and {table.width} columns; name them, as in columns = [{example}, ...]")
    return header


def _named_column(name: str, key: str, header: list[str]) -> int:
    if (column := only_column(name, header)) is None:
        raise InputError(f"no column {quote(name)} for `{key}`; {choices(name, map(str.strip, header))}")
    return column


def _long_values(
    table: Table, header: list[str], reading: Reading, taken: list[int | None], tags: list[str]
) -> int | None:
    """The column of values, if the table may be a long one that has these tags."""
    if reading.value is not None:
        return _named_column(reading.value, "value", header)
    labels = label_columns(table, header, taken)
    seen = {fold(tag) for tag in tags} & {fold(cell) for column in labels for cell in table.column(column)}
    column = value_column(table, header, [*taken, *labels])
    if seen and column is None:
        raise InputError(f"{quote(tags[0])} is a tag; name the column of its readings with `value` (for init, --value)")
    return column if seen or any(is_naming(header[at]) for at in labels) else None


def arrange(table: Table, header: list[str], stream: Stream) -> Layout:
    """The layout under a header, which is also how a new header part-way through a file is taken."""
    reading, shown = stream.reading, [cell.strip() for cell in header]
    paths = stream.paths
    channels, dt = [only_column(path, header) for path in paths], only_column("dt", header)
    where = {_named_column(name, "where", header): text for name, text in reading.where.items()}
    device = None if reading.device is None else _named_column(reading.device, "device", header)
    periodic = stream.period is not None or dt is not None
    timing = find_timing(table, header, reading, [*channels, dt, device], periodic=periodic)
    used = [dt, device, *timing.columns, timing.zone_column] if timing else [dt, device]
    tags = [path for path, column in zip(paths, channels, strict=True) if column is None]
    if reading.value is not None and not tags:
        raise InputError("`value` is for a long table, but every channel has a column of its own; remove it")
    long = reading.value is not None or len(tags) == len(paths)
    values = _long_values(table, header, reading, [*used, *channels], tags) if long else None
    tagged = [column is None and values is not None for column in channels]
    channels = [values if column is None else column for column in channels]
    absent = [
        f"no column {quote(path)} for channel {quote(channel)} (`fields` sets it); {choices(path, shown)}"
        for channel, path, column in zip(stream.channels, paths, channels, strict=True)
        if column is None
    ]
    if len(absent) == len(channels):
        raise InputError(absent[0])
    if timing is None and (reading.time not in (None, "t") or not periodic):
        wanted = reading.time or "t"
        raise InputError(
            f"no column {quote(wanted)} for the time (`time` sets it, or use `period`); {choices(wanted, shown)}"
        )
    timing = timing or Timing()
    if stream.kind == "increments" and not (stream.cumulative or periodic or timing.step):
        raise InputError(NEEDS_DT)
    free = [at for at in range(min(len(header), 200)) if at not in (*used, *channels, *where)]
    flags = [at for at in free if is_flag(header[at], paths) and len(set(table.column(at))) <= MOST_VALUES]
    labels = sorted(
        {*label_columns(table, header, [*used, *channels]), *where, *flags, *([] if device is None else [device])}
    )
    decimals = find_decimals(table, reading, [at for at in (*timing.columns, dt, *channels) if at is not None])
    return Layout(table, header, timing, dt, channels, tagged, labels, where, decimals, absent, device, flags)


def find_layout(lines: list[str], stream: Stream) -> Layout:
    reading = stream.reading
    paths = stream.paths
    times = [part.strip() for part in (reading.time or "t").split("+")]
    table = find_table(
        lines, reading, [*paths, *times, *reading.where, "dt", *filter(None, [reading.value, reading.device])]
    )
    return arrange(table, list(reading.columns) or table.header or _made_up_header(table, stream, paths), stream)
