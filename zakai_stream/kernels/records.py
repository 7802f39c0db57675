"""The small records that kernels pass around, and the layout of the arrays that they share with Python."""

from typing import NamedTuple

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


@inlined
def unpack_code(code: Integers) -> Code:
    return Code(code[0], code[1], code[2], code[3], code[4], code[5], code[6], code[7], code[8])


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
    constants: Pointer  # The parameters, then the reference value that is subtracted from each channel.
    sums: Pointer  # At the depth of the fine legs.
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
