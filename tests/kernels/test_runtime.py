"""`kernels.runtime` leans on Numba's insides. If these fail after an upgrade, that folder needs mending first."""

import pkgutil
import re

import numba
import numpy as np
import pytest

from tests.conftest import ROOT
from zakai_stream.kernels.runtime import compiler
from zakai_stream.kernels.runtime.cache import native
from zakai_stream.kernels.runtime.lanes import WIDTH, allocating, kernel, load, store
from zakai_stream.kernels.runtime.pointers import data

BROKEN = f"Numba {numba.__version__} has changed what zakai_stream/kernels/runtime relies on"
PRIVATE = [
    "numba._dynfunc:make_function",
    "numba.core.caching:NullCache",
    "numba.core.ccallback:CFunc.compile",
    "numba.core.codegen:JITCodeLibrary._optimize_final_module",
    "numba.core.codegen:JITCodeLibrary._optimize_functions",
    "numba.core.codegen:JITCodeLibrary.enable_object_caching",
    "numba.core.codegen:get_host_cpu_features",
    "numba.core.compiler:CompileResult._rebuild",
    "numba.core.compiler:CompileResult._reduce",
    "numba.core.compiler:Compiler.compile_extra",
    "numba.core.cpu:CPUContext.get_executable",
    "numba.core.serialize:dumps",
]


@pytest.mark.parametrize("name", PRIVATE)
def test_numba_still_has(name):
    try:
        pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        pytest.fail(f"{BROKEN}: it has no {name}")


def test_numba_still_has_the_passes_that_parts_do_without():
    known = {
        name
        for module in ("untyped_passes", "typed_passes")
        for name in vars(pkgutil.resolve_name(f"numba.core.{module}"))
    }
    assert not set(compiler._NEEDLESS_PASSES.split()) - known, BROKEN


@kernel
def _double(values):
    for at in range(0, len(values), WIDTH):
        store(data(values), at, 2.0 * load(data(values), at))


@allocating
def doubled_tail(values):
    _double(values)
    return values[WIDTH:]


def test_a_kernel_runs_its_parts_and_may_return_a_view_of_its_argument():
    values = np.arange(2.0**16)
    tail = native(doubled_tail)(values)
    assert tail.base is not None and np.shares_memory(tail, values), BROKEN
    del values
    litter = [np.full(2**16, -1.0) for _ in range(8)]
    assert np.array_equal(tail, 2.0 * np.arange(WIDTH, 2**16)) and len(litter), BROKEN


def test_this_numba_is_within_the_cap():
    (cap,) = re.findall(r'"numba>=[\d.]+,<([\d.]+)"', (ROOT / "pyproject.toml").read_text())
    assert numba.version_info.short < tuple(map(int, cap.split(".")))
