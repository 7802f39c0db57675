"""Learn the upper tail of a statistic from its own past, in a few numbers.

A tail is a row: its highest peaks in falling order, when each was seen, and the counters below. A peak is the highest
value in a block of units, so that one excursion gives one peak. Above a threshold among them the tail is taken to be
exponential, of a scale that is itself uncertain. That makes it a Lomax law, which is wide while there are few peaks.
"""

import math

from ...arrays import Floats
from ..runtime.lanes import kernel

PEAKS = 11
UNITS, _BLOCKS, _AGE, _FORMING, TAIL_SIZE = range(2 * PEAKS, 2 * PEAKS + 5)
_FEWEST = 3  # Peaks above the threshold, to judge by.
_TOWER = 2.0  # The highest peak counts as no further above the next than this, times the other excesses together.
_REACH = 30.0  # Median excesses.


@kernel
def _above(tail: Floats) -> int:
    """How many peaks are above the threshold, which is the next one. 0 while they are too few."""
    blocks = int(tail[_BLOCKS])
    return min(max(blocks // 2, _FEWEST), PEAKS - 1) if blocks > _FEWEST else 0


@kernel
def rarity(tail: Floats, value: float, least: float, memory: float) -> float:
    """The log of the mean number of units between peaks as high as `value`; 0 if it is not in the tail.

    The mean excess is taken to be `least` or more, because rounding can make all the peaks equal.
    """
    count = _above(tail)
    threshold, total = tail[count], 0.0
    if not count or not value > threshold:
        return 0.0
    for index in range(1, count):
        total += tail[index] - threshold
    total += min(tail[0], tail[1] + _TOWER * max(total, count * least)) - threshold  # One accident must not blind it.
    total = max(total, count * least, 1e-12 * abs(threshold), 1e-300)
    return math.log(min(tail[UNITS], memory) / (count + 1)) + count * math.log1p((value - threshold) / total)


@kernel
def reach(tail: Floats, least: float) -> float:
    """A distance from the usual that is far beyond any that the tail expects. A few accidents do not move it."""
    count = _above(tail)
    return _REACH * max(tail[count // 2] - tail[count], least) if count else math.inf


@kernel
def _keep(tail: Floats, peak: float, memory: float) -> None:
    """It takes the place of a peak that has passed out of memory, or else of the lowest if it is higher."""
    place = min(int(tail[_BLOCKS]), PEAKS)
    tail[_BLOCKS] += 1.0
    if place == PEAKS:
        place = 0
        while place < PEAKS and tail[UNITS] - tail[PEAKS + place] <= memory:
            place += 1
        if place == PEAKS and peak <= tail[PEAKS - 1]:
            return
        for index in range(place, PEAKS - 1):
            tail[index], tail[PEAKS + index] = tail[index + 1], tail[PEAKS + index + 1]
        place = PEAKS - 1
    while place > 0 and tail[place - 1] < peak:
        tail[place], tail[PEAKS + place] = tail[place - 1], tail[PEAKS + place - 1]
        place -= 1
    tail[place], tail[PEAKS + place] = peak, tail[UNITS]


@kernel
def learn(tail: Floats, value: float, block: float, memory: float) -> None:
    """Take one unit's value, or NaN if it has none. A block is so many values, and `memory` so many units."""
    tail[UNITS] += 1.0
    if math.isnan(value):
        return
    tail[_FORMING] = max(tail[_FORMING], value) if tail[_AGE] else value
    tail[_AGE] += 1.0
    if tail[_AGE] >= block:
        _keep(tail, tail[_FORMING], memory)
        tail[_AGE] = 0.0
