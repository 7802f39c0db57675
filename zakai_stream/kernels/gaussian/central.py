"""A central-difference Kalman filter on the model's own steps.

It is never the published estimate. It guides the particles, scores the surprise and starts a fit, and
`reacquisition` builds on it. On a linear model it is exact for the grid it runs on.

A step is linearised in u = (z, xi): its standard normal noise, then the state as x = mean + factor xi.
"""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Integers
from ..data.steps import without_data
from ..model.records import A_LEFT, A_RIGHT, SUMS, W_BOTH, W_LEFT, W_RIGHT, Code, unpack_code
from ..runtime.lanes import allocating, kernel, long_running, padded
from ..runtime.pointers import call_evaluate, call_move, data
from .matrices import eliminate

# The tally of a pass. Then three for each channel: its normalised step-mean innovations' sum, number and squares.
LOG_SPREAD, EXPLAINED, SQUARES, SLOPE_SQUARES, BY_CHANNEL = range(5)
PER_CHANNEL = 3

SPREAD = math.sqrt(3.0)
_SETTLED = 1e-3  # A squared move of the point of linearisation, in prior standard deviations, that changes nothing.


@kernel
def tally_step(tally: Floats, channel: int, score: float, square: float) -> None:
    """Add one channel's normalised innovation over one step."""
    at = BY_CHANNEL + PER_CHANNEL * channel
    tally[SQUARES] += square
    tally[at] += score
    tally[at + 1] += 1.0
    tally[at + 2] += square


class Work(NamedTuple):
    """Rows of `values`, `centres`, `slopes` and `bends` are: the state after the step, h before it, h after it."""

    values: Floats
    points: Floats
    noise: Floats
    no_sums: Floats  # The step's record, without its data.
    factor: Floats
    centres: Floats
    slopes: Floats
    bends: Floats
    posterior: Floats  # Rows of a square root of u's covariance, then its mean.
    vectors: Floats  # Two for scratch, then the u that the step is linearised about.
    information: Floats  # The step's potential as a quadratic in u: a lower triangle, then a row of linear terms.


@allocating
def make_work(code: Code) -> Work:
    size, rows = code.states + code.noises, code.states + 2 * code.channels
    stride = padded(2 * size + 1)
    return Work(
        np.zeros((rows, stride)), np.zeros((code.states + 1, stride)), np.zeros((code.draws, stride)),
        np.zeros((1, code.width)), np.zeros((code.states, code.states)), np.zeros((1, rows)),
        np.zeros((rows, size)), np.zeros((rows, size)), np.zeros((size + 1, size)), np.zeros((3, size)),
        np.zeros((size + 1, size + 1)),
    )  # fmt: skip


@kernel
def linearise(
    code: Code, constants: Floats, t: float, dt: float, mean: Floats, covariance: Floats, spread: float, work: Work
) -> bool:
    """Fit the step through points `spread` deviations out, drawn in while any is outside the model's domain."""
    states, noises, points, values = code.states, code.noises, work.points, work.values
    size, stride = states + noises, points.shape[1]
    for i in range(states):
        for j in range(states):
            work.factor[i, j] = covariance[i, j] if j <= i else 0.0
        work.factor[i, i] += 1e-10 * covariance[i, i] + (1e-11 * mean[i]) ** 2
    eliminate(work.factor, states)
    for _ in range(6):
        for i in range(states):
            middle = mean[i]
            for j in range(i + 1):
                middle += work.factor[i, j] * work.vectors[2, noises + j]
            for point in range(stride):
                points[i, point] = middle
            for j in range(i + 1 if i < states - code.regimes else 0):  # A regime's rows are exactly 0 or 1.
                points[i, 1 + 2 * (noises + j)] += spread * work.factor[i, j]
                points[i, 2 + 2 * (noises + j)] -= spread * work.factor[i, j]
        for a in range(noises):
            for point in range(stride):
                work.noise[a, point] = work.vectors[2, a]
            work.noise[a, 1 + 2 * a] += spread
            work.noise[a, 2 + 2 * a] -= spread
        rows, known = data(points), data(constants)
        call_evaluate(code.observe, (rows, stride, stride, known, t, data(values[states]), stride))
        call_move(code.move, (rows, stride, stride, data(work.noise), stride, data(work.no_sums), known, t, dt))
        call_evaluate(code.observe, (rows, stride, stride, known, t + dt, data(values[states + code.channels]), stride))
        check, reach = 0.0, 0.5 / spread
        for row in range(len(values)):
            source = points if row < states else values
            centre = source[row, 0]
            for j in range(size):
                up, down = source[row, 1 + 2 * j], source[row, 2 + 2 * j]
                work.slopes[row, j] = (up - down) * reach
                work.bends[row, j] = (up + down - 2.0 * source[row, 0]) * (0.5 / SPREAD**2)
                centre += work.bends[row, j] - work.slopes[row, j] * work.vectors[2, j]
            work.centres[0, row] = centre
            check += centre
        if math.isfinite(check):
            return True
        spread *= 0.25
    return False


