"""What a column's readings say of its sensor: sentinels, rounding, angles, counts, spikes, and when it reports."""

import math
import re
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import stdtrit

from ..arrays import Floats
from .seasons import Harmonic, find_seasons, seasonal_part
from .series import Series, spread

_NINES = re.compile(r"[-9]99+(\.9+)?0*|-?9\.99+e\+\d+")  # 99 and 99.9 are too often real.
_LIMITS = (-32768, -32767, -128, -127, 255, 32767, 65535, -(2**31), 2**31 - 1, 2**32 - 1)  # Of integer registers.
_VAST = 1e30  # No measurement is this large.
_FEWEST_STUCK, _FEWEST_DISTINCT = 3, 5
_SPIKE = 7.0  # Standard deviations from the neighbours' median.
_DOFS = (3, 4, 5, 6, 8)  # Above 8 a spike widens the fitted noise; at 8 it about makes up for the law's narrower core.
_LARGEST_COUNT = 200  # A median. Above it a normal law does as well, and its filter is exact.
_COARSE = (
    0.4  # Of a step: the least noise where most readings repeat. Their errors last, and 1 / sqrt(12) is too little.
)
_IDLE = 10.0  # Usual periods.


def find_sentinels(columns: list[Floats]) -> list[float]:
    """Values that devices write for "no reading". One must be far from all the readings of every column."""

    def is_code(value: float) -> bool:
        return value in _LIMITS or abs(value) >= _VAST or bool(_NINES.fullmatch(f"{value:.12g}"))

    ends = {value for column in columns for value in np.unique(column)[[0, -1]].tolist()}
    inner = {value for column in columns for value in np.unique(column)[1:-1][:2].tolist()}
    inner |= {value for column in columns for value in np.unique(column)[1:-1][-2:].tolist()}
    codes = sorted(filter(is_code, ends | inner))
    rests = [rest for column in columns if len(rest := column[~np.isin(column, codes)])]

    def is_far(code: float, rest: Floats) -> bool:
        switch = 0 < code < 1000 and not rest.any()  # Off and on.
        return not switch and abs(rest - code).min() > 2 * max(float(np.ptp(rest)), _decimal_step(rest[0]))

    known = [code for code in codes if abs(code) >= _VAST or (rests and all(is_far(code, rest) for rest in rests))]
    columns = [column[~np.isin(column, known)] for column in columns]
    # So is any whole number below zero that a column sticks at, unless another has real readings down there.
    stuck = {code for column in columns for code in stuck_codes(column) if code < 0 and code.is_integer()}
    others = [code for code in stuck if all((column > code).all() or _is_outlying(code, column) for column in columns)]
    return sorted(known + others)


def _is_outlying(value: float, column: Floats) -> bool:
    """Whether all the other readings are to one side, and far off for how they are spread."""
    rest = column[column != value]
    if len(np.unique(rest)) < _FEWEST_DISTINCT or rest.min() < value < rest.max():
        return False
    gap = abs(rest - value).min()
    return bool(
        gap > 2 * np.ptp(rest) or (value < 0 <= rest.min() and gap > max(spread(rest) / 2, 20 * _rounding(rest)))
    )


def stuck_codes(column: Floats) -> list[float]:
    """Values that come again and again, far from readings that vary. Zero may only mean that something is off."""
    ends = dict.fromkeys([float(column.min()), float(column.max())] if len(column) else [])
    return [value for value in ends if np.sum(column == value) >= _FEWEST_STUCK and _is_outlying(value, column)]


def _decimal_step(value: float) -> float:
    """The place of its last digit."""
    digits, _, exponent = f"{value:.12g}".partition("e")
    return float(f"1e{int(exponent or 0) - len(digits.partition('.')[2])}")


def _rounding(values: Floats) -> float:
    """The step that readings are rounded to; 0 if they hardly ever repeat, when it does not matter."""
    distinct, counts = np.unique(values, return_counts=True)
    gaps = np.diff(distinct)
    gaps = gaps[gaps > 1e-11 * abs(distinct).max()]
    if len(distinct) > 0.9 * len(values):
        return 0.0
    if not len(gaps) or (len(distinct) < 4 and counts.max() > 0.97 * len(values)):  # A constant, but for accidents.
        return min(map(_decimal_step, distinct.tolist()))
    return float(f"{gaps.min():.6g}")


def _turn(values: Floats) -> float:
    """360 or 2 pi, if the readings leap from one end of such a range to the other; else 0."""
    for turn in (math.tau, 360.0):
        if np.ptp(values) > 1.001 * turn or not -0.501 * turn <= values.min() <= values.max() <= 1.001 * turn:
            continue
        moves = abs(np.diff(values)) / turn
        leaps = np.count_nonzero(moves > 0.75)
        if np.ptp(values) > 0.97 * turn and leaps > 1 + 4 * np.count_nonzero(abs(moves - 0.5) < 0.15):
            return turn * (len(np.unique(values)) > 4)
    return 0.0


