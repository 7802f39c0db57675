"""Read a time as seconds since 1970. A fraction is rounded once, so every spelling of an instant gives one float."""

import contextlib
import functools
import math
import re
from datetime import UTC, date, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from ...arrays import Floats
from ...config import Reading
from ...config.records import TIME_UNITS
from ...errors import InputError, Misread, quote
from ..numbers import MISSING, is_number, largest_magnitude, read_number
from .zones import AMBIGUOUS, OFFSETS, PLACE, zone_named

LATEST = 1e12  # Seconds either side of 1970.
# A whole number between these is a date such as 20250428110000, and not milliseconds of the year 2611.
FIRST_COMPACT_DATE, _LAST_COMPACT_DATE = 1.9e13, 2.1e13
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_CLOCK = re.compile(
    r"(?<![\d:+])(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,](\d{1,12}))?)?(?: ?([ap])\.?m\.?)?"
    r"(?: ?(z|[a-z]{2,4}(?![a-z]))?(?:([+-])(\d{1,2}):?(\d\d)?)?)?(?: ?\([^)]*\)|\[[^]]*\]| [a-z]{3,4}$)?",
    re.ASCII,
)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)[t _-]?(\d\d):?(\d\d):?(\d\d)(.*)", re.ASCII)
_ISO_LINES = re.compile(r"(?:(?:19|20)\d\d-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,9})?Z?\n)++", re.ASCII)
_PLACED = re.compile(rf"(.*[T ][\d:.,]+) ?\[?({PLACE.pattern})\]?")  # With a place, and no offset.
_WEEKDAY = re.compile(r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*")
_EPOCH = date(1970, 1, 1).toordinal()


@functools.lru_cache(maxsize=256)
def _days(text: str) -> tuple[int | None, int | None]:
    """A date as days since 1970: read day first, and month first. None where that reading is impossible."""
    words = re.findall(
        r"\d+|[a-z]+", _WEEKDAY.sub("", re.sub(r"(?<=\d)(?:st|nd|rd|th|t)\b|\bat\b", "", text)), re.ASCII
    )
    named = [index + 1 for word in words for index, month in enumerate(_MONTHS) if word[2:] and month.startswith(word)]
    digits = [word for word in words if word.isdigit() and len(word) <= 4]
    if len(words) != 3 or len(digits) + len(named) != 3 or len(named) > 1:
        return None, None
    numbers = list(map(int, digits))
    if len(digits[0]) == 4:
        readings = [(numbers[0], *named, *numbers[1:])] * 2
    else:
        year = numbers[-1] + (0 if len(digits[-1]) > 2 else 2000 if numbers[-1] < 70 else 1900)
        day_first = (year, *(named or numbers[1:2]), numbers[0])
        readings = [day_first, day_first if named or "." in text else (year, numbers[0], numbers[1])]

    def count(parts: tuple[int, ...]) -> int | None:
        try:
            return date(*parts).toordinal() - _EPOCH
        except ValueError:
            return None

    return count(readings[0]), count(readings[1])


class TimeReader:
    """It remembers the last time, which settles the hour that repeats when the clocks go back."""

    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self.unit = reading.time_unit
        self.decimal = reading.decimal
        self.day_first = reading.day_first
        self.last: float | None = None
        self.step = 0.0
        self.backwards = False  # The newest comes first.
        self._zone: tzinfo | None = None if reading.timezone == "UTC" else ZoneInfo(reading.timezone)

    @property
    def plain(self) -> bool:
        """Whether a number can be read without regard to its spelling, or to the one before."""
        return not (self.reading.time_format or self.reading.time_wrap)

    def set_zone(self, name: str) -> None:
        """For times that name none. An abbreviation that several zones share leaves it to `timezone`."""
        if (zone := zone_named(name)) is not None:
            self._zone = zone if zone.utcoffset(None) != timedelta(0) else None
        elif name.lower() not in AMBIGUOUS:
            raise Misread(f"the zone {quote(name)} is unknown; check its spelling, or run pip install --upgrade tzdata")
        elif self.reading.timezone == "UTC":
            raise Misread(f'the zone {quote(name)} could be one of several; set timezone = "America/Chicago", or yours')

    def read_in(self, value: str, zone: str) -> float:
        usual = self._zone
        try:
            self.set_zone(zone)
            return self.read(value) if zone_named(zone) else self._dated(f"{value} {zone}".lower())
        finally:
            self._zone = usual

    def read(self, value: object, unit: str | None = None) -> float:
        seconds = self._read(value, unit or self.unit)
        if self.reading.time_wrap is None or unit == "s" != self.unit:
            return seconds
        turn = self.reading.time_wrap / TIME_UNITS.get(self.unit, (1, 0))[0]
        self.last = seconds + (0 if self.last is None else turn * round((self.last - seconds) / turn))
        return self.last

    def _read(self, value: object, unit: str) -> float:
        if self.reading.time_format and type(value) is int and 0 < value < 10**18 and unit == "auto":
            with contextlib.suppress(InputError):  # Digits such as 20250314, unless it is a number after all.
                return self._text(str(value), unit)
        if type(value) is float and -1e11 < value < 1e11 and unit == "auto":
            return value
        if isinstance(value, datetime):
            value = value.isoformat()
        if isinstance(value, str):
            seconds = self._text(value, unit)
        elif isinstance(value, int) and not isinstance(value, bool) and abs(value) < 10**30:
            seconds = self._number(value, unit)
        else:
            seconds = self._number(math.nan if isinstance(value, bool) else read_number(value), unit)
        if not abs(seconds) < LATEST:
            raise InputError(f"the time {quote(value)} is missing or out of range; `time_unit` sets its unit")
        return seconds

    def read_all(self, values: Floats, unit: str | None = None) -> Floats:
        if self.reading.time_wrap is not None and unit != "s":
            return np.array([self.read(value, unit) for value in values.tolist()])
        unit, top = unit or self.unit, largest_magnitude(values)
        if unit in ("auto", "s") and top < 1e11:
            return values
        if unit == "auto" and abs(values).min() >= 1e11 and top < FIRST_COMPACT_DATE:
            return values / 1e3
        return np.array([self.read(value, unit) for value in values.tolist()])

    def read_iso(self, texts: list[str]) -> Floats | None:
        """Many plain ISO 8601 times at once, if that is what they all are and they are in UTC."""
        joined = "\n".join(texts) + "\n"
        zoned = joined.count("Z") == len(texts)
        if self.reading.time_format or not (zoned or self._zone is None) or not _ISO_LINES.fullmatch(joined):
            return None
        try:
            nanoseconds = np.array(joined.replace("Z", "").split("\n")[:-1], dtype="datetime64[ns]").astype(np.int64)
        except ValueError:
            return None
        return np.array([count / 10**9 for count in nanoseconds.tolist()]) if len(nanoseconds) == len(texts) else None

    def _number(self, value: float, unit: str) -> float:
        if unit == "excel":
            if not abs(value) < 1e6:
                return math.nan
            whole, micros = divmod(round((value + TIME_UNITS[unit][1] // 86400) * 86400_000) * 1000, 10**6)
            return self._local(whole, micros, 10**6)
        if unit == "ticks" and abs(value) < 1e19:  # Like a spreadsheet's days, they follow the clock on the wall.
            return self._local(*divmod(int(value) + 10**7 * TIME_UNITS[unit][1], 10**7), 10**7)
        if unit == "auto":
            size = abs(value)
            if FIRST_COMPACT_DATE < size < _LAST_COMPACT_DATE and value == int(value):
                return self._dated(str(int(value)))
            unit = "s" if size < 1e11 else "ms" if size < 1e14 else "us" if size < 1e17 else "ns"
        size, epoch = TIME_UNITS[unit]
        return (value + epoch * size) / size if size >= 1 else value * round(1 / size) + epoch

    def _text(self, value: str, unit: str) -> float:
        text = value.strip().lower()
        if len(text) > 100 or text in MISSING:
            return math.nan
        if self.reading.time_format:
            try:
                moment = datetime.strptime(value.strip(), self.reading.time_format)
            except (ValueError, re.error):
                raise InputError(f"the time {quote(value)} does not match time_format") from None
            whole = (moment.replace(tzinfo=None) - datetime(1970, 1, 1)) // timedelta(seconds=1)
            return self._local(whole, moment.microsecond, 10**6) if moment.tzinfo is None else moment.timestamp()
        if text.isascii() and text.isdigit():
            return self._number(int(text), unit)
        if ":" not in text and is_number(text):
            return self._number(read_number(text, self.decimal), unit)
        if "/" in text and (placed := _PLACED.fullmatch(value.strip())):
            return self.read_in(placed[1], placed[2])
        return self._dated(text)

    def _dated(self, text: str) -> float:
        unreadable = InputError(f'cannot read the time {quote(text)}; set time_format, such as "%d/%m/%Y %H:%M:%S"')
        spelled = re.sub(r"\s+", " ", text)
        if compact := _COMPACT.fullmatch(spelled):
            spelled = "{}-{}-{} {}:{}:{}{}".format(*compact.groups())
        clock = _CLOCK.search(spelled)
        hour, minute, second, fraction, half, zone, sign, *offset = clock.groups() if clock else (None,) * 9
        day = (spelled[: clock.start()] + " " + spelled[clock.end() :] if clock else spelled).strip()
        hours = int(hour or 0) % 12 + 12 * (half == "p") if half else int(hour or 0)
        if zone in AMBIGUOUS and not sign:
            self.set_zone(zone)
        elif hours > 24 or int(minute or 0) > 59 or int(second or 0) > 60 or (zone and zone not in OFFSETS):
            raise unreadable
        whole = 3600 * hours + 60 * int(minute or 0) + int(second or 0)
        part, scale = int(fraction or 0), int(10 ** len(fraction or ""))
        if not day and second:  # A time of day alone: run on through midnight.
            whole += 0 if self.last is None else 86400 * round((self.last - whole) / 86400)
            return self._remember((whole * scale + part) / scale)
        days = self._day(day)
        if days is None:
            raise unreadable
        whole += 86400 * days
        if sign:
            whole -= int(sign + "1") * (3600 * int(offset[0] or 0) + 60 * int(offset[1] or 0))
        elif zone in OFFSETS:
            whole -= int(3600 * OFFSETS[zone])
        else:
            return self._local(whole, part, scale, zone)
        return (whole * scale + part) / scale

    def _day(self, text: str) -> int | None:
        day_first, month_first = _days(text)
        if day_first == month_first:
            return day_first
        if self.day_first is None:
            if day_first is not None and month_first is not None:
                raise InputError(f"{quote(text)} could be day/month or month/day; set day_first = true or false")
            self.day_first = month_first is None
        return day_first if self.day_first else month_first

    def _local(self, whole: int, part: int, scale: int, name: str | None = None) -> float:
        if self._zone is None:
            return (whole * scale + part) / scale
        try:
            wall = datetime.fromtimestamp(whole, UTC).replace(tzinfo=self._zone)
            first, second = (int(wall.replace(fold=fold).timestamp()) for fold in (0, 1))
        except (OverflowError, ValueError, OSError):
            return math.nan
        later = self.backwards if self.last is None else self.last + self.step > (first + second) / 2
        if second > first and (later if name is None else (wall.tzname() or "").lower() != name):
            first = second
        return self._remember((first * scale + part) / scale)

    def _remember(self, seconds: float) -> float:
        if self.last is not None and 0 < (seconds - self.last) * (-1 if self.backwards else 1) <= 3600:
            self.step = seconds - self.last
        self.last = seconds
        return seconds
