"""Judge a unit's data against its model: the surprise, the alarm and the status."""

import math
from dataclasses import dataclass

from ..estimator.innovations import oddity
from ..estimator.result import Step

_LOST_ABOVE = 15.0  # About eight standard deviations.
_SUSPECT_ABOVE = _LOST_ABOVE - 1  # The contradiction is never much higher than the surprise.


@dataclass(slots=True)
class Assessment:
    status: str
    surprise: float  # -log10 of the probability, under the model, of data at least as odd. NaN if unknown.
    alarm: bool


def assess(step: Step, alarm_above: float) -> Assessment:
    found, surprise, lost = step.innovations, math.nan, not step.alive
    if found is not None:
        surprise = oddity(found.shift, found.movement, found.scatter)
        suspect = surprise > _SUSPECT_ABOVE or found.wild_run > _SUSPECT_ABOVE
        lost = lost or (suspect and found.contradiction() > _LOST_ABOVE)
    status = "lost" if lost else "ok" if step.precise else "uncertain"
    return Assessment(status, surprise, lost or surprise > alarm_above)
