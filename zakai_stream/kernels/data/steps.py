"""A unit's table of steps: all that a step needs to know of the data, at each depth that some leg runs at.

A step's record has `Code.width` numbers. A record of zeros is a step without data. In order:

    five sums for each channel (see `binning`)
    if any channel is weighed as points: for each, where they are and how many (see `points`)
    from `Code.forcings_at`, the mean of each forcing (see `inputs`)
    from `Code.settles_at`, if there are walls or accumulators: 1 to stay unfolded, as within a base step, or 2 not to
        mirror the step either; then 1 for each accumulator to clear before the step; then 1 for each to clear after

The points follow the last record, in further rows.
"""

import numpy as np

from ...arrays import Floats, Integers
from ..model.records import AS_POINTS, INPUTS, SUMS, Code, channel_keys, unpack_code
from ..runtime.lanes import Pointer, allocating, kernel
from ..runtime.pointers import data, shifted
from .binning import bin_depths, deepest_binned, first_step, locate
from .inputs import forcing_scratch, mean_forcings
from .points import list_points


@kernel
def _add_forcings(
    code: Code, constants: Floats, pieces: Floats, nodes: Floats, depth: int, scratch: Floats, records: Pointer
) -> None:
    parts = 1 << depth
    for step in range((len(nodes) - 1) << depth):
        origin, part = nodes[step >> depth], step & (parts - 1)
        span, out = (nodes[(step >> depth) + 1] - origin) / parts, shifted(records, step * code.width)
        first, last = origin + part * span, origin + (part + 1) * span
        mean_forcings(code, data(constants), pieces, first, last, scratch, shifted(out, code.forcings_at))


@kernel
def _add_settling(
    code: Code,
    constants: Floats,
    w: Floats,
    steps: Integers,
    positions: Floats,
    count: int,
    depth: int,
    records: Pointer,
) -> None:
    """Only a reading at the very first node is at the start of a step."""
    for step in range(count << depth):
        records[step * code.width + code.settles_at] = (step + 1) & ((1 << depth) - 1) != 0
    for index in range(code.accumulators):
        uses = shifted(data(constants), code.accumulators_at + index * (1 + code.channels) + 1)
        for row in range(len(steps)):
            at = steps[row] * code.width + code.settles_at + 1 + index + code.accumulators * (positions[row] > 0.0)
            for channel in range(code.channels):
                if uses[channel] and w[row, channel] > 0.0:
                    records[at] = 1.0


@kernel
def _room_for_points(code: Code, constants: Floats, readings: int, depths: int) -> int:
    """In rows of the table."""
    room = 0
    while depths:
        for channel in range(code.channels if depths & 1 else 0):
            room += readings * (INPUTS + code.inputs) if channel_keys(code, data(constants), channel)[AS_POINTS] else 0
        depths >>= 1
    return -(-room // code.width)


@allocating
def tabulate(
    model: Integers, constants: Floats, times: Floats, a: Floats, w: Floats, pieces: Floats | None, nodes: Floats,
    depths: int, left_point: bool,
) -> Floats:  # fmt: skip
    """The records at each depth whose bit is set in `depths`. `binning.first_step` says where each depth starts.

    With None for `pieces`, records have only their sums, and the rest is not compiled.
    """
    code, count = unpack_code(model), len(nodes) - 1
    deepest = deepest_binned(len(times), count, depths)
    size = first_step(count, deepest + 1)
    table = np.zeros((size + _room_for_points(code, constants, len(times), depths), code.width))
    bin_depths(times, a, w, nodes, depths, left_point, code.width, data(table))
    if pieces is None:
        return table
    steps, positions = np.empty(len(times), dtype=np.int64), np.empty(len(times))
    out, scratch = shifted(data(table), size * code.width), forcing_scratch(code)
    for depth in range(deepest + 1):
        if not depths >> depth & 1:
            continue
        records = data(table[first_step(count, depth)])
        locate(times, nodes, depth, left_point, steps, positions)
        for channel in range(code.channels):
            keys, slot = channel_keys(code, data(constants), channel), SUMS * code.channels + 2 * channel
            if keys[AS_POINTS]:
                out = list_points(code, keys, channel, times, a, w, pieces, steps, positions, records, slot, out)
                for step in range(count << depth):
                    for at in range(SUMS * channel, SUMS * (channel + 1)):
                        records[step * code.width + at] = 0.0
        if code.forcings:
            _add_forcings(code, constants, pieces, nodes, depth, scratch, records)
        if code.settles_at:
            _add_settling(code, constants, w, steps, positions, count, depth, records)
    return table


@kernel
def without_data(code: Code, record: Pointer, out: Pointer) -> None:
    """Copy all of a record but its readings."""
    for at in range(code.forcings_at, code.width):
        out[at] = record[at]
