"""The small records that kernels pass around, and the layout of the arrays that they share with Python."""

from typing import NamedTuple

from numba.np.unsafe.ndarray import to_fixed_tuple

from ..arrays import Floats, Integers
from .lanes import Pointer, inlined


class Code(NamedTuple):
    """A compiled model: the addresses of its functions, and its dimensions."""

    move: int
    observe: int
    report: int
    states: int
    noises: int
    channels: int
    reports: int
    commuting: int  # 1 if the noise is known to need no Levy areas.
    curved: int  # 1 if h is not linear in the state.
    width: int  # Of a step's record. See `steps`.
    forcing: int  # The function that gives the forcings from the inputs. See `inputs`.
    forcings: int
    inputs: int
    inputs_at: int  # Where the constants have the inputs' values at an instant.


_CODE_SIZE = len(Code._fields)


@inlined
def unpack_code(code: Integers) -> Code:
    return Code(*to_fixed_tuple(code, _CODE_SIZE))


class Ensemble(NamedTuple):
    """`legs` blocks of rows, the coarse leg last. The fine legs halve each base step `depth` times."""

    rows: Pointer
    particles: int
    stride: int
    legs: int
    depth: int


class UnitData(NamedTuple):
    """One unit, as an ensemble runs it."""

    start: float
    nodes: Floats  # The base grid, in seconds from `start`.
    constants: Pointer  # The parameters, the reference value that is subtracted from each channel, then as `Code` says.
    sums: Pointer  # The records of `steps`, at the depth of the fine legs.
    coarse_sums: Pointer
    guide: Pointer
    guided: bool


class Scratch(NamedTuple):
    """One thread's working memory."""

    generator: Pointer
    noise: Pointer
    weights: Pointer
    spare: Pointer
    ancestors: Pointer


BLOCK = 512  # Particles moved at a time, so that they and their noise stay in the first-level cache.

# Columns of the table of ensembles.
ADDRESS, COUNT, LEGS, DEPTH, IDENTITY, COLUMNS = range(6)

# Columns of an ensemble's result. The moments of its fine legs follow, then those of its coarse leg.
LOG_GROWTH, DIED, WEIGHT_VARIANCE, RESAMPLINGS, MOMENTS = range(5)
