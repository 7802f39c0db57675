"""Pass over a block of rows (see `units`) for as long as each is neither late nor far ahead."""

import math

import numpy as np

from ..arrays import Floats
from ..units import DT, TIME
from .lanes import inlined, kernel


def place_of(time: float, unit: float) -> float:
    """In units, and a little more: 0.3 / 0.1 is just under 3, and belongs in unit 3."""
    units = time / unit
    return units + (1e-9 + 5e-16 * abs(units))


_place_of = inlined(place_of)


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
    for row in range(len(rows)):
        time = rows[row, TIME]
        reach = time + rows[row, DT] - (shortfalls[row] if len(shortfalls) else 0.0)
        together, last_time = together and time > last_time, time
        if _place_of(time, unit) < boundary or frontier < reach - far or (boundary > first_boundary and not together):
            return row, frontier, boundary
        frontier, place = max(frontier, reach), _place_of(reach - lateness, unit)
        if place >= boundary + 1.0:
            boundary = np.floor(place)
    return len(rows), frontier, boundary
