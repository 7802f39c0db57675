"""Long tables: those in which a column says which sensor a row is of."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ...errors import Misread, choices, quote
from ..fields import ANY, VALUE_NAMES, bare_name, find_column, fold, is_naming
from ..payloads.doubts import would_mix
from ..payloads.flags import Flags
from .sniffing import Table, is_dated, is_value

_MOST_KEYS = 20_000
_OVERLAP = 5  # Rows.


def is_generic(heading: str) -> bool:
    """Whether it is headed as the readings of a long table are."""
    return bare_name(heading) in VALUE_NAMES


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
    named = [at for name in VALUE_NAMES for at in find_column(name, header) if at not in taken]
    holding = [at for at in range(min(len(header), 200)) if at not in taken and any(map(is_value, table.column(at)))]
    alike = [at for at in holding if "value" in fold(header[at])]
    holding = alike if len(alike) == 1 and not named else holding
    return next((at for at in named if at in holding or not holding), holding[0] if len(holding) == 1 else None)


def _is(cell: str, text: str) -> bool:
    return text in (ANY, cell) or (text in ("true", "false") and cell.lower() == text)


@dataclass
class _Series:
    key: tuple[str, ...]
    first: float = math.inf
    last: float = -math.inf
    others: int = 0  # Rows with other labels; and those of them that fall within the times so far.
    overlapping: int = 0


class Selector:
    """Says which channels a row is for, from its labels; and refuses to make one channel of two sensors."""

    def __init__(
        self, headings: list[str], paths: list[str], tagged: list[bool], where: dict[int, str], device: int | None,
        flagging: list[int], flags: Flags,
    ) -> None:  # fmt: skip
        """Labels go by place among the `headings`. A `tagged` channel takes the rows with its path as a label."""
        self._headings, self._paths, self._tagged, self._where = headings, paths, tagged, where
        self._device, self._flagging, self._flags = device, flagging, flags
        self._watched = [at for at in range(len(headings)) if at not in where and at not in flagging]
        self._naming = [at for at in self._watched if is_naming(headings[at])]
        self._known: dict[tuple[str, ...], list[int]] = {}
        self._series: dict[tuple[int, str | None], _Series] = {}  # By channel and device.

    def carry_on_from(self, earlier: "Selector") -> None:
        """After a new header. A label that the old one lacked is taken to be blank."""
        for source, series in earlier._series.items():
            labels = dict(zip(map(fold, earlier._headings), series.key, strict=True))
            self._series[source] = replace(series, key=tuple(labels.get(fold(name), "") for name in self._headings))

    @property
    def selective(self) -> bool:
        """Whether labels matter even in rows that are all in order."""
        return bool(any(self._tagged) or self._where or self._naming or self._flagging or self._device is not None)

    def device(self, key: tuple[str, ...]) -> str | None:
        return None if self._device is None else key[self._device].strip() or None

    def channels(self, key: tuple[str, ...]) -> list[int]:
        if (found := self._known.get(key)) is None:
            labels, found = {fold(cell) for cell in key}, []
            if all(_is(key[at].strip(), text) for at, text in self._where.items()):
                found = [at for at, path in enumerate(self._paths) if not self._tagged[at] or fold(path) in labels]
            if len(self._known) < _MOST_KEYS:
                self._known[key] = found
        return found

    def is_usual(self, channel: int, key: tuple[str, ...]) -> bool:
        series = self._series.get((channel, self.device(key)))
        return series is None or series.key == key

    def note(self, channel: int, key: tuple[str, ...], time: float) -> None:
        """A reading. Unless they are headed as names, other labels mean another sensor only if times overlap."""
        source = channel, self.device(key)
        series = self._series.get(source) or self._series.setdefault(source, _Series(key))
        for at in self._flagging:
            self._flags.note(self._headings[at], key[at])
        if key != series.key and (
            differing := [at for at in self._watched if key[at].strip() != series.key[at].strip()]
        ):
            series.others += 1
            series.overlapping += series.first <= time <= series.last
            naming = [at for at in differing if at in self._naming and key[at].strip() and series.key[at].strip()]
            if naming or series.overlapping >= max(_OVERLAP, 0.8 * series.others):
                at = (naming or differing)[0]
                labels = (text.strip() for text in (self._headings[at], series.key[at], key[at]))
                raise Misread(would_mix(self._paths[channel], *labels))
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
            if self._tagged[at] and not any(channel == at for channel, _ in self._series)
        ]
