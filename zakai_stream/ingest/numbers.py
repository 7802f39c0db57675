"""Read a value as a sensor or a spreadsheet wrote it."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from numbers import Real

from ..arrays import Floats
from ..errors import InputError, Misread, quote

LARGEST = 1e100
SPREADSHEET_ERRORS = ("#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!")
MISSING = frozenset(
    ["", "null", "nan", "-nan", "none", "nil", "na", "n/a", "-", "unavailable", "unknown", *SPREADSHEET_ERRORS]
)
SWITCHES = {"on": 1.0, "off": 0.0, "true": 1.0, "false": 0.0}
_WITH_UNIT = re.compile(
    r"(.*[\d.])[ \u00a0\u202f]?((?![eE]$)(?:[^\W\d_]|[°%‰℃℉])(?:[^\W\d_]|[°%/·.²³ ]|(?<=[ms])[23]){0,11})"
)
_MOST_WORDS = 30
_PLAIN = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_SPACED = re.compile(r"[+-]?\d{1,3}(?:[ '\u2019\u00a0\u202f]\d{3})+(?:[.,]\d+)?")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{2,3})*,\d{3}(?:\.\d*)?", re.ASCII),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?", re.ASCII),
}
_SWAP = str.maketrans(".,", ",.")


def largest_magnitude(values: Floats) -> float:
    """NaN if any is. NumPy's `max` takes far longer to start than `argmax`."""
    return float(max(values.item(values.argmax()), -values.item(values.argmin()))) if len(values) else 0.0


def _tidy(text: str) -> str:
    text = text.strip().strip("\u200b\ufeff").removeprefix("'").replace("\u2212", "-")
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    text = text[0] + text[1:].lstrip() if text[:2] in ("+ ", "- ") else text
    return re.sub(r"[^\d.,+-]", "", text) if _SPACED.fullmatch(text) else text


def _spelled(text: str, decimal: str) -> float | None:
    if _GROUPED[decimal].fullmatch(text):
        text = text.replace(decimal.translate(_SWAP), "")
    text = text.translate(_SWAP) if decimal == "," else text
    return float(text) if _PLAIN.fullmatch(text) else None


def is_number(text: str) -> bool:
    text = _tidy(text[:400])
    return _spelled(text, ".") is not None or _spelled(text, ",") is not None


def split_unit(text: str) -> tuple[str, str]:
    """A number and the unit after it; or the text as it is, and no unit."""
    found = _WITH_UNIT.fullmatch(text.strip()) if len(text) < 60 else None
    return (found[1], found[2]) if found and is_number(found[1]) else (text, "")


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that more of these cells can only be read with, if either."""
    lead = 0
    for cell in cells:
        text = _tidy(split_unit(cell)[0][:400])
        lead += (_spelled(text, ",") is None) - (_spelled(text, ".") is None)
    return "." if lead > 0 else "," if lead < 0 else None


def read_number(value: object, decimal: str | None = None) -> float:
    """A finite number, or NaN for a missing one."""
    if isinstance(value, str):
        text = _tidy(value) if len(value) < 400 else "?"
        if text.lower() in MISSING:
            return math.nan
        number = _spelled(text, decimal or ".")
        number = SWITCHES.get(text.lower()) if number is None else number
        if decimal is None and "," in text and (other := _spelled(text, ",")) is not None:
            if number is not None:
                raise InputError(f'{quote(value)} could be {other:g} or {number:g}; set decimal = "," or "."')
            number = other
        if number is None:
            hint = f" with the decimal mark {decimal!r}; set `decimal` if that is wrong" if is_number(text) else ""
            raise InputError(f"{quote(value)} is not a number{hint}")
    elif value is None:
        return math.nan
    elif isinstance(value, Real):
        number = math.inf if value < -LARGEST or value > LARGEST else float(value)  # type: ignore[operator]
    else:
        raise InputError(f"{quote(value)} is not a number")
    if abs(number) > LARGEST:
        raise InputError(f"a value is infinite, or larger than {LARGEST:g}")
    return number


def _kind(text: str) -> str:
    """Its unit, if any; or a mark of its own for the state of a switch."""
    return "ON or OFF" if _tidy(text[:400]).lower() in SWITCHES else split_unit(text)[1]


class Values:
    """Reads channels' values. Some `words` mean no reading.

    In a recording a value may have a unit, which must stay the same: an export may turn 900 W into 1.2 kW. If
    `collecting`, any other word also counts as no reading, and is added to `words`.
    """

    def __init__(self, words: Iterable[str], *, recorded: bool = False, collecting: bool = False) -> None:
        self.words = {word.strip().casefold(): word for word in words}
        self._recorded, self._collecting = recorded, collecting
        self._kinds: dict[int, str] = {}

    @property
    def plain(self) -> bool:
        """Whether every channel so far has had bare numbers."""
        return not any(self._kinds.values())

    def expect(self, channel: int, cells: list[str]) -> None:
        """Take the usual form of a channel's values from a sample."""
        kinds = Counter(_kind(cell) for cell in cells if is_number(cell) or _kind(cell))
        if kinds:
            self._kinds[channel] = kinds.most_common(1)[0][0]

    def read(self, channel: int, value: object, decimal: str | None) -> float:
        if not isinstance(value, str):
            return read_number(value, decimal)
        word = value.strip().casefold()
        if word in self.words or word in MISSING:
            return math.nan
        kind = "" if not self._recorded or (word[-1:].isdigit() and word[-2:-1] not in ("m", "s")) else _kind(value)
        try:
            number = read_number(split_unit(value)[0] if kind else value, decimal)
        except InputError as error:
            return self._word(value, error)
        usual = self._kinds.setdefault(channel, kind)
        if kind == usual or (number in (0, 1) and not kind and (usual == "ON or OFF" or not number)):
            return number
        if kind == "ON or OFF":
            return self._word(value, InputError(f"{quote(value)} is among numbers"))
        problem = f"{quote(value)} is not in {usual or 'the bare form'}, as the others are"
        if usual or kind in ("k", "K", "M", "Mil", "Bil"):
            raise Misread(f"{problem}; export it again with one unit, or with unformatted values")
        raise InputError(problem)

    def _word(self, text: str, error: InputError) -> float:
        if re.search(r"^\W*\d|\d[.,]\d|\d{3}", text) or len(text) > 60:  # A damaged reading, rather than a word.
            raise error
        if not self._collecting or len(self.words) >= _MOST_WORDS:
            raise InputError(f"{error}; if it means no reading, add it to `missing`")
        self.words[text.strip().casefold()] = text.strip()
        return math.nan
