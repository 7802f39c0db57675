"""Choose a device's unit from its first readings."""

import numpy as np

from ...arrays import Floats
from ...config import Stream
from ...config.records import unit_for
from ...units import TIME, VALUES
from ..canonical import absent

_TIMES, _MOST_ROWS = 6, 1000


def choose_unit(stream: Stream, rows: Floats, *, last: bool) -> float | None:
    """None if it is too soon, and these are not the `last`. How the rows came in blocks makes no difference."""
    head = rows[:_MOST_ROWS]
    times = head[~absent(head[:, VALUES:], stream.reading.missing).all(axis=1), TIME]
    distinct = list(dict.fromkeys(times.tolist()))[:_TIMES]
    if len(distinct) < _TIMES and len(rows) < _MOST_ROWS and not last:
        return None
    return unit_for(float(np.median(np.diff(np.sort(distinct))))) if len(distinct) > 1 else stream.unit
