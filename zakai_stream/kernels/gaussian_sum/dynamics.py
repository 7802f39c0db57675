"""Take one term through half of a step: some of the noise, the drift, and the rest of the noise.

The drift moves the sigma points by Cash and Karp's Runge-Kutta pair. The noise of a whole step is added at its start,
middle and end, in the shares of Simpson's rule, which is right to fourth order for a linear model.

A component with walls is held unfolded: its Gaussian runs on through a wall, and stands for its own mirror image there.
"""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Integers
from ..data.inputs import write_inputs
from ..gaussian.central import SPREAD
from ..model.records import Code
from ..runtime.lanes import WIDTH, Lanes, Pointer, allocating, inlined, kernel, largest, load, magnitude, splat, store
from ..runtime.pointers import call_evaluate, data, shifted, variable
from .probes import (
    DRAWINGS,
    DRAWN_IN,
    Probes,
    add_blame,
    add_strain,
    covariance_of,
    find_axes,
    fit_quadratic,
    make_fits,
    place,
    relieve,
)

_STAGES = 6
# By stage, its time and the weights of those before it. Then the weights of the result, and those of its error.
_TABLEAU = np.array([
    [0, 0, 0, 0, 0, 0, 0],
    [1 / 5, 1 / 5, 0, 0, 0, 0, 0],
    [3 / 10, 3 / 40, 9 / 40, 0, 0, 0, 0],
    [3 / 5, 3 / 10, -9 / 10, 6 / 5, 0, 0, 0],
    [1, -11 / 54, 5 / 2, -70 / 27, 35 / 27, 0, 0],
    [7 / 8, 1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096, 0],
    [1, 37 / 378, 0, 250 / 621, 125 / 594, 0, 512 / 1771],
    [0, -277 / 64512, 0, 6925 / 370944, -6925 / 202752, -277 / 14336, 277 / 7084],
])  # fmt: skip
# What half a step may do to a component, in its sd: the integrator's error; or, where the drift jumps and that cannot
# be met, how far the drift's changes could move it. Then the strain, and the change in its noise over its variance.
_ERROR, _SWERVE, _STRAIN, _NOISE_CHANGE = 3e-5, 0.03, 0.03, 0.03
_EARLY, _LATE, _BEFORE = range(3)


class Dynamics(NamedTuple):
    coefficients: int  # The address of the function that gives the drift, and then the entries of sigma.
    entries: Integers  # The row and the column of each of those.
    varying: bool  # Whether sigma depends on the state.
    walls: Floats  # As two rows, with no columns if there are none.
    pieces: Floats  # Of the inputs.
    start: float  # Other times count from here.
    stages: Floats  # The function's values at each stage.
    moved: (
        Floats  # The points at a stage; folded, where they started; and 1 for each that is not a mirror image, or -1.
    )
    fits: Floats
    notes: Floats  # By component: the rate of its noise early and late in the half step, and a variance.


@allocating
def make_dynamics(
    code: Code, coefficients: int, entries: Integers, varying: bool, walls: Floats, pieces: Floats, start: float,
    probes: Probes,
) -> Dynamics:  # fmt: skip
    rows, stride = code.states + len(entries), probes.points.shape[1]
    stages, moved = np.zeros((_STAGES, rows, stride)), np.zeros((3, code.states, stride))
    fits, notes = make_fits(probes, rows), np.zeros((3, code.states))
    return Dynamics(coefficients, entries, varying, walls, pieces, start, stages, moved, fits, notes)


@kernel
def fold(x: float, low: float, high: float) -> tuple[float, float]:
    """Where it is between the walls; and -1 if that is its mirror image, or else 1."""
    if math.isfinite(high - low):
        x = low + (x - low) % (2.0 * (high - low))
    return (2.0 * low - x, -1.0) if x < low else (2.0 * high - x, -1.0) if x > high else (x, 1.0)


@kernel
def evaluate_at(
    code: Code, constants: Pointer, flow: Dynamics, piece: int, time: float, stage: int, count: int
) -> None:
    """The coefficients at the first `count` of the moved points."""
    write_inputs(flow.pieces, piece, time, shifted(constants, code.inputs_at), 1)
    stride, out = flow.moved.shape[2], data(flow.stages[stage])
    call_evaluate(flow.coefficients, (data(flow.moved), stride, count, constants, flow.start + time, out, stride))


