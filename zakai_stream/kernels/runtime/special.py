"""SciPy's special functions, for kernels. They are called by address, since an address cannot be cached."""

import ctypes
import functools
import math
import re
from typing import NamedTuple

import numpy as np
from numba.extending import get_cython_function_address
from scipy.special import cython_special

from ...arrays import Integers
from .lanes import kernel
from .pointers import call_with_one

_LEAST_TAIL = 1e-300  # About 37 standard deviations.


class Special(NamedTuple):
    ndtri: int
    gammainc: int
    gammaincc: int
    betainc: int


@functools.cache
def special_addresses() -> Integers:
    """The fields of `Special`. A function that also takes floats has several exported forms."""
    signature = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    doubles = rb"double \((double, )+int __pyx_skip_dispatch\)"
    exported = {
        re.sub(r"^__pyx_fuse_[\d_]+", "", name): name
        for name, capsule in cython_special.__pyx_capi__.items()
        if re.fullmatch(doubles, signature(capsule))
    }
    return np.array([get_cython_function_address(cython_special.__name__, exported[name]) for name in Special._fields])


@kernel
def add_logs(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b)))


@kernel
def normal_tail(score: float) -> float:
    return 0.5 * math.erfc(score / math.sqrt(2.0))


@kernel
def normal_score(special: Special, below: float, above: float) -> float:
    """From the smaller of two tails, which has the digits."""
    score = float(call_with_one(special.ndtri, (max(min(below, above), _LEAST_TAIL), 0)))
    return score if below < above else -score
