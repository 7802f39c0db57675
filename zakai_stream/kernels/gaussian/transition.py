"""The exact transition of a linear signal, dX = (A X + c) dt + S dW, and so of a Gaussian law.

Its matrices have the shape that `exponential` describes.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Floats, Integers
from ..data.inputs import piece_at, piece_end, write_inputs
from ..model.records import Code
from ..runtime.lanes import allocating, kernel, padded
from ..runtime.pointers import call_evaluate, data, shifted
from .exponential import PRODUCT, RAMP, follow, solve
from .matrices import copy_scaled

FAR = 2.0**200  # A slope is read this far out, where the intercept is lost in the rounding.
_REMEMBERED = 4  # Transitions. Evenly spaced readings differ in the last digit of their spans.
_TOLERANCE = 1e-10  # For one step through coefficients that depend on time, in posterior sd.
_SPLIT = 0.381966  # Of a step. An uneven split cannot fall in with the period of a forcing.
_NEXT: Any = np.int64(1)  # As a stride.
_PATIENCE = 4096  # Steps. After so many, each takes at least that share of what is left.


class Signal(NamedTuple):
    """A model's dynamics, and working memory."""

    address: int  # Of the function that gives the drift, then the entries of S that are not always zero.
    entries: Integers  # The row and column of each of those.
    autonomous: bool  # They do not depend on `t`.
    ramps: bool  # An input that is interpolated changes only c, and in proportion.
    constants: Floats  # A copy, in which the inputs are set.
    inputs_at: int
    start: float  # That other times count from.
    pieces: Floats  # Of the inputs. See `inputs`.
    probes: Floats  # The origin, then a point far along each axis.
    values: Floats
    sigma: Floats
    work: Floats  # Matrices of the common shape, by the indices below.
    spans: Floats  # Of the remembered transitions; then how many have been made.


_STEP, _BLEND, _WHOLE, _PARTS, _EARLY, _MIDDLE, _LATE = range(RAMP + 1, 10)
_LAST, _DRIVEN, _INTEGRALS = range(10, 13)  # See `_is_repeated`.
_SOLVED, _FIRST_REMEMBERED = range(13, 15)  # The coefficients that the remembered transitions are for; and those.
_LAST_SPAN, _REPEATS = _REMEMBERED + 1, _REMEMBERED + 2  # In `spans`.


def make_memory(size: int) -> tuple[Floats, Floats]:
    """A signal's `work` and `spans`. The next signal may take them over, and be spared the same transitions."""
    return np.zeros((_FIRST_REMEMBERED + _REMEMBERED, size, 2 * size + 1)), np.zeros(_REPEATS + 1)


@allocating
def make_signal(
    code: Code, address: int, entries: Integers, autonomous: bool, ramps: bool, constants: Floats, start: float,
    pieces: Floats, work: Floats, spans: Floats,
) -> Signal:  # fmt: skip
    size, noises = code.states, code.noises
    probes, own = np.zeros((size + 1, padded(size + 1))), np.zeros((1, len(constants)))[0]
    for i in range(len(constants)):
        own[i] = constants[i]
    for i in range(size):
        probes[i, i + 1] = FAR
    signal = Signal(
        address, entries, autonomous, ramps, own, code.inputs_at, start, pieces,
        probes, np.zeros((size + len(entries), probes.shape[1])),
        np.zeros((size, noises)), work, spans,
    )  # fmt: skip
    spans[_LAST_SPAN] = spans[_REPEATS] = 0.0
    _read_held(signal, piece_at(pieces, 0.0), 0.0)
    return signal


@kernel
def probe(signal: Signal, address: int, piece: int, time: float, out: Floats) -> None:
    """Evaluate one of the model's functions at the probes, at a time within a piece of the inputs."""
    stride, known = signal.probes.shape[1], data(signal.constants)
    write_inputs(signal.pieces, piece, time, shifted(known, signal.inputs_at), _NEXT)
    call_evaluate(address, (data(signal.probes), stride, stride, known, signal.start + time, data(out), stride))


@kernel
def _read(signal: Signal, piece: int, time: float, out: Floats) -> None:
    """The coefficients at a time."""
    size, values, sigma = len(out), signal.values, signal.sigma
    probe(signal, signal.address, piece, time, values)
    for k in range(len(signal.entries)):
        sigma[signal.entries[k, 0], signal.entries[k, 1]] = values[size + k, 0]
    for i in range(size):
        out[i, 2 * size] = values[i, 0]
        for j in range(size):
            out[i, j], out[i, size + j] = (values[i, j + 1] - values[i, 0]) / FAR, 0.0
        for a in range(sigma.shape[1]):
            for j in range(size if sigma[i, a] != 0.0 else 0):
                out[i, size + j] += sigma[i, a] * sigma[j, a]


@kernel
def _read_held(signal: Signal, piece: int, time: float) -> None:
    """Into `work[_EARLY]`. If they have changed, the remembered transitions are forgotten."""
    held, solved, same = signal.work[_EARLY], signal.work[_SOLVED], True
    _read(signal, piece, time, held)
    for at in range(held.size):
        same &= data(held)[at] == data(solved)[at]
    if not same:
        copy_scaled(held, 1.0, solved)
        for slot in range(_REMEMBERED):
            signal.spans[slot] = 0.0


@kernel
def _magnus_step(signal: Signal, piece: int, t: float, span: float, law: Floats) -> None:
    """Fourth order, as two half steps under constant blends of the coefficients at both ends and the middle."""
    work, size = signal.work, len(law)
    for place in range(3):
        _read(signal, piece, t + 0.5 * place * span, work[_EARLY + place])
    for near, far in ((_EARLY, _LATE), (_LATE, _EARLY)):
        for i in range(size):
            for j in range(2 * size + 1):
                middle = work[_MIDDLE, i, j]
                work[_BLEND, i, j] = middle + (work[near, i, j] - middle) / 2.0 - (work[far, i, j] - middle) / 6.0
        solve(work[_BLEND], 0.5 * span, work[_STEP], work)
        follow(law, work[_STEP], size, work[PRODUCT])


