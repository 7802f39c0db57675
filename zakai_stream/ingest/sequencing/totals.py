"""Turn running totals into increments.

A total breaks when it falls towards zero, or leaps to many times itself. That is a reset or a new meter if the total
goes on from there, and a dropout if it comes back. Only a later reading can tell, so the broken one is held until then.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...units import DT, TIME, VALUES

_RESET = 8.0  # Standard deviations. Y falls all the time by chance; a reset falls further than chance could.
_LEAP = 100.0  # Times that.
_MOST_HELD = 60  # Readings. A total that stays where it broke for longer is taken to stand still.
Increment = tuple[float, float]  # Since when, and the amount; NaN if that is unknown.


class _Point(NamedTuple):
    time: float
    total: float
    rate: float  # Up to there.

    def miss(self, time: float, total: float) -> float:
        return abs(total - self.total - self.rate * (time - self.time))

    def slack(self, time: float, noise: float) -> float:
        """How far from its expected value the increment up to `time` may be. A noise of 0 marks counts."""
        span = time - self.time
        expected = abs(self.rate * span)
        return _RESET * (noise * math.sqrt(2 * span) if noise else math.sqrt(expected + 1)) + 0.5 * expected


@dataclass
class Totals:
    last: dict[str, list[float]] = field(default_factory=dict)  # By channel: the time, the total, and its last rate.
    resets: int = 0
    # By channel that has broken since: the time and the total of its latest reading, and how many there have been.
    broken: dict[str, list[float]] = field(default_factory=dict)

    def forget(self) -> None:
        self.last.clear()
        self.broken.clear()

    def increments(self, rows: Floats, start: float, noises: dict[str, float], period: float | None) -> Floats:
        """`rows` are a unit's totals in order, then the first that follow it. `noises` are in the totals' own scale."""
        blocks = []
        for column, (channel, noise) in enumerate(noises.items(), VALUES):
            found = []
            for time, total in rows[~np.isnan(rows[:, column])][:, [TIME, column]].tolist():
                if time > (self.broken.get(channel) or self.last.setdefault(channel, [time, total, 0.0]))[0]:
                    step = self._after_break if channel in self.broken else self._step
                    since, gained = step(channel, time, total, noise)
                    regular = period is not None and abs(time - since - period) < 1e-15 * abs(time)
                    found.append((max(since, start), period if regular else time - since, gained))
            block = np.full((len(found), rows.shape[1]), np.nan)
            block[:, [TIME, DT, column]] = np.array(found, dtype=float).reshape(-1, 3)
            blocks.append(block)
        return np.concatenate(blocks)

    def _reach(self, channel: str, last: _Point, time: float, total: float, gained: float) -> Increment:
        self.last[channel] = [time, total, last.rate if math.isnan(gained) else gained / (time - last.time)]
        return last.time, gained

    def _step(self, channel: str, time: float, total: float, noise: float) -> Increment:
        last = _Point(*self.last[channel])
        miss, slack = last.miss(time, total), last.slack(time, noise)
        restart = last._replace(total=0.0).miss(time, total)  # The miss, if it has started again from zero.
        fell = abs(total) < abs(last.total) and miss > slack and restart < 0.5 * miss if noise else total < last.total
        if fell and noise and total and restart <= slack:
            self.resets += 1
            return self._reach(channel, last, time, total, total)
        if fell and miss <= slack:  # A small count. The events up to the reset are unknown.
            self.resets += 1
            return self._reach(channel, last, time, total, math.nan)
        if fell or (miss > _LEAP * slack and abs(total) > 2 * abs(last.total)):
            self.broken[channel] = [time, total, 1]
            return last.time, math.nan
        return self._reach(channel, last, time, total, total - last.total)

    def _after_break(self, channel: str, time: float, total: float, noise: float) -> Increment:
        last, (since, stuck, readings) = _Point(*self.last[channel]), self.broken[channel]
        if total == stuck:
            self.broken[channel] = [time, total, readings + 1]
            return since, 0.0 if readings >= _MOST_HELD else math.nan
        del self.broken[channel]
        broken, rate = _Point(since, stuck, last.rate), (total - stuck) / (time - since)
        no_lower = abs(total) >= abs(last.total) - last.slack(time, noise) * bool(noise)
        came_back = no_lower and abs(total - last.total) < abs(total - stuck)
        went_on = abs(stuck) > abs(last.total) and 0.01 < rate * (since - last.time) / (stuck - last.total) < 100
        if broken.miss(time, total) > broken.slack(time, noise) and (came_back or went_on):
            return self._reach(channel, last, time, total, total - last.total)
        self.resets += 1
        self.last[channel] = [since, stuck, last.rate if stuck else rate]
        return self._step(channel, time, total, noise)
