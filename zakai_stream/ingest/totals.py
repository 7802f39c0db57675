"""Turn running totals into increments."""

from dataclasses import dataclass, field

import numpy as np

from ..arrays import Floats
from ..units import DT, TIME, VALUES

_RESET = 8.0  # Standard deviations. Y falls all the time by chance; a reset falls further than chance could.


@dataclass
class Totals:
    last: dict[str, list[float]] = field(default_factory=dict)  # By channel: the time, the total, and its last rate.
    resets: int = 0

    def increments(self, rows: Floats, start: float, noises: dict[str, float], period: float | None) -> Floats:
        """`rows` are a unit's totals in order, then the first that follow it. `noises` are in the totals' own scale.

        A noise of 0 marks a counter, which never falls but by a reset.
        """
        blocks = []
        for column, (channel, noise) in enumerate(noises.items(), VALUES):
            found = []
            for time, total in rows[~np.isnan(rows[:, column])][:, [TIME, column]].tolist():
                since, before, rate = self.last.setdefault(channel, [time, total, 0.0])
                if time <= since:
                    continue
                span, gained = time - since, total - before
                if period is not None and abs(span - period) < 1e-15 * abs(time):
                    span = period
                expected, allowed = rate * span, _RESET * noise * (2 * span) ** 0.5 + 0.5 * abs(rate * span)
                if not noise and gained < 0:
                    self.resets, gained = self.resets + 1, np.nan  # The events up to the reset are unknown.
                elif (
                    noise and abs(gained - expected) > allowed and abs(total - expected) < 0.5 * abs(gained - expected)
                ):
                    self.resets += 1  # If it restarted from zero, the new total is the increment. Else that is unknown.
                    gained = total if abs(total - expected) <= allowed else np.nan
                self.last[channel] = [time, total, rate if np.isnan(gained) else gained / span]
                found.append((max(since, start), span, gained))
            block = np.full((len(found), rows.shape[1]), np.nan)
            block[:, [TIME, DT, column]] = np.reshape(found, (-1, 3))
            blocks.append(block)
        return np.concatenate(blocks)
