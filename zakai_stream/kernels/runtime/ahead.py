"""Compile the slowest kernels on the other cores, while this process compiles the rest as it comes to them.

The helpers are processes, since Numba compiles one function at a time. They only fill the cache, so nothing depends on
them: what they have not claimed is compiled here, when it is needed or while this process waits for one of them.
"""

import atexit
import functools
import gc
import importlib
import inspect
import os
import subprocess
import sys
from contextlib import suppress
from types import NoneType
from typing import Annotated, Any, get_args, get_origin

from numba import types

from ...arrays import Floats, Integers
from ...cores import usable_cores
from .cache import folder, is_settled, native, wanted

_MOST_HELPERS = 3
_SCALARS = {float: types.float64, int: types.int64, bool: types.boolean}
_ELEMENTS = {Floats: types.float64, Integers: types.int64}
_helpers: list["subprocess.Popen[bytes]"] = []


def kernel_name(path: str, *, optional: bool = True) -> str:
    """How a kernel is named here. `path` is from `kernels`. Unless `optional`, what can be None is passed as None."""
    return path + ":None" * (not optional)


def _numba_type(annotation: Any, optional: bool) -> Any:
    if get_origin(annotation) is Annotated:
        array, dimensions = get_args(annotation)
        return types.Array(_ELEMENTS[array], dimensions, "C")
    if NoneType in get_args(annotation):
        return _numba_type(get_args(annotation)[0], optional) if optional else types.none
    return _SCALARS[annotation]


def entry_of(kernel: str) -> tuple[Any, tuple[Any, ...]]:
    """The entry point, and the types that it is called with. They are read from its annotations."""
    path, _, absent = kernel.partition(":")
    module, name = path.rsplit(".", 1)
    function = getattr(importlib.import_module(f"...kernels.{module}", __package__), name)
    parameters = inspect.signature(function.py_func).parameters.values()
    return native(function, name), tuple(_numba_type(item.annotation, not absent) for item in parameters)


def child_environment() -> dict[str, str]:
    """For a process that is to run this very package, with the same cache."""
    path = os.pathsep.join(map(os.path.abspath, sys.path))
    return {**os.environ, "ZAKAI_STREAM_CACHE": str(folder().parent), "PYTHONPATH": path}


@atexit.register
def stop_helpers() -> None:
    for helper in _helpers:
        helper.kill()
        helper.wait()


@functools.cache
def compile_ahead(kinds: tuple[str, ...], rare: tuple[str, ...]) -> None:
    """Start on these kernels, in order, unless the first is in the cache. The `rare` ones are left to the helpers."""
    cores = usable_cores()
    if cores < 2 or is_settled(*entry_of(kinds[0])):
        return
    wanted.extend(map(entry_of, kinds))
    command = [sys.executable, "-P", "-m", __name__, *kinds, *rare]
    env, nowhere = child_environment(), subprocess.DEVNULL
    with suppress(OSError):
        for _ in range(min(cores - 1, len(kinds + rare), _MOST_HELPERS)):
            _helpers.append(subprocess.Popen(command, env=env, stdin=nowhere, stdout=nowhere, stderr=nowhere))


if __name__ == "__main__":
    gc.disable()  # That saves a twentieth of the time, for up to a fifth more memory until it exits.
    parent = os.getppid()
    for entry, signature in map(entry_of, sys.argv[1:]):
        if os.getppid() == parent and not is_settled(entry, signature):
            entry.compile(signature)
