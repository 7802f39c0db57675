"""Tell a lasting step from wild readings, at a heavy-tailed sensor.

One wild reading says nothing of the state, however far out. Several in a row on one side say that it has moved.
"""

import math

import numpy as np
from scipy.special import log_ndtr

from ..arrays import Floats

TAMED = 3.5  # The most that one reading's normal score counts for against the state.
_WILD = 1.96  # A normal score.
_MOST_ODDITY = 4.0  # Of one reading, so that it takes four to be `lost`.


def extend_run(run: float, scores: Floats) -> float:
    """A run is the oddity of the wild readings that came last and on one side, with the sign of that side."""
    scores = scores[~np.isnan(scores)]
    if not len(scores):
        return run
    side = math.copysign(1.0, scores[-1])
    tame = np.flatnonzero(side * scores < _WILD)
    wild = scores[tame[-1] + 1 :] if len(tame) else scores
    oddity = float(np.minimum(-log_ndtr(-abs(wild)) / math.log(10), _MOST_ODDITY).sum())
    return side * (oddity + (0.0 if len(tame) else max(side * run, 0.0)))
