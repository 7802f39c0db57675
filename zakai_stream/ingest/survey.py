"""For `init`: the settings that read a recording, found as `replay` finds its layout."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats
from ..config import Reading
from ..errors import InputError, choices, quote
from .fields import find_column, look_up, paths_in
from .formats import parse_text, records_of
from .labels import is_generic, is_naming, label_columns
from .lines import Lines
from .recordings import holds_payloads, take_head
from .sniffing import HEAD, Table, filled_width, find_table, is_blank, is_value
from .stamps import as_settings, guess_stamps
from .timing import find_timing, numbers_in

_COUNTER_BITS = (16, 24, 31, 32)


class Survey(NamedTuple):
    keys: dict[str, Any]
    candidates: list[str]  # The columns, or the tags, that could be filtered.
    unnamed: bool = False  # The file has no header, and their names are made up.


def _of_payloads(head: list[str]) -> Table:
    """Their flat fields, as a table."""
    records = []
    for line in itertools.islice(itertools.filterfalse(is_blank, head), HEAD):
        try:
            records += records_of(parse_text(line))
        except InputError:
            records = records or records_of(parse_text(" ".join(head)))
            break
    names = list(dict.fromkeys(name for record in records[:HEAD] for name in paths_in(record)))[:200]
    cells = [[look_up(record, name) for name in names] for record in records[:HEAD]]
    cells = [[cell[0] if isinstance(cell, list) and cell else cell for cell in row] for row in cells]
    return Table(
        "",
        names,
        0,
        [[str(cell) if isinstance(cell, str | int | float) else "" for cell in row] for row in cells],
        [],
        [],
    )


def _numbers(heading: str, numbers: list[float], reading: Reading) -> dict[str, Any]:
    if reading.time_unit != "auto" or reading.time_format or (guess := guess_stamps(heading, numbers)) is None:
        return {}
    if not guess.sure:
        flags = as_settings(guess.keys).split(" and ")[0].replace("time_", "--time-").replace(" = ", " ")
        raise InputError(
            f"the times in {quote(heading)}, such as {numbers[0]:.15g}, could be {guess.meaning} or plain seconds; "
            f"give {flags} or --time-unit s"
        )
    return guess.keys


def survey(path: str, reading: Reading, wanted: list[str], *, periodic: bool) -> Survey:
    """`reading` has what the user has said, and `wanted` the names of the channels and inputs, if any."""
    head = take_head(iter(Lines(path, sheet=reading.sheet)))
    keys: dict[str, Any] = {}
    if all(map(is_blank, head)):
        raise InputError("it is empty")
    payloads, expected = holds_payloads(head), [*wanted, *(reading.time or "").split("+"), *reading.where]
    table = _of_payloads(head) if payloads else find_table(head, reading, [name.strip() for name in expected if name])
    header = [cell.strip() for cell in table.header or table.commented]
    if unnamed := not header and not payloads:
        header = [f"y{at + 1}" for at in range(max(map(filled_width, table.data), default=0))]
        keys["columns"] = header
    taken: list[int | None] = [at for name in (*wanted, "dt") for at in find_column(name, header)]
    timing = find_timing(table, header, reading, taken, periodic=periodic or bool(find_column("dt", header)), new=True)
    if timing is None and (reading.time or not (periodic or find_column("dt", header))) and not payloads:
        raise InputError(
            f"name the time's column with --time, or give --period; {choices(reading.time or 'time', header)}"
        )
    used = [*timing.columns, timing.zone_column] if timing else []
    if (
        timing
        and timing.columns
        and not (payloads and header[timing.columns[0]] == "timestamp" and "fields" in head[0])
    ):
        if unnamed and len(timing.columns) == 1:
            header[timing.columns[0]] = "t"
        keys["time"] = " + ".join(header[at] for at in timing.columns)
        if len(timing.columns) == 1:
            keys |= _numbers(keys["time"], numbers_in(table, timing.columns[0]), reading)
    labels = label_columns(table, header, [*used, *taken])
    numeric = [
        name
        for at, name in enumerate(header)
        if name and at not in (*used, *labels) and name != "dt" and not name.startswith("true_")
        if at in taken or any(map(is_value, table.column(at)))
    ]
    tags = [cell for at in labels if is_naming(header[at]) for cell in dict.fromkeys(table.column(at))]
    several = any(
        len(set(table.column(at))) > 1 for at in labels if is_naming(header[at]) and header[at] not in reading.where
    )
    if payloads:
        for at, name in itertools.product(labels, wanted[:1] * (len(wanted) == 1 == len(numeric))):
            if not find_column(name, header) and (name in table.column(at) or is_naming(header[at])):
                return Survey(keys | {f"where.{header[at]}": name, "field": numeric[0]}, numeric)
    return Survey(
        keys, tags if several and len(numeric) == 1 and is_generic(numeric[0]) and not payloads else numeric, unnamed
    )


def counter_limit(times: Floats, per_second: float) -> int | None:
    """Where a counter of time starts again from 0, if these times show it doing so."""
    counts = times * per_second
    falls = np.flatnonzero(np.diff(counts) < 0)
    step = 100 * float(np.median(abs(np.diff(counts)))) if len(falls) else 0.0
    for limit in (1 << bits for bits in _COUNTER_BITS if counts.max() < 2**bits):
        if len(falls) and (counts[falls + 1] + limit - counts[falls] < min(step, limit / 4)).all():
            return limit
    return None
