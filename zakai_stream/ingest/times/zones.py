"""Time zones as files name them."""

import functools
import re
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

# In hours. Those that stand for several zones are in `AMBIGUOUS` instead.
OFFSETS = {
    "z": 0, "utc": 0, "gmt": 0, "ut": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2, "eet": 2,
    "eest": 3, "msk": 3, "jst": 9, "kst": 9, "awst": 8, "acst": 9.5, "acdt": 10.5, "aest": 10, "aedt": 11, "nzst": 12,
    "nzdt": 13, "est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "akst": -9, "akdt": -8,
    "hst": -10,
}  # fmt: skip
AMBIGUOUS = ("cst", "ist", "bst", "ast")
PLACE = re.compile(r"(?:Africa|America|Antarctica|Asia|Atlantic|Australia|Europe|Indian|Pacific)(?:/[A-Z][\w-]+){1,2}")
_OFFSET = re.compile(r"(?:utc|gmt)? ?([+-])(\d{1,2})(?::?([0-5]\d))?")
_MENTION = re.compile(
    r"[A-Z][a-z]+(?:/[A-Z][A-Za-z_-]+){1,2}|CET/CEST|(?i:(?<![a-z])(?:utc|gmt)(?![a-z])(?: ?[+-]\d{1,2}(?::?\d\d)?)?)"
    r"|(?<![A-Za-z])[A-Z]{3,4}(?![A-Za-z])|(?<!\w)[+-]\d\d:\d\d"
)


@functools.lru_cache(maxsize=256)
def zone_named(text: str) -> tzinfo | None:
    """From an abbreviation, an offset, or a name such as Europe/Madrid."""
    name = text.strip().replace("CET/CEST", "Europe/Brussels")
    if name.lower() in OFFSETS:
        return timezone(timedelta(hours=OFFSETS[name.lower()]))
    if (found := _OFFSET.fullmatch(name.lower())) and int(found[2]) < 15:
        return timezone(int(found[1] + "1") * timedelta(hours=int(found[2]), minutes=int(found[3] or 0)))
    try:
        return ZoneInfo(name) if re.fullmatch(r"[A-Za-z]+(/[\w+-]+){1,2}", name[:100]) else None
    except (KeyError, ValueError, OSError):
        return None


def is_zone(text: str) -> bool:
    """A place counts even if the database lacks it, so that it is refused, rather than taken for UTC."""
    return (
        text.strip().lower() in AMBIGUOUS or PLACE.fullmatch(text.strip()) is not None or zone_named(text) is not None
    )


def zone_in(text: str) -> str | None:
    """The zone that a heading or a line of preamble mentions. An offset or a place says more than an abbreviation."""
    found = [name for name in _MENTION.findall(text[:300]) if is_zone(name)]
    return max(found, key=len, default=None)
