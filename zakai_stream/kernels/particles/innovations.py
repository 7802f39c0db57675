"""Innovations by a small bootstrap filter, for models on which the Gaussian filter's would be off."""

import math

import numpy as np

from ...arrays import Floats, Integers
from ..data.steps import without_data
from ..gaussian.central import SQUARES, tally_step
from ..model.records import A_LEFT, A_RIGHT, SUMS, W_BOTH, W_LEFT, W_RIGHT, Code, unpack_code
from ..runtime.generator import STATE_SIZE, fill_normals, seed, uniform
from ..runtime.lanes import WIDTH, load, long_running, select, splat, store, total
from ..runtime.pointers import call_evaluate, call_move, data, shifted
from .resampling import EXACT, exponentiate, highest, inherit, systematic

_FEWEST_EFFECTIVE = 8.0


@long_running
def tally_innovations(
    model: Integers, constants: Floats, start: float, nodes: Floats, sums: Floats,
    key: int, rows: Floats, tally: Floats, floats: Floats, integers: Integers,
) -> bool:  # fmt: skip
    """Add each step's mean reading, less its predicted mean and over its predicted sd, to a `gaussian` tally.

    False if the weights collapse. `floats` is zeroed scratch memory, of the size that `innovation_scratch` gives.
    """
    code, count = unpack_code(model), rows.shape[1]
    generator, known, leg = data(floats), data(constants), data(rows)
    weights = shifted(generator, STATE_SIZE)
    before = shifted(weights, count)
    after = shifted(before, code.channels * count)
    no_sums = shifted(after, code.channels * count)
    noise = shifted(no_sums, code.width)
    log_weights = shifted(leg, code.states * count)
    seed(generator, key, 0)
    for step in range(len(nodes) - 1):
        t, dt = start + nodes[step], nodes[step + 1] - nodes[step]
        call_evaluate(code.observe, (leg, count, count, known, t, before, count))
        fill_normals(generator, noise, code.noises * count)
        without_data(code, data(sums[step]), no_sums)
        call_move(code.move, (leg, count, count, noise, count, no_sums, known, t, dt))
        call_evaluate(code.observe, (leg, count, count, known, t + dt, after, count))
        mass = squares = 0.0
        for channel in range(code.channels):
            own = shifted(data(sums[step]), SUMS * channel)
            left, both, right = own[W_LEFT], own[W_BOTH], own[W_RIGHT]
            precision = left + 2.0 * both + right
            if precision <= 0.0:
                continue
            middle, early, late = (both + right) / precision, own[A_LEFT], own[A_RIGHT]
            exponentiate(log_weights, count, highest(log_weights, count), weights, EXACT)
            held, first, second = splat(0.0), splat(0.0), splat(0.0)
            for index in range(0, count, WIDTH):
                h, g = load(before, channel * count + index), load(after, channel * count + index)
                updated = (
                    load(log_weights, index) + h * (early - 0.5 * left * h - both * g) + g * (late - 0.5 * right * g)
                )
                alive = updated > -math.inf
                store(log_weights, index, select(alive, updated, -math.inf))
                weight = select(alive, load(weights, index), 0.0)
                surplus = select(alive, (early + late) / precision - h - middle * (g - h), 0.0)
                held += weight
                first += weight * surplus
                second += weight * surplus * surplus
            innovation = total(first) / total(held)
            innovation /= math.sqrt(total(second) / total(held) - innovation * innovation + 1.0 / precision)
            tally_step(tally, channel, innovation, innovation * innovation)
            mass, squares = exponentiate(log_weights, count, highest(log_weights, count), weights, EXACT)
            if not mass * mass > _FEWEST_EFFECTIVE * squares:
                return False
        if mass * mass < 0.5 * count * squares:
            systematic(weights, count, mass, count, uniform(generator), data(integers))
            inherit(leg, code.states, count, count, data(integers), weights)
            for index in range(0, count, WIDTH):
                store(log_weights, index, 0.0)
    return math.isfinite(tally[SQUARES])


def innovation_scratch(code: Code, count: int) -> tuple[Floats, Integers]:
    floats = np.zeros(STATE_SIZE + (1 + 2 * code.channels + code.noises) * count + code.width + 2 * WIDTH)
    return floats, np.zeros(count + 1, dtype=np.int64)
