"""A unit's table of steps: all that a step needs to know of the data, at each depth that some leg runs at.

A step's record has `Code.width` numbers: five sums for each channel (see `binning`), then the mean of each forcing
(see `inputs`). A record of zeros is a step without data.
"""

import numpy as np

from ..arrays import Floats, Integers
from .binning import bin_depths, deepest_binned, first_step
from .inputs import forcing_scratch, mean_forcings
from .lanes import Pointer, allocating, kernel
from .moves import SUMS
from .pointers import data, shifted
from .records import Code, unpack_code


@kernel
def _add_forcings(
    code: Code, constants: Floats, pieces: Floats, nodes: Floats, depth: int, scratch: Floats, records: Pointer
) -> None:
    parts = 1 << depth
    for step in range((len(nodes) - 1) << depth):
        origin, part = nodes[step >> depth], step & (parts - 1)
        span, out = (nodes[(step >> depth) + 1] - origin) / parts, shifted(records, step * code.width)
        first, last = origin + part * span, origin + (part + 1) * span
        mean_forcings(code, data(constants), pieces, first, last, scratch, shifted(out, SUMS * code.channels))


@allocating
def tabulate(
    model: Integers, constants: Floats, times: Floats, a: Floats, w: Floats, pieces: Floats, nodes: Floats,
    depths: int, left_point: bool,
) -> Floats:  # fmt: skip
    """The records at each depth whose bit is set in `depths`. `binning.first_step` says where each depth starts."""
    code, steps = unpack_code(model), len(nodes) - 1
    deepest = deepest_binned(len(times), steps, depths)
    table = np.zeros((first_step(steps, deepest + 1), code.width))
    bin_depths(times, a, w, nodes, depths, left_point, code.width, data(table))
    for depth in range(deepest + 1 if code.forcings else 0):
        if depths >> depth & 1:
            records = data(table[first_step(steps, depth)])
            _add_forcings(code, constants, pieces, nodes, depth, forcing_scratch(code), records)
    return table


@kernel
def without_data(code: Code, record: Pointer, out: Pointer) -> None:
    """Copy all of a record but its sums."""
    for at in range(SUMS * code.channels, code.width):
        out[at] = record[at]
