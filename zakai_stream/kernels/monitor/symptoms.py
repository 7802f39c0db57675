"""The statistics by which a channel is watched, and how rare each is. `docs/incidents.md` describes them.

A channel's watch is a table: a row for each statistic, with its learnt tail and two numbers of this unit; and a last
row of running values. It is stored in checkpoints, so its layout is part of their format.
"""

import math

from ...arrays import Floats, IntegerMatrix, Matrix, Stack, Vector
from ...units import DT
from ..gaussian.central import PER_CHANNEL
from ..runtime.lanes import Pointer, kernel
from ..runtime.pointers import data, shifted
from .tails import TAIL_SIZE, UNITS, learn, rarity, reach

# Of the readings themselves; of the model's innovations; and the longest run of equal readings.
HIGH, LOW, ABOVE, BELOW, STEP, RAMP, SHIFT, ENERGY, DRIFT_4, DRIFT_16, DRIFT_64, LOUD, QUIET, RUN, STATISTICS = range(
    15
)
_BLOCKS = (4.0, 4.0, 16.0, 16.0, 4.0, 16.0, 4.0, 4.0, 4.0, 16.0, 64.0, 16.0, 16.0, 1.0)  # As long as each remembers.
_VALUE, _LEAST = TAIL_SIZE, TAIL_SIZE + 1
WATCH_SHAPE = (STATISTICS + 1, TAIL_SIZE + 2)
_SEEN, _LAST, _RUN, _REPEATS, _CHANGES, _RESOLUTION, _SPELL, _MEANS = range(8)
_MEAN_SPANS = (4.0, 16.0, 32.0, 128.0)  # Units.
_SUMS = _MEANS + len(_MEAN_SPANS)
_SUM_SPANS = (4.0, 16.0, 64.0, 16.0)  # Of the shift, thrice, and of the energy.
_LEAST_SCORE = 0.15  # The mean excess of a normal score, far out in its tail.
_UNEASY = 3.0  # A normal score.
_LONGEST_SPELL = 0.15  # Of the units so far.
MODEL_TESTS = 16  # The tails of normal scores that `_take_innovations` looks at, and more for the surprise.
# What is known of a channel, as flags.
ANGLE, DISCRETE, REPEATED = 1, 2, 4
# A row of `found`: the rarest statistic or -1, and by how much it is rare; whether this unit alone is odd for the
# model, and whether anything is; and the unit's normalised innovation and mean reading, or NaN.
WHICH, MARGIN, SUDDEN, ODD, INNOVATION, READING, FOUND = range(7)
# The `settings`. A channel is odd if a normal score passes SCORE. A statistic is rare if it would take SHARES times
# EVERY units to recur; or SHARES times LEARNING times the units so far, if that is less. A peak is remembered for
# MEMORY units, and its block is at least BLOCK long. If KEPT, nothing is learnt.
SCORE, EVERY, LEARNING, SHARES, MEMORY, BLOCK, KEPT = range(7)


@kernel
def _scan(own: Pointer, rows: Floats, column: int) -> tuple[float, float, float, float, float]:
    """Follow the runs of equal readings. Return the longest that ended, or -1; and the count, sum, highest, lowest."""
    count, total, high, low, ended = 0.0, 0.0, -math.inf, math.inf, -1.0
    last, run, repeats, changes, resolution = own[_LAST], own[_RUN], own[_REPEATS], own[_CHANGES], own[_RESOLUTION]
    last, resolution = last if own[_SEEN] else math.nan, resolution or math.inf
    row = data(rows)
    for _ in range(len(rows)):  # `min` and `max` would look for NaN at every turn.
        reading, per_span, row = row[column], 1.0 / (row[DT] or 1.0), shifted(row, rows.shape[1])
        if math.isnan(reading):
            continue
        if reading == last:
            run += 1.0
        elif not math.isnan(last):
            change, repeats, changes = abs(reading - last) * per_span, repeats + run, changes + 1.0
            resolution, ended, run = change if change < resolution else resolution, run if run > ended else ended, 0.0
        last, value = reading, reading * per_span
        count, total = count + 1.0, total + value
        high, low = value if value > high else high, value if value < low else low
    own[_RUN], own[_REPEATS], own[_CHANGES] = run, repeats, changes
    own[_LAST], own[_RESOLUTION] = last if count else own[_LAST], resolution if changes else 0.0
    return ended, count, total, high, low


