"""Compile the slowest kernels on the other cores, while this process compiles the rest as it comes to them.

The helpers are processes, since Numba compiles one function at a time. They only fill the cache, so nothing depends on
them: what they have not claimed is compiled here, when it is needed or while this process waits for one of them.
"""

import atexit
import functools
import importlib
import os
import subprocess
import sys
from contextlib import suppress
from typing import Any

from numba import types

from ...cores import usable_cores
from .cache import folder, is_settled, native, wanted

_MOST_HELPERS = 3
_ADVANCE = "i1 f1 f f1 f2 f2 b {} f1 i i i2 i1 i1 f2 i f3 f1 i1"
# Each with its arguments: f, i, b and n are a float, an integer, a boolean and None; a digit makes an array of them.
KERNELS = {
    "particles": ("particles.ensembles.advance_antithetic", _ADVANCE.format("n")),
    "other particles": ("particles.ensembles.advance_antithetic", _ADVANCE.format("f")),
    "gaussian sum": ("gaussian_sum.filtering.filter_sum", "i1 i1 i i2 b f2 i f1 f f f1 f2 f2 f2 f1 f3 f2"),
    "incidents": ("monitor.symptoms.watch_channels", "f3 i2 f2 f1 b f1 f f2"),
    "carriers": ("particles.combining.absorb_carriers", "f2 f2 b i f1 f1 f1 i"),
    "windows": ("particles.combining.estimate_window", "f1 f1 f2 f2 i f2 b f2 f1 i1 i b f1 i"),
    "scatter": ("paths.scatter", "f2 i i"),
    "reacquisition": ("gaussian.reacquisition.reacquire", "i1 f1 f f1 f2 f1 f2 f1 f1 f1 f b"),
}
_SCALARS = {"f": types.float64, "i": types.int64, "b": types.boolean, "n": types.none}
_helpers: list["subprocess.Popen[bytes]"] = []


def entry_of(kind: str) -> tuple[Any, tuple[Any, ...]]:
    """The entry point, and the types that it is called with."""
    (module, name), codes = KERNELS[kind][0].rsplit(".", 1), KERNELS[kind][1].split()
    kinds = (types.Array(_SCALARS[code[0]], int(code[1]), "C") if code[1:] else _SCALARS[code] for code in codes)
    return native(getattr(importlib.import_module(f"...kernels.{module}", __package__), name), name), tuple(kinds)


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
    """Start on these `KERNELS`, in order, unless the first is in the cache. The `rare` ones are left to the helpers."""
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
    parent = os.getppid()
    for entry, signature in map(entry_of, sys.argv[1:]):
        if os.getppid() == parent and not is_settled(entry, signature):
            entry.compile(signature)
