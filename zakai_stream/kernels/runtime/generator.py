"""Random numbers: sixteen xoshiro256++ generators side by side, and Box-Muller normals in float32.

A generator is `STATE_SIZE` words of scratch memory. It is seeded afresh from a key for each ensemble and unit, so it is
never saved, and results cannot depend on threads, workers or restarts.
"""

import math

import numpy as np

from .lanes import (
    WIDTH,
    Lanes,
    Pointer,
    halves,
    inlined,
    kernel,
    load,
    load_rows,
    polynomial,
    reinterpret,
    sqrt,
    store,
    store_rows,
    to_double,
    to_single,
)

STATE_SIZE = 4 * WIDTH + 8
_COUNTER = 4 * WIDTH
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ROOT_HALF_BITS = 0x3F3504F3
_MINUS_TWO_ATANH = tuple(-4 / (2 * k + 1) for k in range(4))
_SIN = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(6))
_COS = tuple((-1) ** k / math.factorial(2 * k) for k in range(7))


@inlined
def _scramble(word: Lanes) -> Lanes:
    """SplitMix64's output function, for one word or for lanes of them."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@kernel
def seed(state: Pointer, key: int, identity: int) -> None:
    word = _scramble(np.uint64(key) ^ _scramble(np.uint64(identity) + _GOLDEN))
    for index in range(_COUNTER):
        word += _GOLDEN
        state[index] = np.uint64(word).view(np.float64)
    for index in range(0, _COUNTER, WIDTH):
        store(state, index, reinterpret(_scramble(reinterpret(load(state, index)))))
    state[_COUNTER] = np.uint64(_scramble(word + _GOLDEN)).view(np.float64)


@kernel
def random_bits(state: Pointer) -> np.uint64:
    """Sixty-four random bits."""
    counter = np.float64(state[_COUNTER]).view(np.uint64) + _GOLDEN
    state[_COUNTER] = np.uint64(counter).view(np.float64)
    return np.uint64(_scramble(counter))


@kernel
def uniform(state: Pointer) -> float:
    """One draw from [0, 1)."""
    return float(np.int64(random_bits(state) >> np.uint64(11))) * 2.0**-53


@kernel
def uniform_at(key: int, index: int) -> float:
    """One of a key's draws from [0, 1), with no generator."""
    return (
        float(np.int64(_scramble(_scramble(np.uint64(key)) + np.uint64(index) * _GOLDEN) >> np.uint64(11))) * 2.0**-53
    )


@inlined
def to_uniform(words: Lanes) -> Lanes:
    return reinterpret((words >> 12) | (1023 << 52)) - 1.0


@inlined
def minus_two_log(x: Lanes, halvings: int) -> Lanes:
    """Of a positive float32, halved so many times."""
    bits = reinterpret(x)
    biased = (bits + ((127 << 23) - _ROOT_HALF_BITS)) >> 23
    mantissa = reinterpret(bits - ((biased - 127) << 23))
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    twos = to_single(127 + halvings - biased)
    return twos * (2 * math.log(2.0)) + ratio * polynomial(ratio * ratio, _MINUS_TWO_ATANH)


@inlined
def _box_muller(words: Lanes) -> tuple[Lanes, Lanes]:
    """A radius (at most 6.66) from 31 bits; its sign from one more; and an angle from 32."""
    radial, angular = halves(words)
    radius = sqrt(minus_two_log(to_single(radial >> 1) + 0.5, 31))
    radius = reinterpret(reinterpret(radius) ^ (radial << 31))
    angle = to_single(angular) * (math.pi * 2.0**-32)
    squared = angle * angle
    return to_double(radius * angle * polynomial(squared, _SIN)), to_double(radius * polynomial(squared, _COS))


@inlined
def _next(words: tuple[Lanes, ...]) -> tuple[Lanes, tuple[Lanes, ...]]:
    a, b, c, d = words
    both, carried = a + d, b << 17
    output = ((both << 23) | (both >> 41)) + a
    c ^= a
    d ^= b
    return output, (a ^ d, b ^ c, c ^ carried, (d << 45) | (d >> 19))


@inlined
def _reinterpreted(words: tuple[Lanes, ...]) -> tuple[Lanes, ...]:
    return reinterpret(words[0]), reinterpret(words[1]), reinterpret(words[2]), reinterpret(words[3])


@kernel
def fill_normals(state: Pointer, out: Pointer, count: int) -> None:
    """Write `count` standard normals, rounded up to a multiple of 32."""
    words = _reinterpreted(load_rows(state, 0, WIDTH, 4))
    for index in range(0, count, 2 * WIDTH):
        output, words = _next(words)
        store_rows(out, index, WIDTH, _box_muller(output))
    store_rows(state, 0, WIDTH, _reinterpreted(words))


@kernel
def fill_uniforms(state: Pointer, out: Pointer, count: int) -> None:
    """From [0, 1)."""
    words = _reinterpreted(load_rows(state, 0, WIDTH, 4))
    for index in range(0, count, WIDTH):
        output, words = _next(words)
        store(out, index, to_uniform(output))
    store_rows(state, 0, WIDTH, _reinterpreted(words))


@kernel
def normal(state: Pointer) -> float:
    """One draw."""
    return math.sqrt(-2.0 * math.log1p(-uniform(state))) * math.cos(math.tau * uniform(state))


@kernel
def fill_mirrored(state: Pointer, out: Pointer, rows: int, count: int) -> None:
    """Rows of `count` standard normals, in which each vector has its negative too. One more may be written at the end.

    A particle filter is unbiased as long as each particle's own law is right, and the pairs cancel much of the noise.
    Each row pairs them anew. Lasting partners would gain opposite weights, and then cancel no longer.
    """
    words = _reinterpreted(load_rows(state, 0, WIDTH, 4))
    paired = count // (4 * WIDTH) * 2 * WIDTH
    for row in range(0, rows * count, count):
        partner = (int(np.int64(random_bits(state) >> np.uint64(48))) * (paired // WIDTH) >> 16) * WIDTH
        for index in range(row, row + paired, 2 * WIDTH):
            output, words = _next(words)
            first, second = _box_muller(output)
            store_rows(out, index, WIDTH, (first, second))
            other = (partner or paired) - WIDTH
            partner = (other or paired) - WIDTH
            store(out, row + paired + other, 0.0 - first)
            store(out, row + paired + partner, 0.0 - second)
        for index in range(row + 2 * paired, row + count, 2 * WIDTH):
            output, words = _next(words)
            first = _box_muller(output)[0]
            store_rows(out, index, WIDTH, (first, 0.0 - first))
    store_rows(state, 0, WIDTH, _reinterpreted(words))
