"""Cut a device's units into stretches, for a filter that wants only their likelihood.

A stretch ends at a reading where it can. A guide then covers the whole way from one reading to the next.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Integers
from ..model.definition import Model
from ..units import TIME, Unit
from .inputs import NO_INPUTS, input_pieces, joined

_SHORTEST = 1e-3  # Of a unit.


class Stretch(NamedTuple):
    unit: Unit
    pieces: Floats  # Of the inputs.
    opens: bool  # It is the first of a run, so the initial law holds at its start.
    is_gap: bool  # It has no units.


def _runs(units: list[Unit]) -> Iterator[list[Unit]]:
    """When the clock steps back, nothing says how much time has passed."""
    firsts = [at for at in range(len(units)) if not at or units[at].index <= units[at - 1].index]
    return (units[first:last] for first, last in zip(firsts, [*firsts[1:], len(units)], strict=False))


def _pieces(run: list[Unit], model: Model) -> Floats:
    """At the sensor's own times. Over a gap, an input holds what it was before the next unit."""
    tables, starts = [], []
    for before, unit in zip([run[0], *run], run, strict=False):
        own = input_pieces(model, unit)
        if unit.index > before.index + 1:
            tables.append(np.vstack([own[0], np.append(0.0, own[0, 1:])]))
            starts.append(before.end)
        tables.append(own)
        starts.append(unit.start)
    return joined(tables, starts)


def _between(pieces: Floats, start: float, end: float) -> Floats:
    if len(pieces) == 1:
        return pieces
    first, last = pieces[:, 0].searchsorted([start, end], side="right")
    before = pieces[pieces[:, 0].searchsorted(start) - 1].copy()
    before[0], before[1 + len(before) // 2 :] = pieces[0, 0], 0.0
    return joined([np.vstack([before, pieces[max(first - 1, 1) : last]])], [-start])


def _ends(run: list[Unit], times: Floats, counts: list[int], size: int) -> Iterator[tuple[float, int, bool]]:
    """Each stretch's end, the readings up to there, and whether it is a gap. `counts` are those up to each unit's."""
    start, taken, units = run[0].start, 0, 0
    for unit, following, count in zip(run, [*run[1:], run[-1]], counts, strict=True):
        units, gap = units + 1, following.index > unit.index + 1
        if count > taken and (gap or count == len(times) or max(count - taken, units) >= size):
            start = max(times.item(count - 1), start + _SHORTEST * (unit.end - unit.start))
            taken, units = count, 0
            yield start, count, False
        elif units >= size and not gap:
            start, units = unit.end, 0
            yield start, count, False
        if taken == len(times):
            return
        if gap:
            start, units = following.start, 0
            yield start, count, True


def stretches_of(units: list[Unit], model: Model, columns: Integers, size: int) -> Iterator[Stretch]:
    """Each has about `size` readings or units; or one unit's readings, if those are more."""
    for run in _runs(units):
        rows = np.concatenate([unit.rows for unit in run])
        read = ~np.isnan(rows[:, columns]).all(axis=1)
        counts = np.append(0, read.cumsum())[np.cumsum([len(unit.rows) for unit in run])]
        rows, pieces = rows[read], _pieces(run, model) if model.inputs else NO_INPUTS
        start, first = run[0].start, 0
        for place, (end, last, is_gap) in enumerate(_ends(run, rows[:, TIME], counts.tolist(), size)):
            yield Stretch(Unit(place, start, end, rows[first:last]), _between(pieces, start, end), not place, is_gap)
            start, first = end, last
