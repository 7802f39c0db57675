"""A filter's random numbers. All come from keys, so threads, workers and restarts change nothing."""

import hashlib
import struct

import numpy as np

_INCREMENT = 0x5851F42D4C957F2D14057B7EF767814F  # PCG's own default.


class Randomness:
    """Calling it gives the present unit's NumPy generator. The `key`s are for the kernels' generators."""

    def __init__(self, seed: int, stream: str, model: str) -> None:
        self._name = repr((seed, stream, model)).encode()
        self._generator = np.random.Generator(np.random.PCG64(0))
        self.turn_to(0)

    def turn_to(self, tick: int) -> None:
        """Begin a unit. A negative `tick` is for what comes before one."""
        words = struct.unpack("<8q", hashlib.blake2b(b"%b%d" % (self._name, tick)).digest())
        self.bank_key, self.rest_key, self.gap_key, self.innovations_key, self.forecast_key, *self._seed = words

    def __call__(self) -> np.random.Generator:
        """Most units need none. Setting a generator's state takes a tenth of the time of making one."""
        if self._seed:
            state = {"state": (self._seed[0] << 64 | self._seed[1] % 2**64) % 2**128, "inc": _INCREMENT}
            self._generator.bit_generator.state = {
                "bit_generator": "PCG64",
                "state": state,
                "has_uint32": 0,
                "uinteger": 0,
            }
            self._seed = []
        return self._generator
