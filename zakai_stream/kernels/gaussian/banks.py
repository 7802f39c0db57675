"""Take each of many Gaussians through the same data. `logs` takes their log-likelihoods, less a constant."""

import math

import numpy as np

from ...arrays import Floats, Integers
from ..model.records import unpack_code
from ..runtime.lanes import long_running
from .central import BY_CHANNEL, LOG_SPREAD, PER_CHANNEL, SLOPE_SQUARES, SQUARES, filter_forward
from .mixture import filter_mixture


@long_running
def filter_plain(
    model: Integers, constants: Floats, start: float, nodes: Floats, sums: Floats, means: Floats, covariances: Floats,
    logs: Floats,
) -> None:  # fmt: skip
    tallies = np.zeros((len(logs), BY_CHANNEL + PER_CHANNEL * unpack_code(model).channels))
    trace, running = np.empty((0, 0, 0, 0)), np.empty((0, 0))
    for at in range(len(logs)):
        tally = tallies[at]
        alive = filter_forward(model, constants, start, nodes, sums, means[at], covariances[at], tally, trace, running)
        logs[at] = -0.5 * (tally[SQUARES] + tally[SLOPE_SQUARES] + tally[LOG_SPREAD]) if alive else math.nan


@long_running
def filter_any(
    model: Integers, functions: Integers, constants: Floats, start: float, nodes: Floats, table: Floats, times: Floats,
    a: Floats, w: Floats, pieces: Floats, means: Floats, covariances: Floats, logs: Floats,
) -> None:  # fmt: skip
    trace, wander = np.empty((0, 0, 0, 0)), np.zeros((1, means.shape[1]))[0]
    for at in range(len(logs)):
        logs[at] = filter_mixture(
            model, functions, constants, start, nodes, table, times, a, w, pieces, wander, means[at], covariances[at],
            trace,
        )[0]  # fmt: skip
