"""The loops that wrap a model's generated expressions.

A leg is a block of rows: one for each state component, then one of log-weights. A particle outside the model's domain
has a log-weight of minus infinity, and so does the padding at the end of a row.
"""

import math
from collections.abc import Callable
from typing import Any

from .lanes import (
    WIDTH,
    Pointer,
    count_true,
    inlined,
    load,
    load_rows,
    load_scalars,
    magnitude,
    select,
    splat,
    store,
    store_rows,
)
from .pointers import stack_doubles

BLOWN_UP = 1e100

# A step's sums for one channel, over points (a, w) at position f in the step. See `binning`.
A_LEFT, A_RIGHT, W_LEFT, W_BOTH, W_RIGHT = range(5)
SUMS = 5
_CHUNK = 256


def build_move(
    step: Any, observe: Any, states: int, noises: int, channels: int, width: int, known: int, heavy: bool
) -> Callable[..., float]:
    """Move one leg by one step, and add the step's log-potential (the paper's log G) to its weights.

    h is evaluated only at an end of the step that some reading depends on. If h is `heavy` it gets loops of
    its own, because one long chain of dependent operations leaves most of the core idle.
    """
    room = _CHUNK * channels

    @inlined
    def move(
        rows: Pointer, stride: int, count: int, noise: Pointer, noise_stride: int,
        sums: Pointer, constants: Pointer, t: float, dt: float,
    ) -> float:  # fmt: skip
        held, given = load_scalars(sums, width), load_scalars(constants, known)
        on_left = on_right = False
        for channel in range(channels):
            on_left |= held[SUMS * channel + W_LEFT] > 0.0
            on_right |= held[SUMS * channel + W_RIGHT] > 0.0
        start, end, length, root = splat(t), splat(t + dt), splat(dt), splat(math.sqrt(dt))
        died, earlier = 0, stack_doubles(room)
        for first in range(0, count, _CHUNK):
            last = min(first + _CHUNK, count)
            for index in range(first, last if heavy and on_left else first, WIDTH):
                store_rows(
                    earlier, index - first, _CHUNK, observe(load_rows(rows, index, stride, states), given, start)
                )
            for index in range(first, last if heavy else first, WIDTH):
                before, normals = load_rows(rows, index, stride, states), load_rows(noise, index, noise_stride, noises)
                store_rows(rows, index, stride, step(before, normals, given, held, start, end, length, root))
            for index in range(first, last, WIDTH):
                after = before = load_rows(rows, index, stride, states)
                if not heavy:
                    normals = load_rows(noise, index, noise_stride, noises)
                    after = step(before, normals, given, held, start, end, length, root)
                    store_rows(rows, index, stride, after)
                new = old = load(rows, states * stride + index)
                if on_left:
                    left = (
                        load_rows(earlier, index - first, _CHUNK, channels) if heavy else observe(before, given, start)
                    )
                    right = observe(after, given, end) if on_right else left
                    for channel in range(channels):
                        at, h, g = SUMS * channel, left[channel], right[channel]
                        new += h * (held[at + A_LEFT] - 0.5 * held[at + W_LEFT] * h - held[at + W_BOTH] * g)
                        new += g * (held[at + A_RIGHT] - 0.5 * held[at + W_RIGHT] * g)
                elif on_right:
                    right = observe(after, given, end)
                    for channel in range(channels):
                        at, g = SUMS * channel, right[channel]
                        new += g * (held[at + A_RIGHT] - 0.5 * held[at + W_RIGHT] * g)
                size = magnitude(new) * 1e-200
                for component in range(states):
                    size += magnitude(after[component])
                alive = size < BLOWN_UP
                if count_true(alive) < WIDTH:
                    died += count_true(alive ^ (old > -math.inf))
                    new = select(alive, new, -math.inf)
                store(rows, states * stride + index, new)
        return float(died)

    return move


def build_evaluate(function: Any, states: int) -> Callable[..., None]:
    """Evaluate a tuple of expressions on every particle, one row of `out` for each."""

    @inlined
    def evaluate(
        rows: Pointer, stride: int, count: int, constants: Pointer, t: float, out: Pointer, out_stride: int
    ) -> None:
        for index in range(0, count, WIDTH):
            store_rows(out, index, out_stride, function(load_rows(rows, index, stride, states), constants, splat(t)))

    return evaluate
