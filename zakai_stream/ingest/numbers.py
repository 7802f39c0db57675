"""Read a value as a sensor or a spreadsheet wrote it."""

import math
import re
from collections.abc import Iterable
from numbers import Real

from ..errors import InputError, quote

LARGEST = 1e100
SPREADSHEET_ERRORS = ("#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!")
MISSING = frozenset(
    ["", "null", "nan", "-nan", "none", "nil", "na", "n/a", "-", "unavailable", "unknown", *SPREADSHEET_ERRORS]
)
_PLAIN = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_SPACED = re.compile(r"[+-]?\d{1,3}(?:[ '\u2019\u00a0\u202f]\d{3})+(?:[.,]\d+)?")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{2,3})*,\d{3}(?:\.\d*)?", re.ASCII),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?", re.ASCII),
}
_SWAP = str.maketrans(".,", ",.")


def _tidy(text: str) -> str:
    text = text.strip().strip("\u200b\ufeff").removeprefix("'").replace("\u2212", "-")
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    return re.sub(r"[^\d.,+-]", "", text) if _SPACED.fullmatch(text) else text


def _spelled(text: str, decimal: str) -> float | None:
    if _GROUPED[decimal].fullmatch(text):
        text = text.replace(decimal.translate(_SWAP), "")
    text = text.translate(_SWAP) if decimal == "," else text
    return float(text) if _PLAIN.fullmatch(text) else None


def is_number(text: str) -> bool:
    text = _tidy(text[:400])
    return _spelled(text, ".") is not None or _spelled(text, ",") is not None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that more of these cells can only be read with, if either."""
    lead = 0
    for cell in cells:
        text = _tidy(cell[:400])
        lead += (_spelled(text, ",") is None) - (_spelled(text, ".") is None)
    return "." if lead > 0 else "," if lead < 0 else None


def read_number(value: object, decimal: str | None = None) -> float:
    """A finite number, or NaN for a missing one."""
    if isinstance(value, str):
        text = _tidy(value) if len(value) < 400 else "?"
        if text.lower() in MISSING:
            return math.nan
        number = _spelled(text, decimal or ".")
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
