"""Known inputs, as a table of pieces.

A row is: the time at which a piece begins, in seconds from the unit's start; each input's value there; and each one's
slope. The first row reaches back for ever, and the last on for ever.
"""

import math

import numpy as np

from ...arrays import Floats
from ..model.records import Code
from ..runtime.lanes import WIDTH, Pointer, allocating, kernel
from ..runtime.pointers import call_evaluate, data, shifted

_GAUSS_NODE = 0.5 - math.sqrt(3.0) / 6.0  # Of the two-point rule on [0, 1].


@kernel
def piece_at(pieces: Floats, time: float) -> int:
    low, high = 0, len(pieces)
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if pieces[middle, 0] <= time else (low, middle)
    return low


@kernel
def piece_end(pieces: Floats, piece: int, limit: float) -> float:
    return min(pieces[piece + 1, 0], limit) if piece + 1 < len(pieces) else limit


@kernel
def write_inputs(pieces: Floats, piece: int, time: float, out: Pointer, stride: int) -> None:
    count = pieces.shape[1] // 2
    for i in range(count):
        out[i * stride] = pieces[piece, 1 + i] + pieces[piece, 1 + count + i] * (time - pieces[piece, 0])


@allocating
def forcing_scratch(code: Code) -> Floats:
    return np.zeros((1 + code.inputs + code.forcings, WIDTH))


@kernel
def mean_forcings(
    code: Code, constants: Pointer, pieces: Floats, first: float, last: float, scratch: Floats, out: Pointer
) -> None:
    """Write the mean of each forcing between two times. A step is given these, so it may span any number of pieces."""
    inputs, values = data(scratch[1]), data(scratch[1 + code.inputs])
    for forcing in range(code.forcings):
        out[forcing] = 0.0
    piece, now, lane = piece_at(pieces, first), first, 0
    while True:
        end = piece_end(pieces, piece, last)
        for node in (_GAUSS_NODE, 1.0 - _GAUSS_NODE):
            write_inputs(pieces, piece, now + node * (end - now), shifted(inputs, lane), WIDTH)
            scratch[0, lane] = 0.5 * (end - now) / (last - first) if last > first else 0.5
            lane += 1
        if lane == WIDTH or end >= last:
            call_evaluate(code.forcing, (inputs, WIDTH, WIDTH, constants, 0.0, values, WIDTH))
            for forcing in range(code.forcings):
                for used in range(lane):
                    out[forcing] += scratch[0, used] * values[forcing * WIDTH + used]
            lane = 0
        if end >= last:
            return
        piece, now = piece + 1, end
