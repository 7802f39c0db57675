"""Choose a window's ensembles, and lay a group of ensembles out in memory."""

import numpy as np

from ...arrays import Floats, IntegerMatrix, Integers, Vector
from ..model.records import ADDRESS, COLUMNS, COUNT, DEPTH, IDENTITY, LEGS
from ..runtime.generator import uniform_at
from ..runtime.lanes import WIDTH, allocating, kernel, padded
from ..runtime.pointers import address_of, data, shifted


@kernel
def _level_at(chances: Floats, uniform: float) -> int:
    level = 0
    while level < len(chances) - 1 and uniform >= chances[level]:
        uniform, level = uniform - chances[level], level + 1
    return level


@allocating
def draw_levels(
    kinds: IntegerMatrix,
    chances: Vector,
    coefficients: Vector,
    key: int,
    systematic: bool,
    replicates: int,
    nested: bool,
) -> tuple[Integers, Floats, Integers]:
    """The shapes, coefficients and replicates of the ensembles. The first three arrays are by level.

    A replicate draws a level: by a uniform of its own, unless `systematic`. If `nested`, it has all below that too.
    """
    drawn, count = np.empty(replicates, dtype=np.int64), 0
    for replicate in range(replicates):
        uniform = (replicate + uniform_at(key, 0)) / replicates if systematic else uniform_at(key, replicate)
        drawn[replicate] = _level_at(chances, uniform)
        count += drawn[replicate] + 1 if nested else 1
    shapes, factors, owners = np.empty((count, 3), dtype=np.int64), np.empty(count), np.empty(count, dtype=np.int64)
    count = 0
    for level in range(len(kinds)):
        for replicate in range(replicates):
            if level == drawn[replicate] or (nested and level < drawn[replicate]):
                for k in range(3):
                    shapes[count, k] = kinds[level, k]
                factors[count], owners[count], count = coefficients[level], replicate, count + 1
    return shapes, factors, owners


@kernel
def _fill(table: Integers, storage: Floats, number: int, particles: Floats) -> None:
    """Name the ensembles, and give every leg of each the next of `particles`: rows of states, then of log-weights."""
    rows, taken = data(storage), 0
    for ensemble in range(len(table)):
        table[ensemble, IDENTITY], count = (number << 26) + ensemble, table[ensemble, COUNT]
        for row in range(table[ensemble, LEGS] * len(particles)):
            source = row % len(particles)
            padding = -np.inf if source == len(particles) - 1 else 0.0
            for index in range(padded(count)):
                rows[index] = particles[source, taken + index] if index < count else padding
            rows = shifted(rows, padded(count))
        taken += count


@allocating
def lay_out(
    shapes: Integers, states: int, number: int, particles: Floats
) -> tuple[Integers, Floats, Floats, float, int, int, int]:
    """Memory for ensembles of these (particles, legs, depth), and the other fields of `Group` that describe it.

    It starts on a cache line, since a vector that straddles two costs double. It is filled if there are `particles`.
    """
    table, costs = np.empty((len(shapes), COLUMNS), dtype=np.int64), np.empty(len(shapes))
    cost, size, depths, widest, largest = 0.0, 0, 0, 0, 0
    for row in range(len(shapes)):
        count, legs, depth = shapes[row, 0], shapes[row, 1], shapes[row, 2]
        table[row, IDENTITY] = 0
        table[row, ADDRESS], table[row, COUNT], table[row, LEGS], table[row, DEPTH] = 8 * size, count, legs, depth
        costs[row] = count * (1 << depth) * max(legs - 0.5, 1.0)
        floats = padded(count) * legs * (states + 1)
        cost, size, widest, largest = cost + costs[row], size + floats, max(widest, count), max(largest, floats)
        depths |= 1 << depth if legs == 1 else 3 << (depth - 1)
    memory = np.empty(size + 8)
    skip = -address_of(data(memory)) % 64 // 8
    for row in range(len(shapes)):
        table[row, ADDRESS] += address_of(data(memory)) + 8 * skip
    storage = memory[skip : skip + size]
    if len(particles):
        _fill(table, storage, number, particles)
    return table, storage, costs, cost, depths, widest + WIDTH, largest
