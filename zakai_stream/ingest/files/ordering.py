"""Give a recording's rows in order of time, if they are plainly not in order of arrival.

A few late or stray stamps are left where they are, for the rules that `replay` shares with the daemon.
"""

import tempfile
from collections.abc import Iterator
from typing import IO

import numpy as np

from ...arrays import Floats
from ...errors import InputError
from ...units import TIME, VALUES
from .roster import EVERY_DEVICE, by_number

_SAMPLE = 2**14  # Rows that a file is judged by.
_FEWEST_STEPS = 8  # To judge a pipe by, before it ends.
_RUN_BYTES = 2**23  # Sorted in memory at once.
_BLOCK = 2**11  # Rows given out at once, and taken from each run to merge.
_NEIGHBOURS = 3


class Order:
    """What the steps from row to row show. A step back by up to `slack` is no more than a late reading."""

    def __init__(self, slack: float) -> None:
        self._slack, self._tail = slack, np.empty((0, 0))
        self.steps = self._back = self._far_back = 0
        self._by_sensor, self.seen = False, np.zeros(1, dtype=bool)

    def add(self, rows: Floats) -> None:
        self._tail = self._follow(self._tail, rows)

    def _follow(self, tail: Floats, rows: Floats) -> Floats:
        """Take the rows that come after a `tail`, and return the next."""
        rows = np.concatenate([tail, rows]) if len(tail) else rows
        known, present = max(len(tail) - 1, 0), ~np.isnan(rows[:, VALUES:])
        steps = np.diff(rows[:, TIME])
        self.steps += int(np.count_nonzero(steps[known:]))
        self._back += int(np.sum(steps[known:] < 0))
        self._far_back += int(np.sum(steps[known:] < -self._slack))
        for at in (np.flatnonzero(steps < -self._slack)[:100] + 1).tolist():
            before, after = present[max(at - _NEIGHBOURS, 0) : at], present[at : at + _NEIGHBOURS]
            apart = before.any() and after.any() and not (before.any(axis=0) & after.any(axis=0)).any()
            onward = len(after) == _NEIGHBOURS and (rows[at : at + _NEIGHBOURS, TIME] < rows[at - 1, TIME]).all()
            self._by_sensor |= bool(apart and onward and len(before) == _NEIGHBOURS)
        self.seen = self.seen | present.any(axis=0)
        return rows[-2 * _NEIGHBOURS :].copy()

    @property
    def undecided(self) -> bool:
        """Whether the rest of the file must be seen."""
        return not self.seen.all()

    @property
    def fault(self) -> str | None:
        if self._back > max(0.6 * self.steps, 1):
            return "newest first"
        if self._by_sensor:
            return "one sensor after another"
        return "in no order" if self._far_back > max(0.3 * self.steps, 3) else None


class DeviceOrder(Order):
    """Each device's rows need only be in order among themselves, unless the devices share inputs."""

    def __init__(self, slack: float) -> None:
        super().__init__(slack)
        self._tails: dict[int, Floats] = {}
        self._latest, self._rows, self._behind = -np.inf, 0, 0

    def add(self, rows: Floats) -> None:
        for number, own in by_number(rows):
            self._tails[number] = self._follow(self._tails.get(number, self._tail), own)
        reached = np.maximum.accumulate(np.maximum(rows[:, TIME], self._latest))
        self._latest, self._rows = reached.max(initial=self._latest), self._rows + len(rows)
        self._behind += int(np.sum(rows[:, TIME] < reached - self._slack))

    @property
    def undecided(self) -> bool:
        return True  # The first rows may all be of one device.

    @property
    def fault(self) -> str | None:
        apart = EVERY_DEVICE in self._tails and self._behind > 0.05 * self._rows
        return super().fault or ("one device after another, with inputs that they share" if apart else None)


def _read(file: IO[bytes], first: int, count: int, width: int) -> Floats:
    file.seek(8 * width * first)
    return np.frombuffer(file.read(8 * width * count)).reshape(-1, width).copy()


def _merged(file: IO[bytes], rows: int, width: int) -> Iterator[Floats]:
    """Sort the file's rows in runs, in place, and merge those."""
    size = max(_RUN_BYTES // (8 * width), _BLOCK)
    places, ends = list(range(0, rows, size)), [min(first + size, rows) for first in range(0, rows, size)]
    for first in places:
        run = _read(file, first, size, width)
        file.seek(8 * width * first)
        file.write(run[np.argsort(run[:, TIME], kind="stable")].tobytes())
    held = [np.empty((0, width))] * len(places)
    while True:
        for at, (first, end) in enumerate(zip(places, ends, strict=True)):
            if not len(held[at]):
                held[at] = _read(file, first, min(_BLOCK, end - first), width)
                places[at] += len(held[at])
        if not any(map(len, held)):
            return
        limit = min(part[-1, TIME] for part in held if len(part))
        cuts = [int(part[:, TIME].searchsorted(limit, "right")) for part in held]
        ready = np.concatenate([part[:cut] for part, cut in zip(held, cuts, strict=True)])
        held = [part[cut:] for part, cut in zip(held, cuts, strict=True)]
        yield ready[np.argsort(ready[:, TIME], kind="stable")]


def _spooled(sample: list[Floats], rest: Iterator[Floats], order: Order) -> Iterator[Floats]:
    width, rows = sample[0].shape[1], sum(map(len, sample))
    with tempfile.TemporaryFile(prefix="zakai-stream-") as file:
        file.writelines(block.tobytes() for block in sample)
        for block in rest:
            order.add(block)
            file.write(block.tobytes())
            rows += len(block)
        unsorted = (_read(file, first, _BLOCK, width) for first in range(0, rows, _BLOCK))
        yield from _merged(file, rows, width) if order.fault else unsorted


def sorted_if_need_be(blocks: Iterator[Floats], order: Order) -> Iterator[Floats]:
    """A file whose first rows are in order, and have every channel, is passed on as it is read."""
    sample = []
    for block in blocks:
        sample.append(block)
        order.add(block)
        if sum(map(len, sample)) >= _SAMPLE:
            break
    if sample and (order.fault or order.undecided):
        yield from _spooled(sample, blocks, order)
    else:
        yield from sample
        yield from blocks


def refused_if_need_be(blocks: Iterator[Floats], order: Order) -> Iterator[Floats]:
    """For a pipe, which may be live."""

    def check() -> None:
        if order.fault:
            raise InputError(
                f"its rows are {order.fault}, and a pipe cannot be sorted; save it to a file, and give that"
            )

    for block in blocks:
        order.add(block)
        if order.steps >= _FEWEST_STEPS:
            check()
        yield block
    check()
