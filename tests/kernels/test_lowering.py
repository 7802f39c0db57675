"""Loops and array elements must mean in a kernel what they mean in Python."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba import njit

from zakai_stream.kernels.runtime.compiler import EntryCompiler
from zakai_stream.kernels.runtime.lanes import kernel

ENDS = st.integers(-40, 40)


@kernel
def _list_range(start, stop, step, out):
    count = 0
    for value in range(start, stop, step):
        out[count] = value
        count += 1
    return count


@kernel
def _swap(array, i, j, k, value):
    old, array[i, j, k] = array[i, j, k], value
    return old


list_range = njit(pipeline_class=EntryCompiler)(lambda start, stop, step, out: _list_range(start, stop, step, out))
swap = njit(pipeline_class=EntryCompiler)(lambda array, i, j, k, value: _swap(array, i, j, k, value))


@given(ENDS, ENDS, st.integers(-9, 9).filter(bool))
def test_range(start, stop, step):
    out = np.zeros(100, dtype=np.int64)
    assert out[: list_range(start, stop, step, out)].tolist() == list(range(start, stop, step))


def test_a_step_of_zero_is_an_error():
    with pytest.raises(ValueError, match="step of 0"):
        list_range(0, 1, 0, np.zeros(1, dtype=np.int64))


@given(st.integers(-2, 1), st.integers(-3, 2), st.integers(-5, 4), st.booleans())
def test_elements(i, j, k, transposed):
    array = np.arange(30.0).reshape(5, 3, 2).T if transposed else np.arange(30.0).reshape(2, 3, 5)
    expected = array.copy()
    assert swap(array, i, j, k, -1) == expected[i, j, k]
    expected[i, j, k] = -1
    assert (array == expected).all()
