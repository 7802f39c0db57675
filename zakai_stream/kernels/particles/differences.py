"""What coupled ensembles show of the differences between levels. `shapes` has rows of (particles, legs, depth)."""

import math

import numpy as np

from ...arrays import Floats, IntegerMatrix, Integers, Matrix, Vector
from ..model.records import MOMENTS
from ..runtime.lanes import allocating, kernel
from ..runtime.pointers import variable
from .summaries import offset_and_variance


@allocating
def first_difference(
    results: Matrix, shapes: IntegerMatrix, spread: Vector, repeats: float
) -> tuple[float, float, float]:
    """The fields of `LevelDifference`, from the ensembles at depth 1."""
    states, coarse = len(spread), (results.shape[1] + MOMENTS) // 2
    gaps = np.zeros((len(results) + 1, 2 * states + 1))  # Of the means and the sds, in posterior sd; of log gamma(1).
    count = only_fine_lives = 0
    for row in range(len(results)):
        if shapes[row, 2] != 1:
            continue
        only_fine_lives += int(results[row, MOMENTS] > 0.0) - int(results[row, coarse] > 0.0)
        check = gaps[count, -1] = math.log(results[row, MOMENTS] / results[row, coarse])
        for i in range(states):
            fine_mean, fine_variance = offset_and_variance(results[row], variable(MOMENTS), i)
            coarse_mean, coarse_variance = offset_and_variance(results[row], coarse, i)
            scale = spread[i] if spread[i] > 0.0 else math.inf
            gaps[count, i] = (fine_mean - coarse_mean) / math.sqrt(scale)
            gaps[count, states + i] = (fine_variance - coarse_variance) / (2.0 * scale)
            check += gaps[count, i] + gaps[count, states + i]
        count += math.isfinite(check)
    if count < 2:  # Only a base that dies out where the finer legs live is at fault.
        return 0.0, 0.0, 1.0 if only_fine_lives > 0 else 0.0
    bias = worst_noise = mean = noise = 0.0
    for column in range(2 * states + 1):
        mean = noise = 0.0
        for row in range(count):
            mean += gaps[row, column] / count
        for row in range(count):
            noise += (gaps[row, column] - mean) ** 2 / (count - 1)
        if column < 2 * states:
            bias = max(bias, abs(mean) - 2.0 * math.sqrt(noise / count))
        if column < states:
            worst_noise = max(worst_noise, noise)
    drift = repeats * (mean * mean + noise * (count - 1) / count)
    return bias * bias, shapes[0, 0] * (worst_noise + repeats * noise), drift


@kernel
def _log_square(results: Floats, shapes: Integers, row: int) -> float:
    """Of the correction to gamma(1), relative to it and for one particle. To base 2."""
    ratio = results[row, MOMENTS] / results[row, (results.shape[1] + MOMENTS) // 2]
    return math.log(shapes[row, 0] * (ratio - 1.0) ** 2) / math.log(2.0)


@kernel
def add_level_squares(results: Floats, shapes: Integers, forgetting: float, sums: Floats) -> None:
    """By depth from 1, add the log squares less their mean at depth 1 to `sums[0]`, and their count to `sums[1]`."""
    first, count = 0.0, 0
    for row in range(len(results)):
        square = _log_square(results, shapes, row)
        if shapes[row, 2] == 1 and math.isfinite(square):
            first, count = first + square, count + 1
    if not count:
        return
    for depth in range(sums.shape[1]):
        sums[0, depth] *= forgetting
        sums[1, depth] *= forgetting
    for row in range(len(results)):
        square = _log_square(results, shapes, row)
        if shapes[row, 2] <= sums.shape[1] and math.isfinite(square):
            sums[0, shapes[row, 2] - 1] += square - first / count
            sums[1, shapes[row, 2] - 1] += 1.0