@kernel
def _take_readings(watch: Floats, rows: Floats, column: int, angle: bool) -> tuple[float, float]:
    """Return the longest run that ended in this unit, or NaN if no reading differed from the last; and their mean."""
    own = data(watch[STATISTICS])
    ended, count, total, high, low = _scan(own, rows, column)
    watch[RUN, _VALUE] = max(ended, own[_RUN])
    # Twice a geometric law's mean excess. Where repeats are common, rounding holds a slow signal far longer than that.
    repeating = (own[_REPEATS] + 1.0) / (own[_REPEATS] + own[_CHANGES] + 2.0)
    watch[RUN, _LEAST] = (2.0 + 16.0 * repeating**2) / -math.log(repeating)
    ended = ended if ended >= 0.0 else math.nan
    if not count:
        return ended, math.nan
    own[_SEEN] += 1.0
    if angle:
        return ended, math.nan
    least = 0.5 * own[_RESOLUTION]
    mean = own[_MEANS] + min(max(total / count - own[_MEANS], -reach(watch[LOW], least)), reach(watch[HIGH], least))
    for index in range(len(_MEAN_SPANS)):
        own[_MEANS + index] += (mean - own[_MEANS + index]) / min(own[_SEEN], _MEAN_SPANS[index])
    watch[HIGH, _VALUE], watch[LOW, _VALUE] = high, -low
    watch[ABOVE, _VALUE], watch[BELOW, _VALUE] = own[_MEANS + 1], -own[_MEANS + 1]
    watch[STEP, _VALUE] = abs(own[_MEANS] - own[_MEANS + 2])
    watch[RAMP, _VALUE] = abs(own[_MEANS + 1] - own[_MEANS + 3])
    for index in range(SHIFT):
        watch[index, _LEAST] = least if index <= LOW else 0.2 * least / math.sqrt(count)
    return ended, total / count


@kernel
def chi_score(squares: float, count: float) -> float:
    """A chi-squared variable as a normal score, after Wilson and Hilferty."""
    return float(((squares / count) ** (1 / 3) - 1 + 2 / (9 * count)) / math.sqrt(2 / (9 * count)))


@kernel
def supported(slow: float, quick: float, gain: float) -> float:
    """A running sum, cut back to what a quicker one bears out. So it does not outlast a fault for long.

    While a fault lasts, `slow` is about `gain` times `quick`.
    """
    return min(max(slow, min(gain * (quick - _UNEASY), 0.0)), max(gain * (quick + _UNEASY), 0.0))


@kernel
def _take_innovations(watch: Floats, total: float, count: float, squares: float, fixed: bool) -> tuple[float, float]:
    """If the model is right, each statistic here is a normal score.

    Return the largest of this unit's, and of all but `QUIET`.
    """
    own, shift = data(watch[STATISTICS]), total / math.sqrt(count)
    energy = chi_score(squares, count)
    largest = sudden = max(abs(shift), energy)
    for index in range(len(_SUM_SPANS)):
        score, most = (shift, reach(watch[SHIFT], 0.5)) if index < 3 else (energy, reach(watch[ENERGY], 0.5))
        kept = 1.0 - 1.0 / _SUM_SPANS[index]
        lately = own[_SUMS + index] * math.sqrt((1.0 - kept) / (1.0 + kept))
        score = min(max(score, lately - most), lately + most)
        own[_SUMS + index] = kept * own[_SUMS + index] + math.sqrt(1.0 - kept * kept) * score
        slow = own[_SUMS + index]
        if fixed and index == 3:
            own[_SUMS + index] = supported(slow, energy, math.sqrt(2 * _SUM_SPANS[3]))
        elif fixed and index and supported(slow, own[_SUMS + index - 1], 2.0) != slow:  # It would be slow to fade.
            own[_SUMS + index] = 0.0
        largest = max(largest, abs(own[_SUMS + index]) if index < 3 else own[_SUMS + index])
    for index in range(SHIFT, RUN):
        watch[index, _LEAST] = _LEAST_SCORE
    watch[SHIFT, _VALUE], watch[ENERGY, _VALUE] = abs(shift), energy
    # Squared, a normal tail is exponential. That suits the one drift whose blocks come fast enough to be well known.
    watch[DRIFT_4, _VALUE], watch[DRIFT_4, _LEAST] = own[_SUMS] ** 2, 4 * _LEAST_SCORE
    watch[DRIFT_16, _VALUE], watch[DRIFT_64, _VALUE] = abs(own[_SUMS + 1]), abs(own[_SUMS + 2])
    watch[LOUD, _VALUE], watch[QUIET, _VALUE] = own[_SUMS + 3], -own[_SUMS + 3]
    return sudden, largest


