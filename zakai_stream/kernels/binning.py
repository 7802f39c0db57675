"""Reduce a unit's observations to five sums for each step and channel.

An observation is a point (t, a, w) with log-potential a h - w h^2 / 2. With h interpolated linearly across a step, the
sums of a(1-f), a f, w(1-f)^2, w f(1-f) and w f^2 over the points' positions f give that step's whole potential.
"""

import math

from ..arrays import Floats
from .lanes import kernel
from .moves import A_LEFT, A_RIGHT, W_BOTH, W_LEFT, W_RIGHT

_SNAP = 1e-6  # A point this close to a node, in steps, is on it.


@kernel
def bin_points(times: Floats, a: Floats, w: Floats, nodes: Floats, depth: int, left_point: bool, sums: Floats) -> None:
    """Add sorted points to `sums[step, channel]`, on `nodes` with each interval halved `depth` times.

    With `left_point`, as in the paper, a step's points all see h at its start. Otherwise a point on a node goes to the
    step that ends there, so that resampling can use it at once.
    """
    parts = 1 << depth
    interval, last = 0, len(nodes) - 2
    lean = _SNAP if left_point else -_SNAP
    scale = parts / (nodes[1] - nodes[0])
    for point in range(len(times)):
        position = (times[point] - nodes[interval]) * scale
        while position + lean >= parts and interval < last:
            interval += 1
            scale = parts / (nodes[interval + 1] - nodes[interval])
            position = (times[point] - nodes[interval]) * scale
        part = min(max(math.floor(position + lean), 0), parts - 1)
        right = position - part
        if left_point or right < _SNAP:
            right = 0.0
        elif right > 1.0 - _SNAP:
            right = 1.0
        left = 1.0 - right
        step = interval * parts + part
        for channel in range(a.shape[1]):
            sums[step, channel, A_LEFT] += a[point, channel] * left
            sums[step, channel, A_RIGHT] += a[point, channel] * right
            sums[step, channel, W_LEFT] += w[point, channel] * left * left
            sums[step, channel, W_BOTH] += w[point, channel] * left * right
            sums[step, channel, W_RIGHT] += w[point, channel] * right * right
