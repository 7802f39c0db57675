"""Where a table keeps its time: in one column or several, or as a start and an increment; and in which zone."""

import re
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from ...config import Reading
from ...errors import InputError, quote
from ..fields import USUAL_TIME_NAMES, bare_name, find_column, only_column
from ..numbers import decimal_mark, is_number, read_number, split_unit
from ..times.parsing import TimeReader
from ..times.zones import is_zone, zone_in
from .sniffing import Table, is_dated, split_cells, uncommented

_PARTS = {
    "year": "year yr yy yyyy jahr", "month": "month mon mo mm monat", "day": "day dy dd tag",
    "yday": "doy yday jday day_of_year julian_day", "hour": "hour hr hh h stunde", "minute": "minute min mn mm mi",
    "second": "second sec ss", "hhmm": "hhmm hrmn hour_minute", "hhmmss": "hhmmss",
}  # fmt: skip
_CLOCKS = ("time", "clock", "lst", "local_time", "time_of_day", "zeit", "uhrzeit")
_DATE_DIGITS = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)((?:[0-5]\d){0,3})")
_IN_ORDER = ("year", "month", "day", "hour", "minute", "second")
_TIMELIKE = re.compile(r"time|stamp|epoch|elapsed|millis|micros|^(x_value|ms|secs?|seconds|zeit|temps|tiempo|ticks)$")
_ZONE_HEADING = re.compile(r"^tz|zone|utc|gmt|offset")
_ZONE_LINE = re.compile(
    r"time ?_?zone|\btz\b|zeitzone|utc offset|(times?|timestamps?|dates?) (are )?(given )?in\b", re.I
)
_STARTS = re.compile(r"start( ?time)?|t0|x0|x ?origin|x ?zero|first sample time")
_STEPS = re.compile(r"(x ?|time )?incr(ement)?|delta ?[xt]|dt|(sampl(e|ing)|time|log(ging)?) ?(interval|period|step)")
_RATES = re.compile(r"sampl(e|ing) ?(rate|freq(uency)?)|fs")
_SECONDS = {"": 1.0, "s": 1.0, "sec": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9, "min": 60.0}
_HERTZ = {"": 1.0, "Hz": 1.0, "S/s": 1.0, "Sa/s": 1.0, "kHz": 1e3, "kS/s": 1e3, "kSa/s": 1e3, "MHz": 1e6, "MSa/s": 1e6}


@dataclass(frozen=True)
class Timing:
    columns: list[int] = field(default_factory=list)
    roles: tuple[str, ...] = ()  # Of each column, if they hold a date's numbers apart.
    zone_column: int | None = None
    zone: str | None = None  # As the header or the preamble names it.
    start: float = 0.0  # With no columns, the time of the first row; and the step, if the file gives one.
    step: float | None = None

    def as_written(self, cells: list[str]) -> str:
        """A row's time, for a `time_format`. A clock in digits gets its leading zeros back."""
        widths = [{"hhmm": 4, "hhmmss": 6}.get(role, 0) for role in self.roles or [""] * len(self.columns)]
        return " ".join(cells[column].strip().zfill(width) for column, width in zip(self.columns, widths, strict=True))

    def text(self, cells: list[str]) -> str:
        """A row's time, as `TimeReader` takes it."""
        if not self.roles:
            return " ".join([cells[column] for column in self.columns])
        parts = {role: cells[column].strip() for role, column in zip(self.roles, self.columns, strict=True)}
        try:
            numbers = {role: read_number(text) for role, text in parts.items() if role not in ("date", "clock")}
            if "hhmmss" in numbers:
                numbers["hhmm"], numbers["second"] = divmod(numbers["hhmmss"], 100)
            if digits := _DATE_DIGITS.fullmatch(parts.get("date", "")):
                parts["date"] = "-".join(digits.groups()[:3])
            hour, minute = divmod(numbers["hhmm"], 100) if "hhmm" in numbers else (numbers.get("hour", 0), 0)
            seconds = 3600 * hour + 60 * (minute + numbers.get("minute", 0)) + numbers.get("second", 0)
            if "date" not in parts:
                year = int(numbers["year"]) + (0 if numbers["year"] > 99 else 2000 if numbers["year"] < 70 else 1900)
                day = np.datetime64(f"{year}-{int(numbers.get('month', 1)):02}-{int(numbers.get('day', 1)):02}")
                parts["date"] = str(day + int(numbers.get("yday", 1)) - 1)
            clock = f"{int(seconds // 3600)}:{int(seconds // 60 % 60):02}:{seconds % 60:012.9f}"
        except (ValueError, OverflowError, KeyError):
            raise InputError(f"cannot read the time {quote(' '.join(parts.values()))}") from None
        return f"{parts['date']} {parts.get('clock', clock)}"


def _wants_a_clock(found: dict[str, int]) -> bool:
    return bool(found.keys() & {"date", "yday", "day"}) and not found.keys() & {"clock", "hour", "hhmm", "hhmmss"}


