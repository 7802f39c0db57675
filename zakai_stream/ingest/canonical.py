"""Put a unit's rows in one form, whatever order and grouping they came in."""

import itertools
import math
import zlib

import numpy as np

from ..arrays import Floats
from ..kernels.data.arrivals import tidy_rows
from ..kernels.runtime.cache import native
from ..units import DT, TIME, VALUES


def bits(rows: Floats) -> Floats:
    """With one NaN and one zero."""
    return np.where(np.isnan(rows), np.nan, rows + 0.0)


def _has_gaps(rows: Floats) -> bool:
    return rows.size > 0 and math.isnan(rows.item(rows.argmax()))  # The quickest way to look for a NaN.


def absent(values: Floats, missing: tuple[float, ...]) -> np.ndarray:
    """Which values are no reading, given the stream's `missing`."""
    return np.isnan(values) | np.isin(values, missing) if missing else np.isnan(values)


def fingerprint(row: Floats) -> bytes:
    """Of a row that has one NaN and one zero."""
    return zlib.crc32(row.tobytes()).to_bytes(4, "little")


def _is_increasing(rows: Floats) -> bool:
    times = rows[:, TIME]
    return len(rows) < 2 or np.count_nonzero(times[1:] > times[:-1]) == len(rows) - 1  # Sooner than `all`.


def in_order(rows: Floats) -> Floats:
    """Sorted, without exact repeats."""
    if _is_increasing(rows):
        return rows
    rows = bits(rows)
    rows = rows[np.lexsort(rows.T[::-1])]
    words = rows.view(np.int64)
    return rows.compress(np.append(True, (words[1:] != words[:-1]).any(axis=1)), axis=0)


def canonical(rows: Floats) -> tuple[Floats, bool]:
    """`in_order`, with one NaN and one zero; and whether any value is missing. It may overwrite `rows`."""
    rising, gaps = native(tidy_rows)(rows)
    return rows if rising else in_order(rows), gaps


def by_time(rows: Floats) -> Floats:
    """One message's rows, in an order in which none can close a unit on another.

    An increment reaches to its end, so those that share a stamp go in as one row.
    """
    if _is_increasing(rows):
        return rows
    rows = rows[np.lexsort(rows.T[::-1])]
    return merged(in_order(rows)) if ((rows[1:, TIME] == rows[:-1, TIME]) & (rows[1:, DT] > 0)).any() else rows


def merged(rows: Floats) -> Floats:
    """Sorted rows without the empty ones, and with the partial updates that share a stamp made into whole rows."""
    if not _has_gaps(rows):
        return rows
    rows = rows[~np.isnan(rows[:, VALUES:]).all(axis=1)]
    changes = np.flatnonzero((rows[1:, :VALUES] != rows[:-1, :VALUES]).any(axis=1)) + 1
    if len(changes) + 1 >= len(rows):
        return rows
    for first, last in itertools.pairwise([0, *changes.tolist(), len(rows)]):
        if last - first > 1:
            rows[first:last, VALUES:].sort(axis=0)
    return rows[~np.isnan(rows[:, VALUES:]).all(axis=1)]
