"""The Kalman filter of a linear model: the exact transition between readings, and one update for each."""

import math

import numpy as np

from ...arrays import Floats, Integers
from ..data.inputs import piece_at
from ..model.records import unpack_code
from ..runtime.lanes import allocating, kernel
from .central import LOG_SPREAD, SLOPE_SQUARES, SQUARES, tally_step
from .transition import FAR, make_signal, predict, probe

_STEP, _COUNT, _SUM, _SQUARES = range(4)  # Of the innovations that one channel has had in one step.


@kernel
def _update(law: Floats, sensor: Floats, value: float, noise: float, vectors: Floats) -> tuple[float, float]:
    """Condition on one reading of variance `noise`. Return its innovation and that one's variance.

    `sensor` is h at the signal's probes. Joseph's form keeps the digits of a sharp reading after a vague prior.
    """
    size, slope, cross, gain = len(law), vectors[0], vectors[1], vectors[2]
    innovation, variance = value - sensor[0], noise
    for i in range(size):
        slope[i] = (sensor[i + 1] - sensor[0]) / FAR
        innovation -= slope[i] * law[i, 2 * size]
        cross[i] = 0.0
    for j in range(size):
        for i in range(size if slope[j] != 0.0 else 0):
            cross[i] += law[j, size + i] * slope[j]
    for i in range(size):
        variance += slope[i] * cross[i]
    for i in range(size):
        gain[i] = cross[i] / variance
        law[i, 2 * size] += gain[i] * innovation
    for i in range(size):
        if gain[i] == 0.0:  # In a wide model, a reading says nothing of most components.
            continue
        remainder = -noise * gain[i]  # Zero, but for rounding.
        for j in range(size):
            law[i, size + j] -= gain[i] * cross[j]
            remainder += law[i, size + j] * slope[j]
        for j in range(i + 1):
            law[i, size + j] -= remainder * gain[j]
    for i in range(size):
        for j in range(i if gain[i] != 0.0 else 0):
            law[j, size + i] = law[i, size + j]
    return innovation, variance


@kernel
def _close_step(held: Floats, channel: int, tally: Floats) -> None:
    """Split a step's innovations into their mean and their scatter about it."""
    if held[_COUNT] > 0.0:
        mean = held[_SUM] / math.sqrt(held[_COUNT])
        tally_step(tally, channel, mean, mean * mean)
        tally[SLOPE_SQUARES] += max(held[_SQUARES] - mean * mean, 0.0)
    held[_COUNT] = held[_SUM] = held[_SQUARES] = 0.0


@kernel
def add_innovation(held: Floats, channel: int, step: float, score: float, tally: Floats) -> None:
    """`held` is zeroed scratch, with a row of four for each channel."""
    if held[channel, _STEP] != step:
        _close_step(held[channel], channel, tally)
    held[channel, _STEP] = step
    held[channel, _COUNT] += 1.0
    held[channel, _SUM] += score
    held[channel, _SQUARES] += score * score


@kernel
def close_steps(held: Floats, tally: Floats) -> None:
    for channel in range(len(held)):
        _close_step(held[channel], channel, tally)


@allocating
def kalman_filter(
    model: Integers, coefficients: int, entries: Integers, autonomous: bool, fixed_sensors: bool, ramps: bool,
    constants: Floats, start: float, length: float, times: Floats, a: Floats, w: Floats, pieces: Floats,
    step: float, mean: Floats, covariance: Floats, tally: Floats, scores: Floats, work: Floats, spans: Floats,
) -> bool:  # fmt: skip
    """Take `mean` and `covariance` from `start` through `length` seconds. The `tally` is as in `gaussian`.

    Readings that lie within one `step` count as one for the tally. With a step of 0, each counts alone.
    If `scores` has rows, it takes each reading's normalised innovation. The last two are from `make_memory`.
    """
    code = unpack_code(model)
    signal = make_signal(code, coefficients, entries, autonomous, ramps, constants, start, pieces, work, spans)
    size, stride = code.states, signal.probes.shape[1]
    law, vectors = np.zeros((size, 2 * size + 1)), np.zeros((3, size))
    sensors, held = np.zeros((code.channels, stride)), np.zeros((code.channels, 4))
    for i in range(size):
        law[i, 2 * size] = mean[i]
        for j in range(size):
            law[i, size + j] = covariance[i, j]
    now = 0.0
    for row in range(len(times)):
        predict(signal, now, times[row], law)
        now = max(times[row], now)
        if row == 0 or not fixed_sensors:
            probe(signal, code.observe, piece_at(pieces, now), now, sensors)
        place = float(math.floor(now / step)) if step > 0.0 else float(row)
        for channel in range(code.channels):
            weight = w[row, channel]
            if weight > 0.0:
                innovation, variance = _update(law, sensors[channel], a[row, channel] / weight, 1.0 / weight, vectors)
                add_innovation(held, channel, place, innovation / math.sqrt(variance), tally)
                if len(scores):
                    scores[row, channel] = innovation / math.sqrt(variance)
                tally[LOG_SPREAD] += math.log(variance * weight)
    predict(signal, now, length, law)
    check = 0.0
    close_steps(held, tally)
    for i in range(size):
        mean[i] = law[i, 2 * size]
        check += mean[i] + law[i, size + i]
        for j in range(size):
            covariance[i, j] = law[i, size + j]
    return math.isfinite(check + tally[SQUARES] + tally[SLOPE_SQUARES] + tally[LOG_SPREAD])