@kernel
def _disagreement(one: Floats, other: Floats) -> float:
    """Between two laws, over what is tolerated."""
    size, worst = len(one), 0.0
    for i in range(size):
        variance, mean = abs(other[i, size + i]), other[i, 2 * size]
        allowed = _TOLERANCE * math.sqrt(variance) + 1e-14 * abs(mean) + 1e-300
        worst = max(worst, abs(one[i, 2 * size] - mean) / allowed)
        worst = max(worst, abs(one[i, size + i] - other[i, size + i]) / (_TOLERANCE * variance + 1e-300))
    return worst


@kernel
def _integrate(signal: Signal, piece: int, start: float, span: float, law: Floats) -> None:
    """Through coefficients that depend on time, in steps that are shortened until two agree with one."""
    whole, parts = signal.work[_WHOLE], signal.work[_PARTS]
    resolution = 2.0**-42 * (abs(signal.start + start) + span)  # Below this, the rounding of `t` itself decides.
    left, step, tries = span, span, 0
    while left > 0.0:
        shortest = max(resolution, left / _PATIENCE if tries > _PATIENCE else 0.0)
        step, t, tries = min(max(step, shortest), left), start + (span - left), tries + 1
        copy_scaled(law, 1.0, whole)
        copy_scaled(law, 1.0, parts)
        _magnus_step(signal, piece, t, step, whole)
        _magnus_step(signal, piece, t, _SPLIT * step, parts)
        _magnus_step(signal, piece, t + _SPLIT * step, (1.0 - _SPLIT) * step, parts)
        error = _disagreement(whole, parts)
        if not error > 1.0 or step <= shortest:
            copy_scaled(parts, 1.0, law)
            left -= step
        step *= min(max(0.9 * (error + 1e-9) ** -0.2, 0.2), 4.0)


@kernel
def _hold(signal: Signal, span: float, law: Floats) -> None:
    """Under the coefficients in `work[_EARLY]`."""
    slot, spans, work = 0, signal.spans, signal.work
    while slot < _REMEMBERED and spans[slot] != span:
        slot += 1
    if slot == _REMEMBERED:
        slot = int(spans[_REMEMBERED]) % _REMEMBERED
        spans[slot], spans[_REMEMBERED] = span, spans[_REMEMBERED] + 1.0
        solve(work[_EARLY], span, work[_FIRST_REMEMBERED + slot], work)
    follow(law, work[_FIRST_REMEMBERED + slot], len(law), work[PRODUCT])


@kernel
def _is_repeated(signal: Signal, span: float) -> bool:
    """Whether only c has changed, for as many spans as there are components. It is then worth solving for every c.

    `work[_INTEGRALS]` takes the two matrices that turn c, and its slope, into b; and `work[_DRIVEN]` the rest.
    """
    work, spans, size = signal.work, signal.spans, signal.work.shape[1]
    same = spans[_LAST_SPAN] == span
    for i in range(size):
        for j in range(2 * size):
            same &= work[_LAST, i, j] == work[_EARLY, i, j]
            work[_LAST, i, j] = work[_EARLY, i, j]
    spans[_LAST_SPAN], spans[_REPEATS] = span, spans[_REPEATS] + 1.0 if same else 0.0
    for j in range(size if spans[_REPEATS] == size else 0):
        for i in range(size):
            work[_LAST, i, 2 * size] = i == j
        solve(work[_LAST], span, work[_DRIVEN], work)
        for i in range(size):
            work[_INTEGRALS, i, j], work[_INTEGRALS, i, size + j] = work[_DRIVEN, i, 2 * size], work[RAMP, i, 0]
    return bool(spans[_REPEATS] >= size)


@kernel
def _predict_piece(signal: Signal, piece: int, start: float, span: float, law: Floats) -> None:
    size, work, inputs, sloped = len(law), signal.work, signal.pieces.shape[1] // 2, False
    for i in range(inputs):
        sloped |= signal.pieces[piece, 1 + inputs + i] != 0.0
    if not signal.autonomous or (sloped and not signal.ramps):
        _integrate(signal, piece, start, span, law)
        return
    if inputs:
        _read_held(signal, piece, start)
    if sloped:
        _read(signal, piece, start + span, work[_LATE])
        for i in range(size):
            work[_LATE, i, 2 * size] = (work[_LATE, i, 2 * size] - work[_EARLY, i, 2 * size]) / span
    if inputs and _is_repeated(signal, span):
        for i in range(size):
            work[_DRIVEN, i, 2 * size] = 0.0
            for j in range(size):
                ramp = work[_INTEGRALS, i, size + j] * work[_LATE, j, 2 * size] if sloped else 0.0
                work[_DRIVEN, i, 2 * size] += work[_INTEGRALS, i, j] * work[_EARLY, j, 2 * size] + ramp
        follow(law, work[_DRIVEN], size, work[PRODUCT])
        return
    _hold(signal, span, law)
    if sloped:
        solve(work[_LATE], span, work[_STEP], work)
        for i in range(size):
            law[i, 2 * size] += work[RAMP, i, 0]


@kernel
def predict(signal: Signal, now: float, until: float, law: Floats) -> None:
    """Move a law on in time."""
    piece = piece_at(signal.pieces, now)
    while now < until:
        end = piece_end(signal.pieces, piece, until)
        if end > now:
            _predict_piece(signal, piece, now, end - now, law)
        piece, now = piece + 1, max(end, now)