@kernel
def _observe(
    code: Code, channel: int, left: float, right: float, value: float, precision: float, work: Work
) -> tuple[float, float]:
    """Condition on left h(before) + right h(after) = value, by Potter's update. Return the innovation and variance."""
    size, posterior, vectors = code.states + code.noises, work.posterior, work.vectors
    before, after = code.states + channel, code.states + code.channels + channel
    surplus = value - left * work.centres[0, before] - right * work.centres[0, after]
    innovation, noise = surplus, 1.0 / precision
    for j in range(size):
        vectors[0, j] = left * work.slopes[before, j] + right * work.slopes[after, j]
        noise += 2.0 * (left * work.bends[before, j] + right * work.bends[after, j]) ** 2
        innovation -= vectors[0, j] * posterior[size, j]
    variance = noise
    for i in range(size):
        projected = 0.0
        for j in range(size):
            projected += posterior[j, i] * vectors[0, j]
        vectors[1, i] = projected
        variance += projected * projected
        weighted = vectors[0, i] / noise
        work.information[size, i] += weighted * surplus
        for j in range(i + 1 if weighted else 0):
            work.information[i, j] += weighted * vectors[0, j]
    shrink = 1.0 / (variance + math.sqrt(noise * variance))
    for i in range(size):
        gain = 0.0
        for j in range(size):
            gain += posterior[i, j] * vectors[1, j]
        posterior[size, i] += gain * innovation / variance
        for j in range(size if gain else 0):
            posterior[i, j] -= shrink * gain * vectors[1, j]
    return innovation, variance


@kernel
def condition(code: Code, sums: Floats, widen: float, work: Work, tally: Floats) -> float:
    """Take in a step's data as a mean and a slope for each channel. Return the means' squared innovations."""
    size = code.states + code.noises
    for i in range(size + 1):
        for j in range(size):
            work.posterior[i, j] = 0.0 if i != j else 1.0 if i < code.noises else widen
            work.information[i, j] = 0.0
    squares = 0.0
    for channel in range(code.channels):
        at = SUMS * channel
        weight = sums[at + W_LEFT] + 2.0 * sums[at + W_BOTH] + sums[at + W_RIGHT]
        if weight <= 0.0:
            continue
        amount = sums[at + A_LEFT] + sums[at + A_RIGHT]
        middle = (sums[at + W_BOTH] + sums[at + W_RIGHT]) / weight
        leverage = sums[at + W_RIGHT] - weight * middle * middle
        for part in range(2 if leverage > 1e-9 * weight else 1):
            if part == 0:
                left, right, value, precision = 1.0 - middle, middle, amount / weight, weight
            else:
                left, right, value, precision = (
                    -1.0,
                    1.0,
                    (sums[at + A_RIGHT] - middle * amount) / leverage,
                    leverage,
                )
            innovation, variance = _observe(code, channel, left, right, value, precision, work)
            square = innovation * innovation / variance
            tally[EXPLAINED] += precision * value * value
            tally[LOG_SPREAD] += math.log(variance * precision)
            if part == 0:
                squares += square
                tally_step(tally, channel, innovation / math.sqrt(variance), square)
            else:
                tally[SLOPE_SQUARES] += square
    return squares


@kernel
def commit(code: Code, work: Work, mean: Floats, covariance: Floats) -> None:
    """Write the law of the state at the end of the step."""
    size = code.states + code.noises
    for i in range(code.states):
        mean[i] = work.centres[0, i]
        for j in range(size):
            mean[i] += work.slopes[i, j] * work.posterior[size, j]
            root = 0.0
            for k in range(size):
                root += work.slopes[i, k] * work.posterior[k, j]
            work.values[i, j] = root
        for j in range(i + 1):
            value = 0.0
            for k in range(size):
                value += work.values[i, k] * work.values[j, k] + 2.0 * work.bends[i, k] * work.bends[j, k]
            covariance[i, j] = covariance[j, i] = value


