"""Tell what a time that is written as a number counts: digits of a date, a spreadsheet's days, ticks, and so on."""

import re
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from ...config import Reading
from ...errors import quote
from ..fields import fold, time_unit_in
from .layout import Layout
from .timing import numbers_in

_DIGITS = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M"}
_SHORT_DIGITS = {6: "%y%m%d", 10: "%y%m%d%H%M", 12: "%y%m%d%H%M%S"}
_HEADINGS = {
    "ms": r"millis|msec|^ms$", "us": r"micros|usec|^us$", "min": r"[(\[_ ]min(utes|s)?[)\]]?$|^minutes$",
    "h": r"[(\[_ ](h|hrs?|hours)[)\]]?$|^hours$", "d": r"[(\[_ ](d|days)[)\]]?$|^days$",
}  # fmt: skip
_SECONDS = re.compile(r"[(\[_ ](s|secs?|seconds)[)\]]?$|^(secs?|seconds|x_value)$")
# Each range is about the years 1990 to 2060. Read as the default has it, none is a likely date.
_RANGES = {"100ns": (6e15, 2.9e16), "filetime": (1.22e17, 1.45e17), "ticks": (6.27e17, 6.5e17)}
_SPREADSHEET_DAYS, _LABVIEW = (29_000, 59_000), (2.9e9, 4.2e9)
_MILLISECOND_STEPS = np.array([100, 200, 250, 500, 1000, 2000, 5000, 10_000])  # As seconds, each would be odd.
_ROUND_STEPS = np.array([1, 2, 5, 10, 15, 20, 30, *(60 * np.array([1, 2, 3, 5, 6, 10, 15, 20, 30, 60, 120, 180, 240]))])


class Guess(NamedTuple):
    keys: dict[str, Any]  # That read the numbers so.
    meaning: str
    sure: bool = True  # Otherwise seconds are plausible too.


def _spells(numbers: list[float], pattern: str) -> bool:
    try:
        dates = [datetime.strptime(f"{number:.0f}", pattern) for number in numbers]
    except ValueError:
        return False
    exact = all(day.strftime(pattern) == f"{number:.0f}" for day, number in zip(dates, numbers, strict=True))
    return exact and all(1900 < day.year < 2060 for day in dates)


def _as_digits(numbers: list[float], step: float) -> Guess | None:
    """Counted seconds would not pass a month's end, or a minute's, without taking the numbers in between."""
    length, leaps = len(f"{numbers[0]:.0f}"), abs(np.diff(numbers)).max() > 2 * step
    if length in _DIGITS and _spells(numbers, _DIGITS[length]):
        return Guess({"time_format": _DIGITS[length]}, "the digits of a date")
    if (
        length in _SHORT_DIGITS
        and leaps
        and numbers[0] // 10 ** (length - 2) > 19
        and _spells(numbers, _SHORT_DIGITS[length])
    ):
        return Guess({"time_format": _SHORT_DIGITS[length]}, "the digits of a date", sure=False)
    return None


def guess_stamps(heading: str, numbers: list[float]) -> Guess | None:
    """From a time column's heading and its first numbers. None if the default reading stands."""
    steps, name = abs(np.diff(numbers)), fold(heading)
    if not steps.any() or time_unit_in(heading):
        return None
    first, step, whole = (
        float(np.median(numbers)),
        float(np.median(steps[steps > 0])),
        not (np.array(numbers) % 1).any(),
    )
    if _SECONDS.search(name) and not _LABVIEW[0] < first < _LABVIEW[1]:
        return None
    for unit, pattern in _HEADINGS.items():
        if (
            re.search(pattern, name)
            and first < 1e11
            and not _SPREADSHEET_DAYS[0] < first * (unit == "d") < _SPREADSHEET_DAYS[1]
        ):
            counter = {"time_wrap": 2**32} if unit in ("ms", "us") and whole and max(numbers) < 2**32 else {}
            return Guess({"time_unit": unit, **counter}, "what its heading says")
    if whole and (digits := _as_digits(numbers, step)):
        return digits
    for unit, (low, high) in _RANGES.items():
        if low < first < high:
            return Guess({"time_unit": unit}, "steps of 100 ns")
    if _SPREADSHEET_DAYS[0] < first < _SPREADSHEET_DAYS[1] and step <= 31:
        decimal = abs(float(f"{step:.2g}") / step - 1) < 1e-4  # As a step of seconds would be.
        days = not decimal and abs(86400 * step / _ROUND_STEPS - 1).min() < 0.02
        if days or re.search("date|day|serial|excel", name) or not decimal or step in (1, 0.5, 0.25, 7):
            sure = bool(days or re.search("date|day|serial|excel", name))
            return Guess({"time_unit": "excel"}, "a spreadsheet's days", sure)
    if _LABVIEW[0] < first < _LABVIEW[1] and not (whole and step >= 100):
        return Guess({"time_unit": "labview"}, "seconds since 1904", sure=False)
    if whole and 2.9e9 < max(numbers) < 2**32:
        return Guess({"time_unit": "ms", "time_wrap": 2**32}, "a counter of milliseconds", sure=False)
    if whole and name != "t" and first < 1e8 and abs(step / _MILLISECOND_STEPS - 1).min() < 0.01:
        return Guess({"time_unit": "ms"}, "milliseconds", sure=False)
    return None


def as_settings(keys: dict[str, Any]) -> str:
    return " and ".join(
        f'{key} = "{value}"' if isinstance(value, str) else f"{key} = {value}" for key, value in keys.items()
    )


def doubt_about(layout: Layout, reading: Reading) -> list[str]:
    """A configuration that does not say keeps the default reading of a number, but is told if that looks wrong."""
    if len(layout.timing.columns) != 1 or reading.time_unit != "auto" or reading.time_format:
        return []
    heading = layout.header[layout.timing.columns[0]].strip()
    if (guess := guess_stamps(heading, numbers_in(layout.table, layout.timing.columns[0]))) is None:
        return []
    return [
        f"the times in {quote(heading)} are read by their size, but look like {guess.meaning}; if so, set "
        f'{as_settings(guess.keys)}, and if not, time_unit = "s"'
    ]
