"""Reduce a unit's observations to five sums for each step and channel.

An observation is a point (t, a, w) with log-potential a h - w h^2 / 2. With h interpolated linearly across a step, the
sums of a(1-f), a f, w(1-f)^2, w f(1-f) and w f^2 over the points' positions f give that step's whole potential.
"""

import math

import numpy as np

from ...arrays import Floats, Integers
from ..model.records import A_LEFT, A_RIGHT, SUMS, W_BOTH, W_LEFT, W_RIGHT
from ..runtime.lanes import Pointer, allocating, inlined, kernel
from ..runtime.pointers import data, shifted

_SAME_TIME = 1e-7  # Of a unit.
_POINTS_A_STEP = 16  # With fewer, joining steps is no quicker than binning the points again.
_SNAP = 1e-6  # A point this close to a node, in steps, is on it.


@inlined
def first_step(steps: int, depth: int) -> int:
    """Depths lie end to end, from the base with its `steps`."""
    return steps * ((1 << depth) - 1)


@kernel
def bin_points(
    times: Floats, a: Floats, w: Floats, nodes: Floats, depth: int, left_point: bool, width: int, sums: Pointer
) -> None:
    """Write sorted points to zeroed sums by step and channel, on `nodes` with each interval halved `depth` times.

    With `left_point`, as in the paper, a step's points all see h at its start. Otherwise a point on a node goes to the
    step that ends there, so that resampling can use it at once.
    """
    parts, last = 1 << depth, len(nodes) - 2
    lean = _SNAP if left_point else -_SNAP
    time, amounts, weights, channels = data(times), data(a), data(w), a.shape[1]
    first, interval, run = 0, 0, 1
    while first < len(times):
        while (times[first] - nodes[interval]) * (parts / (nodes[interval + 1] - nodes[interval])) + lean >= parts:
            if interval == last:
                break
            interval += 1
        origin, scale = nodes[interval], parts / (nodes[interval + 1] - nodes[interval])
        part = min(max(math.floor((times[first] - origin) * scale + lean), 0), parts - 1)
        limit = math.inf if interval == last and part == parts - 1 else part + 1.0
        end, leap = first + 1, 1
        if first + run <= len(times) and (time[first + run - 1] - origin) * scale + lean < limit:
            end = first + run  # Evenly spaced points fill each step alike.
        while leap:  # Gallop to the first point of a later step.
            if end + leap <= len(times) and (time[end + leap - 1] - origin) * scale + lean < limit:
                end, leap = end + leap, 2 * leap
            else:
                leap >>= 1
        for channel in range(channels):
            amount = later_amount = weight = later_weight = latest_weight = 0.0  # The sums of a, a f, w, w f and w f^2.
            for point in range(first, end):
                right = (time[point] - origin) * scale - part
                right = 0.0 if left_point or right < _SNAP else 1.0 if right > 1.0 - _SNAP else right
                one_a, one_w = amounts[point * channels + channel], weights[point * channels + channel]
                amount, later_amount = amount + one_a, later_amount + one_a * right
                weight, later_weight = weight + one_w, later_weight + one_w * right
                latest_weight += one_w * right * right
            out = shifted(sums, (interval * parts + part) * width + channel * SUMS)
            out[A_LEFT], out[A_RIGHT] = amount - later_amount, later_amount
            out[W_BOTH], out[W_RIGHT] = later_weight - latest_weight, latest_weight
            out[W_LEFT] = max(weight - later_weight - out[W_BOTH], 0.0)
        first, run = end, end - first


@kernel
def locate(times: Floats, nodes: Floats, depth: int, left_point: bool, steps: Integers, positions: Floats) -> None:
    """Write each point's step and its position there, by the rules of `bin_points`."""
    parts, interval, lean = 1 << depth, 0, _SNAP if left_point else -_SNAP
    for point in range(len(times)):
        while True:
            place = (times[point] - nodes[interval]) * (parts / (nodes[interval + 1] - nodes[interval]))
            if place + lean < parts or interval == len(nodes) - 2:
                break
            interval += 1
        part = min(max(math.floor(place + lean), 0), parts - 1)
        right = place - part
        steps[point] = interval * parts + part
        positions[point] = 0.0 if left_point or right < _SNAP else 1.0 if right > 1.0 - _SNAP else right


@kernel
def _join_steps(fine: Pointer, steps: int, channels: int, left_point: bool, width: int, coarse: Pointer) -> None:
    """Write the sums of `steps` from those of their halves."""
    for step in range(steps):
        for channel in range(channels):
            early = shifted(fine, 2 * step * width + channel * SUMS)
            late, out = shifted(early, width), shifted(coarse, step * width + channel * SUMS)
            if left_point:
                out[A_LEFT], out[W_LEFT] = early[A_LEFT] + late[A_LEFT], early[W_LEFT] + late[W_LEFT]
                continue
            amount, weight = 0.5 * (early[A_RIGHT] + late[A_LEFT]), 0.25 * (early[W_RIGHT] + late[W_LEFT])  # Midway.
            out[A_LEFT], out[A_RIGHT] = early[A_LEFT] + amount, late[A_RIGHT] + amount
            out[W_LEFT], out[W_RIGHT] = early[W_LEFT] + early[W_BOTH] + weight, late[W_RIGHT] + late[W_BOTH] + weight
            out[W_BOTH] = 0.5 * (early[W_BOTH] + late[W_BOTH]) + weight


@kernel
def deepest_binned(points: int, steps: int, depths: int) -> int:
    deepest = 0
    while depths >> (deepest + 1) or (steps * _POINTS_A_STEP) << (deepest + 1) <= points:
        deepest += 1
    return deepest


@kernel
def bin_depths(
    times: Floats, a: Floats, w: Floats, nodes: Floats, depths: int, left_point: bool, width: int, table: Pointer
) -> None:
    """Write the sums to a zeroed table of steps, at each depth whose bit is set in `depths`.

    Shallow depths are joined up from one that the data alone decides, so their sums are the same on every worker.
    """
    steps = len(nodes) - 1
    source = deepest_binned(len(times), steps, depths & 1)
    for depth in range(deepest_binned(len(times), steps, depths), -1, -1):
        out = shifted(table, first_step(steps, depth) * width)
        if depth < source:
            _join_steps(shifted(out, (steps << depth) * width), steps << depth, a.shape[1], left_point, width, out)
        elif depth == source or depths >> depth & 1:
            bin_points(times, a, w, nodes, depth, left_point, width, out)


@allocating
def aligned_nodes(times: Floats, length: float, steps: int, halvings: int, most_spans: int) -> Floats:
    """A node at each distinct time, and enough between for `steps` in all, with every step then halved so often.

    Empty if the times cut `length` into more than `most_spans`.
    """
    starts, spans, before = np.empty(len(times) + 2), 0, 0.0
    for point in range(len(times) + 1):
        time = times[point] if point < len(times) else length
        if time - before > _SAME_TIME * length:
            starts[spans], spans = before, spans + 1
        before = time
    if spans > most_spans:
        return starts[:0]
    starts[0], starts[spans] = 0.0, length
    nodes, count = np.empty(((steps + spans + 1) << halvings) + 1), 0
    for span in range(spans):
        width = starts[span + 1] - starts[span]
        parts = max(math.ceil(width * (steps / length) - 1e-3), 1) << halvings
        for part in range(parts):
            nodes[count + part] = starts[span] + width / parts * part
        count += parts
    nodes[count] = length
    return nodes[: count + 1]
