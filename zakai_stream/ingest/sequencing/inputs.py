"""Take a stream's known inputs out of its rows, and remember each one's last value."""

import math

import numpy as np

from ...arrays import Floats
from ...config import Stream
from ...units import DT, TIME, VALUES
from ..canonical import absent

Latest = dict[str, list[float]]  # By input: a time, and the value stamped with it.
RECALLED = 8  # Messages of a shared input, for a new device. The very last may be unreadable, or stamped after it.
_HAIR = 1e-6  # Of a unit.


def latest_inputs(rows: Floats) -> Floats:
    """Of rows that hold inputs alone, those with the last few values of each."""
    later = (~np.isnan(rows[::-1, VALUES:])).cumsum(axis=0)[::-1]
    return rows[((later <= RECALLED) & ~np.isnan(rows[:, VALUES:])).any(axis=1)]


class InputColumns:
    """They follow the sensors' columns."""

    def __init__(self, stream: Stream) -> None:
        self._stream, self._first = stream, VALUES + len(stream.sensors)
        linear = {name for model in stream.models for name, item in model.inputs.items() if item.between == "linear"}
        self.interpolated = [column for column, name in enumerate(stream.inputs, self._first) if name in linear]

    def without_spans(self, rows: Floats) -> Floats:
        """An input holds at an instant, so a row with nothing else reaches no further than its stamp."""
        gaps = np.isnan(rows)
        alone = gaps[:, VALUES : self._first].all(axis=1) & ~gaps[:, self._first :].all(axis=1)
        rows = rows.copy()
        rows[alone, DT] = 0.0
        return rows

    def shortfall(self, rows: Floats) -> Floats:
        """How much less far than its end each row reaches.

        An interpolated input that is stamped at the very limit of a unit still counts for it. So only a row that has
        every such input, at that time, may close the unit there.
        """
        incomplete = np.isnan(rows[..., self.interpolated]).any(axis=-1) | (rows[..., DT] > 0)
        return np.asarray(incomplete * (_HAIR * self._stream.unit + 2e-15 * abs(rows[..., TIME])))

    def series(self, rows: Floats) -> dict[str, Floats]:
        """By input, rows of a time and a scaled value."""
        reading, found = self._stream.reading, {}
        for column, name in enumerate(self._stream.inputs, self._first):
            series = found[name] = rows[:, [TIME, column]][~absent(rows[:, column], reading.missing)]
            if name in reading.scale or name in reading.offset:
                scaled = series[:, 1] * reading.scale.get(name, 1.0) + reading.offset.get(name, 0.0)
                series[:, 1] = scaled.clip(-1e100, 1e100)
        return found

    def remember(self, rows: Floats, latest: Latest) -> None:
        """From rows that are in no unit. An input that is sent only when it changes would otherwise stay wrong."""
        for name, series in self.series(rows).items():
            for time, value in series.tolist():
                if time > latest.get(name, [-math.inf])[0]:
                    latest[name] = [time, value]

    def split(self, rows: Floats, following: Floats, start: float, latest: Latest) -> tuple[Floats, dict[str, Floats]]:
        """A unit's rows without their inputs, and `Unit.inputs`. `following` are the later rows that have come."""
        stream, found = self._stream, {}
        limit = start + stream.unit * (1 + 1e-9) + stream.lateness + 1e-15 * abs(start)
        later = self.series(following[: following[:, TIME].searchsorted(limit, "right") if self.interpolated else 0])
        for name, own in self.series(rows).items():
            earlier = np.reshape(latest.get(name, []), (-1, 2))
            if len(earlier) and start <= earlier[0, 0] < start + stream.unit:  # It was recalled, for a new device.
                own = own[own[:, 0] > earlier[0, 0]]  # What came before it may be delivered a second time.
            earlier[:, 0] = np.minimum(earlier[:, 0], np.nextafter(start, -math.inf))  # The clock may have gone back.
            found[name] = np.concatenate([earlier, own, later[name][:1]])
            if len(own):
                latest[name] = own[-1].tolist()
        rows = rows[~np.isnan(rows[:, VALUES : self._first]).all(axis=1)]
        rows[:, self._first :] = np.nan
        return rows, found
