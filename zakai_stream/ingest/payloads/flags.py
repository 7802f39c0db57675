"""Columns and fields that say whether a reading is good."""

import re
from collections.abc import Iterable

from ...errors import as_toml, quote
from ..fields import bare_name

_FLAG = re.compile(r"(data[_ ]?)?(status|quality|q|qc|qa|flags?|(is[_ ]?)?valid(ity)?|good|ok)([_ ]?(code|flag))?")
_GOOD = re.compile(r"good.*|valid|ok|true|192")  # The last is OPC's.
_INVALID = re.compile(r"bad.*|invalid|not valid|false")
_DOUBTFUL = re.compile(r"(uncertain|suspect|question|err|fail|fault|offline|stale|missing|estimat|substitut).*|nok")
_CODED = re.compile(r"quality|q[ac]\b|flag|valid")  # A `status` or a `q` that is a number may well be the machine's.
MOST_VALUES = 8  # A column with more is a measurement.


def is_flag(heading: str, channels: Iterable[str]) -> bool:
    """It stands alone, beside a channel in a map, or after a channel's name. So `air quality` is none."""
    name, channels = bare_name(heading), list(map(bare_name, channels))
    owners = {"", *channels, *(path.rpartition(".")[0] for path in channels)}
    rests = (name.removeprefix(owner).lstrip("_ .") for owner in owners if name.startswith(owner))
    return name not in channels and any(map(_FLAG.fullmatch, rests))


class Flags:
    """The values that each has had beside a reading."""

    def __init__(self) -> None:
        self._seen: dict[str, dict[str, None]] = {}

    def note(self, heading: str, value: str) -> None:
        seen = self._seen.setdefault(heading.strip(), {})
        if len(seen) <= MOST_VALUES:
            seen[value.strip()[:200]] = None

    def _those(self, heading: str, pattern: re.Pattern[str]) -> list[str]:
        return [value for value in self._seen[heading] if pattern.fullmatch(value.casefold())]

    def certain(self) -> dict[str, str]:
        """A `where` that leaves out just the readings that are plainly marked as invalid."""
        return {
            heading: good[0]
            for heading, seen in self._seen.items()
            if len(good := self._those(heading, _GOOD)) == 1
            and 0 < len(self._those(heading, _INVALID)) == len(seen) - 1
        }

    def warnings(self) -> list[str]:
        found = []
        for heading, seen in self._seen.items():
            marked = self._those(heading, _INVALID) + self._those(heading, _DOUBTFUL)
            coded = "192" in seen or _CODED.search(bare_name(heading))
            if marked or (coded and 1 < len(seen) <= MOST_VALUES):
                good = next((value for value in (*self._those(heading, _GOOD), *seen) if value not in marked), None)
                key = heading if re.fullmatch(r"[\w-]+", heading, re.ASCII) else as_toml(heading)
                values, cure = " or ".join(map(quote, marked or seen)), f"where.{key} = {as_toml(good or 'ITS VALUE')}"
                found.append(
                    f"readings whose {quote(heading)} is {values} are all used; to keep only the good ones, "
                    f"set {cure}, or whatever marks those"
                )
        return found