@kernel
def _take_points(points: Floats, walls: Floats, moved: Floats) -> None:
    for at in range(0, points.size, WIDTH):
        store(data(moved), at, load(data(points), at))
        store(data(moved), points.size + at, load(data(points), at))
    for i in range(walls.shape[1]):
        for point in range(points.shape[1]):
            inside, moved[2, i, point] = fold(points[i, point], walls[0, i], walls[1, i])
            moved[0, i, point] = moved[1, i, point] = inside


@kernel
def _fit_sigma(
    code: Code, constants: Pointer, flow: Dynamics, probes: Probes, law: Floats, piece: int, time: float
) -> bool:
    moving, spread, values = probes.moving, SPREAD, flow.stages[0]
    if not flow.varying:
        for i in range(code.states):
            flow.moved[0, i, 0] = law[law.shape[1], i]
        evaluate_at(code, constants, flow, piece, time, 0, WIDTH)
        for row in range(code.states, len(values)):
            flow.fits[row, moving] = values[row, 0]
        return True
    find_axes(law, probes)
    for _ in range(DRAWINGS):
        place(law, spread, probes)
        _take_points(probes.points, flow.walls, flow.moved)
        evaluate_at(code, constants, flow, piece, time, 0, values.shape[1])
        finite = True
        for entry in range(len(flow.entries)):
            own, shared = values[code.states + entry], False
            for other in range(len(flow.entries) if flow.walls.size else 0):
                shared |= other != entry and flow.entries[other, 1] == flow.entries[entry, 1]
            for point in range(len(own) if shared else 0):  # A mirror image takes a noise that others share reversed.
                own[point] *= flow.moved[2, flow.entries[entry, 0], point]
            finite &= fit_quadratic(own, spread, moving, probes.paired, flow.fits[code.states + entry])
        if finite:
            return True
        spread *= DRAWN_IN
    return False


@kernel
def _add_noise(code: Code, flow: Dynamics, probes: Probes, law: Floats, span: float, rates: Floats) -> None:
    """Add the mean of sigma sigma' over `span`, and write its diagonal in `rates`."""
    moving, entries, before = probes.moving, flow.entries, flow.notes[_BEFORE]
    for i in range(moving):
        rates[i], before[i] = 0.0, law[i, i]
    for entry in range(len(entries)):
        i, fit = entries[entry, 0], flow.fits[code.states + entry]
        for second in range(len(entries)):
            if entries[second, 1] == entries[entry, 1]:
                other = flow.fits[code.states + second]
                rate = fit[moving] * other[moving] + (covariance_of(fit, other, moving) if flow.varying else 0.0)
                law[i, entries[second, 0]] += rate * span
                rates[i] += rate if second == entry else 0.0
    for i in range(moving):
        relieve(law, i, before[i])
    for entry in range(len(entries) if flow.varying else 0):  # Noise that grows to one side skews the law.
        i, fit = entries[entry, 0], flow.fits[code.states + entry]
        for j in range(moving if law[i, i] > 0.0 else 0):
            probes.blame[j] += (span * fit[moving] * fit[j] / law[i, i]) ** 2


@kernel
def _diffuse(
    code: Code, constants: Pointer, flow: Dynamics, probes: Probes, law: Floats, piece: int, time: float, span: float,
    when: int,
) -> bool:  # fmt: skip
    """False if sigma is undefined."""
    defined = _fit_sigma(code, constants, flow, probes, law, piece, time)
    if defined:
        _add_noise(code, flow, probes, law, span, flow.notes[when])
    return defined


@inlined
def _combined(stages: Floats, row: int, at: int) -> Lanes:
    """The stages' drifts at some points, weighted by a row of the tableau."""
    total, each = splat(0.0), stages.shape[1] * stages.shape[2]
    for stage in range(min(row, _STAGES)):
        total += _TABLEAU[row, 1 + stage] * load(data(stages), stage * each + at)
    return total


@kernel
def _integrate(
    code: Code, constants: Pointer, flow: Dynamics, probes: Probes, piece: int, time: float, span: float, spread: float
) -> bool:
    """Move the points, which stop at a wall, and fit where they end. False if any leaves the model's domain."""
    moved, origin, sides, walls, finite = flow.moved[0], flow.moved[1], flow.moved[2], flow.walls, True
    _take_points(probes.points, walls, flow.moved)
    for stage in range(_STAGES):
        evaluate_at(code, constants, flow, piece, time + _TABLEAU[stage, 0] * span, stage, moved.shape[1])
        for at in range(0, probes.moving * moved.shape[1], WIDTH):
            store(data(moved), at, load(data(origin), at) + span * _combined(flow.stages, stage + 1, at))
        for i in range(walls.shape[1]):
            for point in range(moved.shape[1]):
                moved[i, point] = min(max(moved[i, point], walls[0, i]), walls[1, i])
    for i in range(probes.moving):
        for point in range(moved.shape[1] if i < walls.shape[1] else 0):
            moved[i, point] = probes.points[i, point] + sides[i, point] * (moved[i, point] - origin[i, point])
        finite &= fit_quadratic(moved[i], spread, probes.moving, probes.paired, flow.fits[i])
    return finite


