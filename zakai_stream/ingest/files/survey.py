"""For `init`: the settings that read a recording, found as `replay` finds its layout."""

import itertools
import logging
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Floats
from ...config import Reading
from ...errors import InputError, choices, quote
from ..fields import ABSENT, USUAL_TIME_NAMES, Record, find_column, fold, is_naming, label_of, look_up, paths_in
from ..payloads.flags import is_flag
from ..payloads.formats import parse_text, records_of
from ..payloads.nesting import lists_in, records_at
from .labels import is_generic, label_columns
from .lines import Lines
from .recordings import holds_payloads, refuse_nmea, take_head
from .sniffing import HEAD, Table, filled_width, find_table, is_blank, is_value
from .stamps import as_settings, guess_stamps
from .timing import find_timing, numbers_in

log = logging.getLogger(__name__)
_COUNTER_BITS = (16, 24, 31, 32)


class Survey(NamedTuple):
    keys: dict[str, Any]
    candidates: list[str]  # The columns, or the tags, that could be filtered.
    unnamed: bool = False  # The file has no header, and their names are made up.


def _payloads(head: list[str]) -> list[Record]:
    records: list[Record] = []
    for line in itertools.islice(itertools.filterfalse(is_blank, head), HEAD):
        try:
            records += records_of(parse_text(line))
        except InputError:
            return records or records_of(parse_text(" ".join(head)))
    return records[:HEAD]


def _as_table(records: list[Record], names: Iterable[str]) -> Table:
    header = list(dict.fromkeys(names))[:200]
    cells = [[look_up(record, name) for name in header] for record in records[:HEAD]]
    cells = [[cell[0] if isinstance(cell, list) and cell else cell for cell in row] for row in cells]
    return Table("", header, 0, [[label_of(cell) or "" for cell in row] for row in cells], [], [])


def _fields(records: list[Record]) -> list[str]:
    return [name for record in records[:HEAD] for name in paths_in(record)]


def _list_to_read(payloads: list[Record], wanted: list[str]) -> str | None:
    """The list that has the `wanted` names, if the payloads themselves do not; or with none, all the readings."""
    fields = set(_fields(payloads))
    if any(look_up(payload, name, loosely=True) is not ABSENT for payload in payloads for name in wanted):
        return None
    for path in dict.fromkeys(path for payload in payloads for path, _ in lists_in(payload)):
        records = records_at(payloads, path, [])
        names = {*_fields(records), *(label_of(value) for record in records for value in record.values())}
        outside = _as_table(payloads, (name for name in fields if not name.startswith(path.partition(".")[0])))
        numeric = [name for at, name in enumerate(outside.header) if any(map(is_value, outside.column(at)))]
        others = [name for name in numeric if fold(name) not in USUAL_TIME_NAMES and not is_naming(name)]
        if names.intersection(wanted) or (not wanted and not others and len(records) > len(payloads)):
            return path
    return None


def _of_payloads(payloads: list[Record], reading: Reading, wanted: list[str]) -> Table:
    """Their flat fields, as a table. Nested records take from around them what is asked for, and a time if need be."""
    if reading.records is None:
        return _as_table(payloads, _fields(payloads))
    inner = _fields(records := records_at(payloads, reading.records, []))
    if not records:
        lists = (path for payload in payloads for path, _ in lists_in(payload))
        raise InputError(f"no records at {quote(reading.records)}; {choices(reading.records, dict.fromkeys(lists))}")
    table = _as_table(records, inner)
    timed = find_timing(table, table.header, reading, [], periodic=True, new=True) is not None
    around = [name for name in _fields(payloads) if name in wanted or not (timed or ".0." in name)]
    return _as_table(records_at(payloads, reading.records, around), inner + around)


def _counts_rows(table: Table, column: int) -> bool:
    steps = np.diff(numbers_in(table, column))
    return len(steps) > 4 and bool(np.mean(steps == 1) > 0.9)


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
    refuse_nmea(head, reading)
    expected = [*wanted, *(reading.time or "").split("+"), *reading.where, reading.device or ""]
    payloads, expected = _payloads(head) if holds_payloads(head) else [], [name.strip() for name in expected if name]
    if reading.records is None and (nested := _list_to_read(payloads, wanted)):
        reading, keys["records"] = replace(reading, records=nested), nested
    table = _of_payloads(payloads, reading, expected) if payloads else find_table(head, reading, expected)
    header = [cell.strip() for cell in table.header or table.commented]
    if unnamed := not header and not payloads:
        header = [f"y{at + 1}" for at in range(max(map(filled_width, table.data), default=0))]
        keys["columns"] = header
    taken: list[int | None] = [at for name in (*wanted, "dt") for at in find_column(name, header)]
    device = find_column(reading.device, header) if reading.device else []
    timing = find_timing(
        table, header, reading, [*taken, *device], periodic=periodic or bool(find_column("dt", header)), new=True
    )
    if timing is None and (reading.time or not (periodic or find_column("dt", header))) and not payloads:
        raise InputError(
            f"name the time's column with --time, or give --period; {choices(reading.time or 'time', header)}"
        )
    used = [*timing.columns, timing.zone_column, *device] if timing else [*device]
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
    counters = [name for at, name in enumerate(header) if unnamed and name in numeric and _counts_rows(table, at)]
    spare = [name for name in numeric if name in counters or (name not in wanted and is_flag(name, []))]
    if len(spare) < len(numeric):
        numeric = [name for name in numeric if name not in spare]
        for name in counters:
            log.warning("column %d only counts the rows, and is left out", header.index(name) + 1)
    tags = [cell for at in labels if is_naming(header[at]) for cell in dict.fromkeys(table.column(at))]
    several = any(
        len(set(table.column(at))) > 1 for at in labels if is_naming(header[at]) and header[at] not in reading.where
    )
    if payloads:
        for at, name in itertools.product(labels, wanted[:1] * (len(wanted) == 1 == len(numeric))):
            if not find_column(name, header) and (name in table.column(at) or is_naming(header[at])):
                return Survey(keys | {f"where.{header[at]}": name, "field": numeric[0]}, numeric)
    return Survey(keys, tags if several and len(numeric) == 1 and is_generic(numeric[0]) else numeric, unnamed)


def counter_limit(times: Floats, per_second: float) -> int | None:
    """Where a counter of time starts again from 0, if these times show it doing so."""
    counts = times * per_second
    falls = np.flatnonzero(np.diff(counts) < 0)
    step = 100 * float(np.median(abs(np.diff(counts)))) if len(falls) else 0.0
    for limit in (1 << bits for bits in _COUNTER_BITS if counts.max() < 2**bits):
        if len(falls) and (counts[falls + 1] + limit - counts[falls] < min(step, limit / 4)).all():
            return limit
    return None