def _clock_role(cells: list[str], *, hours: bool) -> list[str]:
    """Of a time of day in digits, which may have lost its leading zeros. Small numbers may be taken for `hours`."""
    if not cells or not all(re.fullmatch(r"\d{1,6}(\.\d+)?", cell) for cell in cells):
        return []
    longest = max(len(cell.partition(".")[0]) for cell in cells)
    if longest > 2:
        return ["hhmmss" if longest > 4 else "hhmm"] * all(float(cell) % 100 < 61 for cell in cells)
    return ["hour"] * hours


def _roles(table: Table, header: list[str], columns: range | list[int], *, named: bool = False) -> dict[str, int]:
    """By heading. `mm` is the month until there is one, and then the minute.

    A clock after a date may be headed by its zone; or by anything, if the user has `named` it.
    """
    found: dict[str, int] = {}
    for column in columns:
        name, cells = bare_name(header[column]).replace(" ", "_"), table.column(column)[:20]
        roles = [role for role, names in _PARTS.items() if name in names.split() and all(map(is_number, cells))]
        if cells and all(map(is_dated, cells)):
            clocks = [re.fullmatch(r"\d\d?:\d\d[\d:.,]*( ?[ap]m)?", cell, re.I) for cell in cells]
            roles = ["clock"] if all(clocks) else ["date"] * (not any(":" in cell for cell in cells))
        elif cells and all(len(cell) == 8 and _DATE_DIGITS.fullmatch(cell) for cell in cells):
            roles = ["date"]
        elif not roles and _wants_a_clock(found) and (named or name in _CLOCKS or is_zone(name)):
            roles = _clock_role(table.column(column), hours=named or name != "time")
        if role := next((role for role in roles if role not in found and cells), None):
            numbers = numbers_in(table, column) if role == "hour" else []
            found["hhmm" if max(numbers, default=0) > 24 else role] = column
    return found


def _spread(table: Table, header: list[str], free: list[int]) -> Timing | None:
    """A time that is spread over several columns."""
    roles = _roles(table, header, free)
    if "year" in roles and ("yday" in roles or {"month", "day"} <= roles.keys()):
        unwanted = ("date", "yday" if "day" in roles and "month" in roles else "month")
    elif "date" in roles and roles.keys() & {"clock", "hour", "hhmm", "hhmmss"}:
        unwanted = ("year", "month", "day", "yday", *(("hour", "hhmm", "minute", "second") if "clock" in roles else ()))  # type: ignore[assignment]
    else:
        return None
    roles = {role: column for role, column in roles.items() if role not in unwanted}
    return Timing(list(roles.values()), () if list(roles) == ["date", "clock"] else tuple(roles))


def _named(table: Table, header: list[str], name: str) -> Timing | None:
    parts = [name] if find_column(name, header) else name.split("+")
    columns: list[int] = []
    for part in map(str.strip, parts):  # A month and a minute may both be headed mm.
        twice = sum(other.strip() == part for other in parts) > 1
        found = find_column(part, header) if twice else [only_column(part, header)]
        columns += [column for column in found if column is not None and column not in columns][:1]
    if len(columns) < len(parts) or len(parts) > 6:
        return None
    roles = _roles(table, header, columns, named=True) if len(parts) > 1 else {}
    if len(roles) == len(parts) and list(roles) != ["date", "clock"] and roles.keys() & {"date", "year"}:
        return Timing(columns, tuple(roles))
    numbers = len(parts) > 2 and all(is_number(cell) for column in columns for cell in table.column(column))
    return Timing(columns, _IN_ORDER[: len(parts)] if numbers else ())


def numbers_in(table: Table, column: int) -> list[float]:
    """The sample's, if that is all that it has there."""
    cells = table.column(column)
    mark = decimal_mark(cells)
    try:
        return [read_number(cell, mark) for cell in cells] if all(map(is_number, cells)) else []
    except InputError:
        return []


def _runs_one_way(table: Table, column: int) -> bool:
    """As a clock does, forwards or backwards, but for a few steps. Dates always count."""
    cells, signs = table.column(column), [np.sign(b - a) for a, b in pairwise(numbers_in(table, column))]
    if cells and sum(map(is_dated, cells)) > len(cells) / 2:
        return len(set(cells)) > 1 or len(cells) == 1
    most, fewest = sorted((signs.count(1), signs.count(-1)), reverse=True)
    return len(cells) == 1 or (most > len(signs) / 20 and fewest <= most / 20)


