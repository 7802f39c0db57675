"""The passes that the sequencer makes over a block of rows (see `units`)."""

import math

import numpy as np

from ...arrays import Floats
from ...units import DT, TIME
from ..runtime.lanes import WIDTH, count_true, inlined, kernel, load, select, store
from ..runtime.pointers import data


def place_of(time: float, unit: float) -> float:
    """In units, and a little more: 0.3 / 0.1 is just under 3, and belongs in unit 3."""
    units = time / unit
    return units + (1e-9 + 5e-16 * abs(units))


_place_of = inlined(place_of)


@inlined
def _time_of(place: float, unit: float, side: float) -> float:
    """Safely to one `side` of it, so that only the rows near a unit's edge need a division."""
    return (place + side * (1e-8 + 1e-14 * abs(place))) * unit


@kernel
def follow_rows(
    rows: Floats, shortfalls: Floats, frontier: float, boundary: float, unit: float, lateness: float, far: float,
    together: bool,
) -> tuple[int, float, float]:  # fmt: skip
    """How many rows are ordinary, up to the first that closes a unit; and the frontier and the boundary after them.

    Units below `boundary` are closed. If units may close `together`, it goes on while the times rise. A row reaches
    less far by its shortfall, if there are any.
    """
    first_boundary, last_time = boundary, -math.inf
    late_below, closing_from = _time_of(boundary, unit, 1.0), _time_of(boundary + 1.0, unit, -1.0)
    for row in range(len(rows)):
        time = rows[row, TIME]
        reach = time + rows[row, DT] - (shortfalls[row] if len(shortfalls) else 0.0)
        together, last_time = together and time > last_time, time
        late = time < late_below and _place_of(time, unit) < boundary
        if late or frontier < reach - far or (boundary > first_boundary and not together):
            return row, frontier, boundary
        frontier = reach if reach > frontier else frontier
        if reach - lateness >= closing_from:
            boundary = max(boundary, np.floor(_place_of(reach - lateness, unit)))
            late_below, closing_from = _time_of(boundary, unit, 1.0), _time_of(boundary + 1.0, unit, -1.0)
    return len(rows), frontier, boundary


@kernel
def tidy_rows(rows: Floats) -> tuple[bool, bool]:
    """Give them one NaN and one zero. Return whether their times rise, and whether any value is missing."""
    values, width, size, known, falls = data(rows), rows.shape[1], len(rows) * rows.shape[1], 0, 0
    for index in range(0, size - WIDTH + 1, WIDTH):
        some = load(values, index)
        known += count_true(some >= -math.inf)
        store(values, index, select(some >= -math.inf, some + 0.0, math.nan))
    for index in range(size - size % WIDTH, size):
        known += values[index] >= -math.inf
        values[index] = values[index] + 0.0 if values[index] >= -math.inf else math.nan
    for index in range(width + TIME, size, width):
        falls += not values[index] > values[index - width]
    return falls == 0, known < size


@kernel
def first_unit(rows: Floats, first: int, unit: float) -> tuple[int, int]:
    """Of sorted rows from `first` on: the index of the earliest unit, and where its rows end."""
    index, low, high = math.floor(_place_of(rows[first, TIME], unit)), first + 1, len(rows)
    while low < high:
        middle = (low + high) >> 1
        within = math.floor(_place_of(rows[middle, TIME], unit)) <= index
        low, high = (middle + 1, high) if within else (low, middle)
    return index, low
