"""What is published of a limit, and when its warning begins and ends."""

from typing import Any

from ..estimator.limits.outlook import BEYOND
from ..estimator.limits.outset import Passing
from ..estimator.result import finite
from ..model.definition import Limit

LEVELS = (0.05, 0.5, 0.95)
_CLEARING = 0.5  # Of the probability that raises a warning.


def judge(limit: Limit, passing: Passing, *, warned: bool) -> dict[str, Any]:
    """A warning ends only when the limit is known to be half as likely, a quarter further ahead."""
    last = passing.times.item(-1)
    if warned:
        warning = not passing.by(BEYOND * limit.warn_within) < _CLEARING * limit.warn_probability
    else:
        warning = passing.by(min(limit.warn_within, last)) >= limit.warn_probability
    times = {repr(level): passing.time_of(level) for level in LEVELS}
    return {
        "now": finite(passing.chances.item(0)),
        "probability": finite(passing.by(limit.horizon)),
        "time": {level: time if time <= limit.horizon else None for level, time in times.items()},
        "warning": warning,
    }


def events_of(model: str, before: list[str], found: dict[str, dict[str, Any]]) -> list[dict[str, Any]]:
    """`before` names the limits that had warnings."""
    return [
        {"event": "limit" if entry["warning"] else "cleared", "model": model, "limit": name}
        for name, entry in found.items()
        if entry["warning"] != (name in before)
    ]