def _by_content(table: Table, header: list[str], free: list[int], *, evident: bool) -> int | None:
    """If the time must be `evident`, a column that merely rises is not enough."""
    best, chosen = 0, None
    for column in (column for column in free[:200] if _runs_one_way(table, column)):
        numbers, named = numbers_in(table, column), bool(_TIMELIKE.search(bare_name(header[column])))
        counter = len(numbers) > 1 and {b - a for a, b in pairwise(numbers)} == {1} and numbers[0] < 1e9
        epoch = len(numbers) > 2 and any(9e8 < numbers[0] / 1000**power < 2.2e9 for power in range(4))
        epoch |= all(map(_DATE_DIGITS.fullmatch, table.column(column)))
        leading = column == 0 and len(set(numbers)) > 4 and not (counter or evident)
        dated = not numbers and is_dated(table.column(column)[0])
        if (merit := 4 * dated + 3 * epoch + 2 * named + leading) > best:
            best, chosen = merit, column
    return chosen


def _settings(table: Table, header: list[str]) -> dict[str, str]:
    """What the preamble says, as pairs on a line; and what stands under the header's own headings."""
    pairs = [pair for row in table.under for pair in zip(header, row, strict=False)]
    for line in map(uncommented, table.preamble[-500:]):
        cells = [cell for cell in split_cells(line, table.delimiter) if cell.strip()]
        found = re.fullmatch(r"([^\d:=,;\t]+\d?(?:\W*\w*[)\]])?)\s*[:=]\s*(.+?)[,;\t ]*", line[:300])
        pairs += [(found[1], found[2])] if found else [(cells[0], cells[1])] if len(cells) > 1 else []
    return {key.strip(): value.strip() for key, value in pairs if value.strip()}


def _regular(table: Table, header: list[str], reading: Reading) -> Timing | None:
    """A start and an increment, or a sampling rate."""
    start, step = "0", None
    for key, value in _settings(table, header).items():
        name, (number, unit) = bare_name(key).replace("_", " "), split_unit(value)
        unit = unit or "".join(re.findall(r"[(\[](.*?)[)\]]", key)[:1])
        if _STARTS.fullmatch(name):
            start = f"{read_number(number, reading.decimal) * _SECONDS.get(unit, 1.0)}" if is_number(number) else value
        elif is_number(number) and (size := read_number(number, reading.decimal)) > 0:
            if _STEPS.fullmatch(name) and unit in _SECONDS:
                step = size * _SECONDS[unit]
            elif _RATES.fullmatch(name) and unit in _HERTZ:
                step = 1 / (size * _HERTZ[unit])
    return (
        None
        if step is None
        else Timing(start=TimeReader(replace(reading, time_unit="s", time_format=None)).read(start), step=step)
    )


def _zoned(timing: Timing, table: Table, header: list[str], free: list[int]) -> Timing:
    def holds_zones(column: int) -> bool:
        cells = table.column(column)
        beside = column - 1 in timing.columns and not any(map(is_number, cells))
        return bool(cells and (beside or _ZONE_HEADING.search(bare_name(header[column])))) and all(map(is_zone, cells))

    under = [row[at] for row in table.under for at in timing.columns if at < len(row)]
    lines = [line for line in table.preamble if _ZONE_LINE.search(line[:300])]
    zone = next(filter(None, map(zone_in, [*(header[column] for column in timing.columns), *under, *lines])), None)
    return replace(timing, zone_column=next(filter(holds_zones, free[:200]), None), zone=zone)


def find_timing(
    table: Table, header: list[str], reading: Reading, taken: list[int | None], *, periodic: bool, new: bool = False
) -> Timing | None:
    """`periodic` says that a period is known. That is then used before a time of an unusual name, unless `new`."""
    free = [column for column in range(len(header)) if column not in taken]
    if reading.time is not None:
        found = _named(table, header, reading.time)
        return found and _zoned(found, table, header, free)
    usual = [at for name in USUAL_TIME_NAMES for at in find_column(name, header)[:1] if at in free]
    usual = [column for column in usual if table.column(column) or not table.data]
    usual = [column for column in usual if not (periodic and table.data) or _runs_one_way(table, column)]
    exact = usual[:1] == find_column("t", header)[:1] != [] and _runs_one_way(table, usual[0])
    spread = None if exact or (periodic and not usual and not new) else _spread(table, header, free)
    pair = [at for name in ("date", "time") for at in find_column(name, header)[:1] if at in free]
    if spread is None and not exact and len(pair) == 2 and not any(":" in cell for cell in table.column(pair[0])):
        whole = any(re.search(r"\d{4}\D\d+\D\d|\D\d{4} |\d{9}", cell) for cell in table.column(pair[1]))
        spread = None if whole else Timing(pair)
    if spread and (not usual or usual[0] in spread.columns or not _runs_one_way(table, usual[0])):
        return _zoned(spread, table, header, free)
    if periodic and not usual and not new:
        return None
    column = next((at for at in usual if _runs_one_way(table, at)), None)
    column = _by_content(table, header, free, evident=True) if column is None else column
    if column is None and not periodic:
        if regular := _regular(table, header, reading):
            return regular
        column = usual[0] if usual else _by_content(table, header, free, evident=False)
    return None if column is None else _zoned(Timing([column]), table, header, free)
