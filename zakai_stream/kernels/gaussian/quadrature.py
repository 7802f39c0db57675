"""The mean and variance of a `report` function along a line through the state, under a standard normal law on it."""

import math

import numpy as np

from ...arrays import Floats, Integers
from ..model.moves import BLOWN_UP
from ..model.records import Code, unpack_code
from ..runtime.lanes import WIDTH, allocating, kernel
from ..runtime.pointers import call_evaluate, data

_TOLERANCE = 1e-13  # For one panel, as a share of the whole.
_MOST_SPLITS = 2000  # A jump takes about forty.
_DEEPEST = 50


def _lobatto() -> tuple[tuple[float, ...], tuple[float, ...]]:
    """A rule on [0, 1] with a node at each end, so that no jump can hide there."""
    polynomial = np.polynomial.Legendre.basis(WIDTH - 1)
    nodes = np.concatenate([[-1.0], polynomial.deriv().roots(), [1.0]])
    return tuple(((nodes + 1) / 2).tolist()), tuple((1 / (WIDTH * (WIDTH - 1) * polynomial(nodes) ** 2)).tolist())


_NODES, _WEIGHTS = _lobatto()


@kernel
def _panel(
    code: Code, constants: Floats, t: float, which: int, line: Floats, low: float, high: float, centre: float,
    rows: Floats,
) -> tuple[float, float, float]:  # fmt: skip
    """The integrals of 1, phi - centre and its square, where phi is defined. `line` has a point and a direction."""
    for lane in range(WIDTH):
        for i in range(code.states):
            rows[i, lane] = line[0, i] + (low + (high - low) * _NODES[lane]) * line[1, i]
    call_evaluate(code.report, (data(rows), WIDTH, WIDTH, data(constants), t, data(rows[code.states]), WIDTH))
    mass = first = second = 0.0
    for lane in range(WIDTH):
        z, value = low + (high - low) * _NODES[lane], rows[code.states + which, lane] - centre
        if abs(value) < BLOWN_UP:
            weight = (high - low) * _WEIGHTS[lane] * math.exp(-0.5 * z * z)
            mass, first, second = mass + weight, first + weight * value, second + weight * value * value
    return mass, first, second


@allocating
def integrate_line(
    model: Integers, constants: Floats, t: float, which: int, line: Floats, edges: Floats
) -> tuple[float, float]:
    """The mean and the sd of report `which`. The panels between `edges` are halved until that changes nothing."""
    code = unpack_code(model)
    rows, pending = np.zeros((code.states + code.reports, WIDTH)), np.zeros((len(edges) + _DEEPEST, 4))
    mass = first = second = centre = 0.0
    for _ in range(2):  # For a rough mean, and then for the spread about it.
        centre += first / mass if mass > 0.0 else 0.0
        mass = first = second = 0.0
        for at in range(len(edges) - 1):
            part = _panel(code, constants, t, which, line, edges[at], edges[at + 1], centre, rows)
            pending[at, 0], pending[at, 1], pending[at, 2], pending[at, 3] = edges[at], edges[at + 1], part[0], part[1]
            mass, first, second = mass + part[0], first + part[1], second + part[2]
    allowed = _TOLERANCE * mass, _TOLERANCE * math.sqrt(second * mass) + 1e-15 * abs(centre) * mass
    count, splits, mass, first, second = len(edges) - 1, 0, 0.0, 0.0, 0.0
    while count:
        count -= 1
        low, high = pending[count, 0], pending[count, 1]
        middle = 0.5 * (low + high)
        left = _panel(code, constants, t, which, line, low, middle, centre, rows)
        right = _panel(code, constants, t, which, line, middle, high, centre, rows)
        rough = abs(left[0] + right[0] - pending[count, 2]) > allowed[0]
        rough |= abs(left[1] + right[1] - pending[count, 3]) > allowed[1]
        if rough and splits < _MOST_SPLITS and count + 2 <= len(pending):
            for start, end, part in ((low, middle, left), (middle, high, right)):
                pending[count, 0], pending[count, 1], pending[count, 2], pending[count, 3] = (
                    start,
                    end,
                    part[0],
                    part[1],
                )
                count += 1
            splits += 1
        else:
            mass, first, second = mass + left[0] + right[0], first + left[1] + right[1], second + left[2] + right[2]
    offset = first / mass
    return centre + offset, math.sqrt(max(second / mass - offset * offset, 0.0))
