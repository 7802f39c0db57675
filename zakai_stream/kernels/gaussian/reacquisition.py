"""Find the state again from data that the model cannot explain, with a Gaussian filter that is allowed to cheat."""

import math

import numpy as np

from ...arrays import Floats, IntegerVector, Matrix, Vector
from ..data.steps import without_data
from ..model.records import A_LEFT, A_RIGHT, SUMS, W_BOTH, W_LEFT, W_RIGHT, Code, unpack_code
from ..runtime.lanes import kernel, long_running
from ..runtime.pointers import data
from .central import Work, commit, condition, linearise, make_work

_JUMP = 16.0  # A squared innovation, for each channel, past which the mean is moved outright.


@kernel
def _residual(code: Code, sums: Floats, work: Work) -> float:
    """How far the predicted readings are from the step's, squared, in units of their noise."""
    squares = 0.0
    for channel in range(code.channels):
        at = SUMS * channel
        early, late = sums[at + W_LEFT] + sums[at + W_BOTH], sums[at + W_BOTH] + sums[at + W_RIGHT]
        if early + late > 0.0:
            before, after = (
                work.centres[0, code.states + channel],
                work.centres[0, code.states + code.channels + channel],
            )
            squares += (sums[at + A_LEFT] + sums[at + A_RIGHT] - early * before - late * after) ** 2 / (early + late)
    return squares


@kernel
def _draw_inside(
    code: Code, constants: Floats, t: float, dt: float, origin: Floats, mean: Floats, covariance: Floats,
    spread: float, work: Work,
) -> bool:  # fmt: skip
    """Linearise the step, moving `mean` towards `origin` by ever larger shares until the model is defined there."""
    share = 2.0**-12
    while not linearise(code, constants, t, dt, mean, covariance, spread, work):
        if share > 1.0:
            return False
        for i in range(code.states):
            mean[i] += share * (origin[i] - mean[i])
        share *= 2.0
    return True


@long_running
def reacquire(
    model: IntegerVector, constants: Vector, start: float, nodes: Vector, sums: Matrix, mean: Vector,
    covariance: Matrix, tally: Vector, usual: Vector, anchor: Vector, wander: float, frozen: bool,
) -> int:  # fmt: skip
    """Filter as if each component also wandered, by `wander` times its `usual` variance a second, and could jump.

    If `frozen`, it does nothing else. A jump is found by damped Gauss-Newton steps on the mean, so that a curved h does
    not throw it off. A mean outside the model's domain is drawn back towards the last point inside it, which at first
    is `anchor`. Returns the number of jumps, or -1 if there is no way back.
    """
    code = unpack_code(model)
    work = make_work(code)
    states, size, jumps = code.states, code.states + code.noises, 0
    origin, jump, ignored = np.zeros((1, states))[0], np.zeros((1, states))[0], np.zeros((1, len(tally)))[0]
    for i in range(states):
        origin[i] = anchor[i]
    for step in range(len(nodes) - 1):
        span = nodes[step + 1] - nodes[step]
        t, dt = start + nodes[step], 0.0 if frozen else span
        without_data(code, data(sums[step]), data(work.no_sums))
        widest, best = 1.0, math.inf
        for i in range(states):
            covariance[i, i] += wander * usual[i] * span
            widest = max(widest, covariance[i, i] / max(usual[i], 1e-300))
        spread = 0.1 / math.sqrt(widest)
        if not _draw_inside(code, constants, t, dt, origin, mean, covariance, spread, work):
            return -1
        for attempt in range(400):
            inside = attempt == 0 or linearise(code, constants, t, dt, mean, covariance, spread, work)
            residual = _residual(code, sums[step], work) if inside else math.inf
            if attempt == 0 or residual < best:
                best, misfit = residual, condition(code, sums[step], 1.0, work, ignored)
                if misfit <= (_JUMP * code.channels if attempt == 0 else 1.0) or attempt >= 300:
                    break
                condition(code, sums[step], 10.0 * math.sqrt(misfit), work, ignored)
                for i in range(states):
                    origin[i], jump[i] = mean[i], 0.0
                    for j in range(states):
                        jump[i] += 2.0 * work.factor[i, j] * work.posterior[size, code.noises + j]
            elif residual == best:
                break
            for i in range(states):
                jump[i] *= 0.5
                mean[i] = origin[i] + jump[i]
        if not inside and not _draw_inside(code, constants, t, dt, origin, mean, covariance, spread, work):
            return -1
        for i in range(states):
            origin[i] = mean[i]
        jumps += attempt > 0
        condition(code, sums[step], 5.0 if attempt > 0 else 1.0, work, tally)
        commit(code, work, mean, covariance)
    return jumps
