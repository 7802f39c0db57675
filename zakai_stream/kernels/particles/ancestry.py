"""What present particles tell of earlier times, through their ancestors."""

import math

from ...arrays import Floats, Integers
from ..runtime.lanes import kernel


@kernel
def inherited_moments(values: Floats, ancestors: Integers) -> tuple[float, float]:
    """The mean and sd of the ancestors' finite values."""
    count, origin, total, squares = 0, 0.0, 0.0, 0.0
    for particle in range(len(ancestors)):
        value = values[ancestors[particle]]
        if math.isfinite(value):
            origin = origin if count else value
            count, total, squares = count + 1, total + (value - origin), squares + (value - origin) ** 2
    return origin + total / count, math.sqrt(abs(squares / count - (total / count) ** 2))


@kernel
def inherited_direction(angles: Floats, ancestors: Integers, period: float) -> complex:
    """The mean of the ancestors' angles, as points on the unit circle. They are sorted, so many repeat the last."""
    total = point = 0j
    for particle in range(len(ancestors)):
        if not particle or ancestors[particle] != ancestors[particle - 1]:
            radians = angles[ancestors[particle]] * (math.tau / period)
            point = complex(math.cos(radians), math.sin(radians))
        total += point
    return total * (1.0 / len(ancestors))


@kernel
def kinship(then: Floats, ancestors: Integers, now: Floats, states: int) -> tuple[float, float]:
    """The effective number of `ancestors`, which are sorted; and the largest correlation of then with now."""
    count, run, pairs, largest = len(ancestors), 0, 0, 0.0
    for particle in range(count):
        run = run + 1 if particle and ancestors[particle] == ancestors[particle - 1] else 0
        pairs += 2 * run + 1
    for i in range(states):
        for j in range(states):
            past, present = then[i], now[j]
            first, second = past[ancestors[0]], present[0]
            a = b = aa = ab = bb = 0.0
            for particle in range(count):
                x, y = past[ancestors[particle]] - first, present[particle] - second
                a, b, aa, ab, bb = a + x, b + y, aa + x * x, ab + x * y, bb + y * y
            correlation = abs(count * ab - a * b) / math.sqrt((count * aa - a * a) * (count * bb - b * b))
            largest = correlation if largest < correlation < math.inf else largest
    return count * count / pairs, largest
