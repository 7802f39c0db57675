"""Long tables: those in which a column says which sensor a row is of."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..errors import Misread, choices, quote
from .fields import ANY, bare_name, find_column, fold
from .sniffing import Table, is_dated, is_value

_NAMING = re.compile(
    r"(.*[_ .])?(tag|sensor|entity|device|field|measurement|metric|channel|point|topic|host|site|station|location|node|"
    r"variable|parameter|signal|series)([_ ]?(name|id|no|path))?|name|id|item|room"
)
_VALUES = ("_value", "value", "val", "reading", "state", "v", "wert", "result", "mean")
_MOST_KEYS = 20_000
_OVERLAP = 5  # Rows.


def is_naming(heading: str) -> bool:
    return _NAMING.fullmatch(bare_name(heading)) is not None


def is_generic(heading: str) -> bool:
    """Whether it is headed as the readings of a long table are."""
    return bare_name(heading) in _VALUES


def label_columns(table: Table, header: list[str], taken: Sequence[int | None]) -> list[int]:
    """Those that hold words, or are headed as names are. One that is new in every row names nothing."""

    def labels(column: int) -> bool:
        cells = table.column(column)
        if not cells or (len(cells) > 20 and len(set(cells)) == len(cells) and all(map(is_value, cells))):
            return False
        if is_generic(header[column]) and any(map(is_value, cells)):
            return False
        whole = all(cell.isdigit() or not is_value(cell) for cell in cells)
        return (whole and is_naming(header[column])) or not any(is_value(cell) or is_dated(cell) for cell in cells)

    return [column for column in range(min(len(header), 200)) if column not in taken and labels(column)]


def value_column(table: Table, header: list[str], taken: Sequence[int | None]) -> int | None:
    """The one that is headed as values are; or else the only one that holds any."""
    named = [at for name in _VALUES for at in find_column(name, header) if at not in taken]
    holding = [at for at in range(min(len(header), 200)) if at not in taken and any(map(is_value, table.column(at)))]
    alike = [at for at in holding if "value" in fold(header[at])]
    holding = alike if len(alike) == 1 and not named else holding
    return next((at for at in named if at in holding or not holding), holding[0] if len(holding) == 1 else None)


@dataclass
class _Series:
    key: tuple[str, ...]
    first: float = math.inf
    last: float = -math.inf
    others: int = 0  # Rows with other labels; and those of them that fall within the times so far.
    overlapping: int = 0


class Selector:
    """Says which channels a row is for, from its labels; and refuses to make one channel of two sensors."""

    def __init__(self, headings: list[str], paths: list[str], tagged: list[bool], where: dict[int, str]) -> None:
        """`where` is by place among the `headings`. A `tagged` channel takes the rows with its path as a label."""
        self._headings, self._paths, self._tagged, self._where = headings, paths, tagged, where
        self._watched = [at for at in range(len(headings)) if at not in where]
        self._naming = [at for at in self._watched if is_naming(headings[at])]
        self._known: dict[tuple[str, ...], list[int]] = {}
        self._series: dict[int, _Series] = {}

    def carry_on_from(self, earlier: "Selector") -> None:
        """After a new header. A label that the old one lacked is taken to be blank."""
        for channel, series in earlier._series.items():
            labels = dict(zip(map(fold, earlier._headings), series.key, strict=True))
            self._series[channel] = replace(series, key=tuple(labels.get(fold(name), "") for name in self._headings))

    @property
    def selective(self) -> bool:
        """Whether labels matter even in rows that are all in order."""
        return bool(any(self._tagged) or self._where or self._naming)

    def channels(self, key: tuple[str, ...]) -> list[int]:
        if (found := self._known.get(key)) is None:
            labels, found = {fold(cell) for cell in key}, []
            if all(text in (ANY, key[at].strip()) for at, text in self._where.items()):
                found = [at for at, path in enumerate(self._paths) if not self._tagged[at] or fold(path) in labels]
            if len(self._known) < _MOST_KEYS:
                self._known[key] = found
        return found

    def is_usual(self, channel: int, key: tuple[str, ...]) -> bool:
        return channel not in self._series or self._series[channel].key == key

    def note(self, channel: int, key: tuple[str, ...], time: float) -> None:
        """A reading. Unless they are headed as names, other labels mean another sensor only if times overlap."""
        series = self._series.get(channel) or self._series.setdefault(channel, _Series(key))
        if key != series.key and (
            differing := [at for at in self._watched if key[at].strip() != series.key[at].strip()]
        ):
            series.others += 1
            series.overlapping += series.first <= time <= series.last
            naming = [at for at in differing if at in self._naming and key[at].strip() and series.key[at].strip()]
            if naming or series.overlapping >= max(_OVERLAP, 0.8 * series.others):
                at = (naming or differing)[0]
                heading, one, other = (quote(text.strip()) for text in (self._headings[at], series.key[at], key[at]))
                raise Misread(
                    f"{quote(self._paths[channel])} would mix two sensors, whose {heading} is {one} and {other}; pick "
                    f'one with where.{heading} = {one} (for init, --where), or write "*" there to take them as one'
                )
        series.first, series.last = min(series.first, time), max(series.last, time)

    def absent(self) -> list[str]:
        """A complaint for each channel that no row has been for."""
        labels = dict.fromkeys(cell.strip() for key in self._known for cell in key if cell.strip())
        if self._where and not self._series and not any(self._tagged):
            hint = choices(next(iter(self._where.values())), labels)
            return [f"no row has the values that `where` asks for; {hint}"] * len(self._paths)
        among = " among those that `where` selects" if self._where else ""
        return [
            f"no column {quote(path)}, and no row with that tag{among} (`fields` sets it); {choices(path, labels)}"
            for at, path in enumerate(self._paths)
            if self._tagged[at] and at not in self._series
        ]