@kernel
def _too_bent(code: Code, sums: Floats, work: Work) -> bool:
    """Whether a sensor is sharp enough to see h curve across the prior. An S-shaped h shows no bend, only a slope."""
    for channel in range(code.channels):
        at = SUMS * channel
        for j in range(code.states + code.noises):
            before, after = work.bends[code.states + channel, j], work.bends[code.states + code.channels + channel, j]
            if before * before * sums[at + W_LEFT] + after * after * sums[at + W_RIGHT] > 0.01:
                return True
            before, after = work.slopes[code.states + channel, j], work.slopes[code.states + code.channels + channel, j]
            if code.curved and before * before * sums[at + W_LEFT] + after * after * sums[at + W_RIGHT] > 1.0:
                return True
    return False


@kernel
def _linearise_at_posterior(
    code: Code, constants: Floats, t: float, dt: float, sums: Floats, mean: Floats, covariance: Floats, work: Work,
    ignored: Floats,
) -> bool:  # fmt: skip
    """Fit the step again where the data puts it, as an iterated filter does. If that does not settle, go back."""
    size, moved = code.states + code.noises, math.inf
    for attempt in range(12):
        condition(code, sums, 1.0, work, ignored)
        last, moved = moved, 0.0
        for j in range(size):
            moved += (work.posterior[size, j] - work.vectors[2, j]) ** 2
            work.vectors[2, j] = work.posterior[size, j]
        if not moved < max(last, _SETTLED) or not linearise(code, constants, t, dt, mean, covariance, SPREAD / 4, work):
            moved = math.inf
        if moved == math.inf or (attempt > 0 and moved < _SETTLED):
            break
    for j in range(size):
        work.vectors[2, j] = 0.0
    if not moved < _SETTLED:
        linearise(code, constants, t, dt, mean, covariance, SPREAD, work)
    return moved < _SETTLED


def trace_shape(code: Code) -> tuple[int, int]:
    """Of one step's trace."""
    return code.noises + 3 * code.states + 2, code.states + code.noises + 1


@kernel
def write_trace(code: Code, work: Work, mean: Floats, informed: bool, trace: Floats) -> None:
    """A step's linear model: its information; the state after it, then before it, as slopes and a constant; marks."""
    states, size = code.states, code.states + code.noises
    for i in range(size + 1 if informed else 0):
        for j in range(size + 1):
            trace[i, j] = work.information[i, j]
    for i in range(states):
        for j in range(size):
            trace[size + 1 + i, j] = work.slopes[i, j]
        for j in range(states):
            trace[size + 1 + states + i, j] = work.factor[i, j]
        trace[size + 1 + i, size] = work.centres[0, i]
        trace[size + 1 + states + i, size] = mean[i]


@long_running
def filter_forward(
    model: Integers, constants: Floats, start: float, nodes: Floats, sums: Floats,
    mean: Floats, covariance: Floats, tally: Floats, trace: Floats, running: Floats,
) -> bool:  # fmt: skip
    """Filter along `nodes`, updating `mean` and `covariance`.

    If `trace` has room, keep each step's linear model in its first item. If `running` has, keep the tally as it is
    after each step.
    """
    code = unpack_code(model)
    work = make_work(code)
    states, ignored = code.states, np.zeros((1, len(tally)))[0]
    for step in range(len(nodes) - 1):
        t, dt = start + nodes[step], nodes[step + 1] - nodes[step]
        without_data(code, data(sums[step]), data(work.no_sums))
        if not linearise(code, constants, t, dt, mean, covariance, SPREAD, work):
            return False
        settled = True
        if _too_bent(code, sums[step], work):
            settled = _linearise_at_posterior(code, constants, t, dt, sums[step], mean, covariance, work, ignored)
        condition(code, sums[step], 1.0, work, tally)
        if len(trace):
            write_trace(code, work, mean, settled or not code.curved, trace[0, step])
        for index in range(running.shape[1]):
            running[step, index] = tally[index]
        commit(code, work, mean, covariance)
    check = 0.0
    for value in tally:
        check += value
    for i in range(states):
        check += mean[i] + covariance[i, i]
    return math.isfinite(check)
