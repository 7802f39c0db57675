"""The devices of a recording. Under `device`, each of its rows has one more column, with its device's number."""

import itertools
from collections.abc import Iterator

import numpy as np

from ...arrays import Floats
from ...errors import Misread
from ..payloads.reader import Rows

EVERY_DEVICE = 0  # The number of a row of inputs that names none.
_MOST_DEVICES = 100_000


def by_number(block: Floats) -> Iterator[tuple[int, Floats]]:
    """Each device's rows, in their order and without their numbers."""
    block = block[np.argsort(block[:, -1], kind="stable")]
    for rows in np.split(block, np.flatnonzero(np.diff(block[:, -1])) + 1) if len(block) else ():
        yield int(rows[0, -1]), np.ascontiguousarray(rows[:, :-1])


class Roster:
    def __init__(self, key: str | None) -> None:
        self._key = key
        self.names: list[str | None] = [None]
        self._numbers: dict[str | None, int] = {None: EVERY_DEVICE}

    def number(self, name: str | None) -> int:
        if name not in self._numbers:
            if len(self.names) > _MOST_DEVICES:
                raise Misread(f"it has over the limit of {_MOST_DEVICES:,} devices; check that `device` names devices")
            self._numbers[name] = len(self.names)
            self.names.append(name)
        return self._numbers[name]

    @staticmethod
    def marked(rows: Rows, number: int) -> Rows:
        return [*rows, number] if isinstance(rows, list) else np.column_stack([rows, np.full(len(rows), number)])

    def split(self, block: Floats) -> Iterator[tuple[str | None, Floats]]:
        """Plain blocks, each with its device: None for every device, and "" if the stream has only one."""
        if self._key is None:
            yield "", block
            return
        cuts = np.flatnonzero(np.diff(block[:, -1] == EVERY_DEVICE)) + 1
        for first, last in itertools.pairwise([0, *cuts.tolist(), len(block)]):
            for number, rows in by_number(block[first:last]):
                yield self.names[number], rows