def reports_on_change(series: Series) -> bool:
    """No reading repeats the last, and after each long silence the next is no further off than after a short one."""
    moves, silent = abs(np.diff(series.values)), np.diff(series.times) > _IDLE * series.period
    if not silent.any() or not moves.all():
        return False
    usual, onward = moves[~silent], np.sign(np.diff(series.values))
    steady = np.quantile(usual, 0.1) > 0.4 * np.median(usual)  # It moves by its dead band. Noise would not.
    return bool((steady or abs(onward.mean()) == 1) and (moves[silent] <= 2 * np.quantile(usual, 0.9)).all())


@dataclass
class Sensor:
    signal: (
        Series  # What the state should follow: unwrapped, on the scale of the law's link, without spikes or seasons.
    )
    law: str = "normal"
    shape: float = 0.0  # The law's own constant.
    turn: float = 0.0
    step: float = 0.0  # Of its rounding.
    constant: bool = False
    seasons: list[Harmonic] = field(default_factory=list)
    reason: str = ""  # For the law.
    levels: Floats = field(default_factory=lambda: np.empty(0))  # Each device's median reading.


def _as_counts(series: Series, step: float, *, increments: bool) -> Sensor | None:
    """Counts scatter at least as their mean does, which a rounded measurement does not."""
    values = series.values
    if step != 1 or values.min() < 0 or (values % 1).any() or np.median(values) > _LARGEST_COUNT:
        return None
    tame = np.minimum(values, max(np.quantile(values, 0.99), 1.0))
    near, far = (float(np.mean((tame[lag:] - tame[:-lag]) ** 2)) / 2 for lag in (1, 2))
    scatter, mean = near - max(far - near, 0.0), float(tame.mean())
    if scatter < 0.6 * mean or values.max() < 2 or (increments and scatter > 2 * mean):
        return None
    logs = Series(series.times, np.log(values + min(0.5, mean)))
    about = f"whole numbers, with a mean of {mean:.3g} and a variance of {scatter:.3g} from one to the next"
    if max(scatter, near / 1.5) < mean * (1.2 + 4 / math.sqrt(len(values))) or increments:
        return Sensor(logs, "poisson", reason=f"They are counts: {about}.")
    reason = f"They are counts that scatter more than Poisson's: {about}."
    return Sensor(logs, "negative-binomial", mean**2 / max(scatter - mean, 0.2 * mean), reason=reason)


def _without_spikes(sensor: Sensor) -> Sensor:
    """With Student's law if there are any. Its `dof` suits the other readings, so that one spike cannot set it."""
    series = sensor.signal
    middles = median_filter(series.values, 5, mode="mirror")
    distances = abs(series.values - middles) / max(math.sqrt(series.change(1) / 2), sensor.step / 2, 1e-300)
    if not (spikes := distances > _SPIKE).any():
        return sensor
    moves = abs(np.diff(series.values[distances < 100 * _SPIKE]))
    far = 1 - max(0.02, 6 / len(moves))
    ratio = np.quantile(moves, far) / max(np.quantile(moves, 0.6), sensor.step, 1e-300)
    dof = min(_DOFS, key=lambda dof: abs(stdtrit(dof, 0.5 + far / 2) / stdtrit(dof, 0.8) - ratio))
    worst = series.values[distances.argmax()]
    reason = f"Spikes: {spikes.sum()} of {len(spikes)} readings are far from their neighbours, the worst at {worst:g}."
    signal = replace(series, values=np.where(spikes, middles, series.values))
    return replace(sensor, signal=signal, law="student", shape=dof, reason=reason)


def inspect(series: Series, turn: float | None, *, increments: bool) -> Sensor:
    """`turn` is an angle's period, 0 if it is no angle, or None to find that out."""
    step, constant = _rounding(series.values), not np.ptp(series.values)
    turn = 0.0 if increments else _turn(series.values) if turn is None else turn
    sensor = None if turn else _as_counts(series, step, increments=increments)
    if sensor is None:
        values = np.unwrap(series.values, period=turn) if turn else series.values
        least = step * (_COARSE if np.mean(np.diff(values) == 0) > 0.5 else 1 / math.sqrt(12))
        sensor = Sensor(Series(series.times, values, least), turn=turn, step=step, constant=constant)
        sensor = sensor if increments else _without_spikes(sensor)
    signal = sensor.signal
    seasons = find_seasons(signal) if spread(signal.values) else []
    return replace(
        sensor, seasons=seasons, signal=replace(signal, values=signal.values - seasonal_part(seasons, signal.times))
    )
