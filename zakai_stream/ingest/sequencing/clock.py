"""Tell a stray stamp from a clock that has really stepped, by the data alone.

An observation far ahead of the stream, or behind its closed units, is set aside. If the stream then moves on as
before, it was a stray. If more follow it and make a stretch of time of their own, the clock has stepped.
"""

from dataclasses import dataclass, field

from ...units import TIME

_FEWEST_STAMPS = 3
_FAR_UNITS = 2  # How long a stretch must last, far from the stream.
_NEAR_UNITS = 10  # And just behind it, where it may only be stragglers.
_MOST_STRETCHES = 8
_MOST_ROWS = 2**20


@dataclass
class Stretch:
    rows: list[list[float]]
    first: float
    last: float
    stamps: int = 1


@dataclass
class Suspects:
    stretches: list[Stretch] = field(default_factory=list)
    spacing: float = 0.0  # Between the readings of a feed that has proved to be sparser than `max_gap`.

    @property
    def count(self) -> int:
        return sum(len(stretch.rows) for stretch in self.stretches)

    def clear(self) -> list[list[float]]:
        """Give up on them all, and return their rows."""
        rows = [row for stretch in self.stretches for row in stretch.rows]
        self.stretches = []
        return rows

    def forget_near(self, time: float, far: float) -> list[list[float]]:
        """Give up on the stretches within reach of `time`, and return their rows."""
        near = [item for item in self.stretches if item.first - far <= time <= item.last + far]
        self.stretches = [item for item in self.stretches if item not in near]
        return [row for stretch in near for row in stretch.rows]

    def trim(self) -> list[list[float]]:
        """Keep memory bounded. Return the rows that there is no room for."""
        rows = self.stretches.pop(0).rows if len(self.stretches) > _MOST_STRETCHES else []
        return rows + [stretch.rows.pop() for stretch in self.stretches if len(stretch.rows) > _MOST_ROWS]

    def add(self, row: list[float], frontier: float, unit: float, far: float) -> list[Stretch]:
        """Set a row aside. Return the stretches that it proves to be the stream's new course, oldest first."""
        time = row[TIME]
        for stretch in self.stretches:
            if stretch.first - far <= time <= stretch.last + far and (time > frontier) == (stretch.first > frontier):
                stretch.stamps += not stretch.first <= time <= stretch.last
                stretch.first, stretch.last = min(stretch.first, time), max(stretch.last, time)
                stretch.rows.append(row)
                break
        else:
            stretch = Stretch([row], time, time)
            self.stretches.append(stretch)
        near = frontier - far < stretch.last <= frontier
        lasting = stretch.last - stretch.first >= unit * (_NEAR_UNITS if near else _FAR_UNITS)
        proved = lasting and stretch.stamps >= _FEWEST_STAMPS
        if not proved and (len(self.stretches) < _FEWEST_STAMPS or len(stretch.rows) > 1):
            return []
        course = [stretch]
        for earlier in self.stretches[: self.stretches.index(stretch)][::-1]:
            if frontier < earlier.first < course[0].first:
                course.insert(0, earlier)
        if not proved:  # Lone readings, each far past the last: a sparse feed.
            gap = (stretch.first - course[0].first) / max(len(course) - 1, 1)
            if len(course) < (_FEWEST_STAMPS if gap < 100 * far else _MOST_STRETCHES):
                return []
            self.spacing = gap
        self.stretches = [item for item in self.stretches if item not in course]
        return course