@kernel
def _rarest(watch: Floats, odd: bool, quiet: bool, flags: int, memory: float, demand: float) -> tuple[int, float]:
    """Readings that are too `quiet` for the model, as rounded ones always are, are no ground for any other symptom.

    Under a continuous law a repeat has no probability at all, so a run needs no other oddity.
    """
    if (odd or quiet or not flags & DISCRETE) and not flags & REPEATED:
        margin = rarity(watch[RUN], watch[RUN, _VALUE], watch[RUN, _LEAST], memory) - demand
        if margin > 0.0:
            return RUN, margin
    which, best = -1, 0.0
    for index in range(RUN):
        if not (quiet if index == QUIET else odd):
            continue
        margin = rarity(watch[index], watch[index, _VALUE], watch[index, _LEAST], memory) - demand
        if margin > best:
            which, best = index, margin
    return which, best


@kernel
def demand_of(settings: Floats, units: float) -> float:
    """The `rarity` that a symptom needs, after so many units."""
    return math.log(settings[SHARES] * min(settings[EVERY], settings[LEARNING] * (units + 1.0)))


@kernel
def watch_channels(
    watches: Stack,
    places: IntegerMatrix,
    rows: Matrix,
    tally: Vector,
    surprising: bool,
    settings: Vector,
    found: Matrix,
) -> bool:
    """Judge a unit by each of a model's channels, then learn from it. True if any channel has a symptom.

    A row of `places` has a channel's column, its place in the model's `tally`, and its flags.
    """
    score, every, memory, block = settings[SCORE], settings[EVERY], settings[MEMORY], settings[BLOCK]
    any_found = False
    for channel in range(len(places)):
        watch, at, flags = watches[channel], PER_CHANNEL * places[channel, 1], places[channel, 2]
        for index in range(STATISTICS):
            watch[index, _VALUE] = math.nan
        ended, mean = _take_readings(watch, rows, places[channel, 0], flags & ANGLE != 0)
        sudden, largest, innovation, kept = 0.0, 0.0, math.nan, settings[KEPT] != 0.0
        if len(tally) and tally[at + 1] > 0.0 and tally[at + 2] < math.inf:
            sudden, largest = _take_innovations(watch, tally[at], tally[at + 1], max(tally[at + 2], 0.0), kept)
            innovation = tally[at] / math.sqrt(tally[at + 1])
        if kept:  # These compare with the recent past, and so would take a fault's end for another.
            watch[STEP, _VALUE] = watch[RAMP, _VALUE] = math.nan
        demand = demand_of(settings, watch[RUN, UNITS])
        odd, quiet = surprising or largest > score, watch[QUIET, _VALUE] > score
        which, margin = _rarest(watch, odd, quiet, flags, memory, demand)
        out = data(found[channel])
        out[WHICH], out[MARGIN], out[SUDDEN] = which, margin, surprising or sudden > score
        out[ODD], out[INNOVATION], out[READING] = odd, innovation, mean
        any_found |= which >= 0
        if kept:
            continue
        watch[RUN, _VALUE] = ended  # A run is learnt from only once it is over.
        for index in range(SHIFT if math.isnan(ended) else 0):  # And readings that stand still teach nothing new.
            watch[index, _VALUE] = math.nan
        # A spell in which the model is uneasy gives one peak. Otherwise a slow drift would be its own precedent.
        own = data(watch[STATISTICS])
        own[_SPELL] = own[_SPELL] + 1.0 if largest > _UNEASY else 0.0 if largest else own[_SPELL]
        one_peak = not block and 0.0 < own[_SPELL] < min(_LONGEST_SPELL * watch[RUN, UNITS], every)
        for index in range(STATISTICS):
            learn(watch[index], watch[index, _VALUE], math.inf if one_peak else max(_BLOCKS[index], block), memory)
    return any_found