@kernel
def _drift(
    code: Code, constants: Pointer, flow: Dynamics, probes: Probes, law: Floats, piece: int, time: float, span: float,
    lenient: bool,
) -> bool:  # fmt: skip
    """Points that leave the domain on the way may only have overshot, so they are drawn in only if it is `lenient`."""
    spread = SPREAD
    find_axes(law, probes)
    for _ in range(DRAWINGS):
        place(law, spread, probes)
        if _integrate(code, constants, flow, probes, piece, time, span, spread):
            return True
        at_once = 0.0
        for i in range(probes.moving):
            for point in range(flow.stages.shape[2]):
                at_once += flow.stages[0, i, point]
        if math.isfinite(at_once) and not lenient:
            break
        spread *= DRAWN_IN
    return False


@kernel
def _errors(stages: Floats, i: int) -> tuple[float, float]:
    """For one component, as rates: the integrator's largest error, and the largest change in the drift."""
    error, swerve, stride, each = 0.0, 0.0, stages.shape[2], stages.shape[1] * stages.shape[2]
    for at in range(i * stride, (i + 1) * stride, WIDTH):
        error = max(error, largest(magnitude(_combined(stages, _STAGES + 1, at))))
        for stage in range(1, _STAGES):
            swerve = max(swerve, largest(magnitude(load(data(stages), stage * each + at) - load(data(stages), at))))
    return error, swerve


@kernel
def _take_fits(code: Code, flow: Dynamics, probes: Probes, law: Floats, span: float) -> float:
    """Give the term the moments of the moved points. Return the integrator's excess."""
    moving, size, fits, excess = probes.moving, law.shape[1], flow.fits, 0.0
    for i in range(moving):
        for j in range(i + 1):
            law[i, j] = law[j, i] = covariance_of(fits[i], fits[j], moving)
        for carried in range(code.states, size):
            shared = 0.0
            for j in range(moving):
                shared += probes.root[carried, j] * fits[i, j]
            law[carried, i] = law[i, carried] = shared
        # A component that is known exactly is judged by how far it moves, and by its digits.
        scale = law[i, i] + (0.01 * (fits[i, moving] - law[size, i])) ** 2 + (1e-10 * law[size, i]) ** 2 + 1e-300
        (error, swerve), each = _errors(flow.stages, i), span / math.sqrt(scale)
        law[size, i], excess = fits[i, moving], max(excess, min(error * each / _ERROR, (swerve * each / _SWERVE) ** 5))
        add_blame(fits[i], 0.5 / scale, probes)
    return float(excess**0.2)


@kernel
def half_step(
    code: Code, constants: Pointer, flow: Dynamics, probes: Probes, law: Floats, piece: int, time: float, span: float,
    early: float, lenient: bool,
) -> tuple[float, float]:  # fmt: skip
    """An `early` share of the noise comes first. Return how many times too long `span` is: for the integrator, which is
    infinite if the term leaves the model's domain; and for a term that holds all the weight to stay Gaussian.
    """
    if not _diffuse(code, constants, flow, probes, law, piece, time, early * span, variable(_EARLY)):
        return math.inf, 0.0
    strain = add_strain(probes.blame, law)
    if not _drift(code, constants, flow, probes, law, piece, time, span, lenient):
        return math.inf, 0.0
    excess = _take_fits(code, flow, probes, law, span)
    strain += add_strain(probes.blame, law)
    if not _diffuse(code, constants, flow, probes, law, piece, time + span, (1.0 - early) * span, variable(_LATE)):
        return math.inf, 0.0
    distorted = (strain + add_strain(probes.blame, law)) / _STRAIN
    for i in range(probes.moving):
        if not law[i, i] + abs(law[law.shape[1], i]) < 1e200:
            return math.inf, 0.0
        change = span * abs(flow.notes[_LATE, i] - flow.notes[_EARLY, i])
        distorted = max(distorted, math.sqrt(change / (_NOISE_CHANGE * law[i, i] + 1e-300)))
    return excess, distorted
