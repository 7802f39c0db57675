"""A unit's known inputs as one model takes them: a table of pieces, as in `kernels.data.inputs`."""

import numpy as np

from ..arrays import Floats
from ..model.definition import Input, Model
from ..units import Unit

NO_INPUTS = np.zeros((1, 1))
_LONG_AGO = -1e300
_NO_VALUES = np.empty((0, 2))


def _along(given: Input, times: Floats, values: Floats, knots: Floats) -> tuple[Floats, Floats]:
    """An input's value at each knot, and its slope from there on."""
    latest = times.searchsorted(knots, side="right")
    slopes = np.zeros(len(times) + 1)
    if given.between == "linear":
        spans = np.diff(times)
        slopes[1:-1] = np.diff(values) / np.where(spans > 0, spans, np.inf)
    held, since = np.append(given.initial, values)[latest], np.append(0.0, times)[latest]
    return held + slopes[latest] * (knots - since), slopes[latest]


def input_pieces(model: Model, unit: Unit) -> Floats:
    """The first row has the values that were held before the unit."""
    if not model.inputs:
        return NO_INPUTS
    series = [unit.inputs.get(name, _NO_VALUES) for name in model.inputs]
    stamps = [rows[:, 0] - unit.start for rows in series]
    knots = np.unique(np.concatenate([[0.0], *stamps]).clip(0.0, None))
    if len(unit.rows) and unit.rows[0, 0] < unit.start:  # By rounding, a unit's first stamp can fall just before it.
        knots[0] = unit.rows[0, 0] - unit.start
    knots = knots[knots < (unit.end - unit.start) * (1 - 1e-9) - 5e-16 * abs(unit.end)]
    pieces, count = np.zeros((1 + len(knots), 1 + 2 * len(series))), len(series)
    pieces[0, 0], pieces[1:, 0] = _LONG_AGO, knots
    for at, (given, times, rows) in enumerate(zip(model.inputs.values(), stamps, series, strict=True), 1):
        pieces[0, at] = rows[0, 1] if len(times) and times[0] < knots[0] else given.initial
        pieces[1:, at], pieces[1:, count + at] = _along(given, times, rows[:, 1], knots)
    same = (pieces[2:, 1:] == pieces[1:-1, 1:]).all(axis=1) & ~pieces[2:, 1 + count :].any(axis=1)
    return pieces.compress(np.append([True, True], ~same), axis=0)


def inputs_at(pieces: Floats, times: Floats) -> Floats:
    """By input and time."""
    rows, count = pieces[pieces[:, 0].searchsorted(times, side="right") - 1].T, pieces.shape[1] // 2
    return np.asarray(rows[1 : 1 + count] + rows[1 + count :] * (times - rows[0]))


def joined(tables: list[Floats], starts: list[float]) -> Floats:
    """The pieces of neighbouring units as one table. `starts` are in seconds from the time that it is to count from."""
    parts = [table[1:].copy() for table in tables]
    for part, start in zip(parts, starts, strict=True):
        part[:, 0] += start
    return np.concatenate([tables[0][:1], *parts])
