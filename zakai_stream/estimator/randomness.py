"""A filter's random numbers. All come from keys, so threads, workers and restarts change nothing."""

import functools
import hashlib

import numpy as np

# What a key is for. Every generator scrambles its own, so keys need only differ.
SWEEP, PREVIEW, LEVELS, WINDOW, GAP, INNOVATIONS, FORECAST, _HIGH, _LOW, _PURPOSES = range(10)
_GOLDEN, _KEYS = 0x9E3779B97F4A7C15, 2**63
_INCREMENT = 0x5851F42D4C957F2D14057B7EF767814F  # PCG's own default.


class Randomness:
    """Calling it gives the present unit's NumPy generator."""

    def __init__(self, seed: int, stream: str, model: str) -> None:
        name = repr((seed, stream, model)).encode()
        self._first_key = int.from_bytes(hashlib.blake2b(name, digest_size=8).digest())
        self.turn_to(0)

    @functools.cached_property
    def _generator(self) -> np.random.Generator:
        return np.random.Generator(np.random.PCG64(0))

    def turn_to(self, tick: int) -> None:
        """Begin a unit. A negative `tick` is for what comes before one."""
        self._tick, self._seeded = tick, False

    def key(self, purpose: int) -> int:
        """For a kernel, in this unit."""
        return (self._first_key + (self._tick * _PURPOSES + purpose) * _GOLDEN) % _KEYS

    def __call__(self) -> np.random.Generator:
        """Most units need none. Setting a generator's state takes a tenth of the time of making one."""
        if not self._seeded:
            state = {"state": self.key(_HIGH) << 64 | self.key(_LOW), "inc": _INCREMENT}
            self._generator.bit_generator.state = {
                "bit_generator": "PCG64",
                "state": state,
                "has_uint32": 0,
                "uinteger": 0,
            }
            self._seeded = True
        return self._generator
