"""Keep compiled kernels between runs.

Numba's cache needs a real source file in a writable folder, and does not notice when a callee in another file changes.
So every entry point is a small generated module, in a folder named by a hash of all the kernels' source.
"""

import atexit
import functools
import hashlib
import importlib.util
import inspect
import logging
import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, cast

import numba

from .lanes import Function

log = logging.getLogger(__name__)
_lock = threading.RLock()


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:24]


@functools.cache
def folder() -> Path:
    package = Path(__file__).parent.parent
    sources = sorted([*package.glob("kernels/*.py"), *package.glob("model/*.py")])
    version = _digest(numba.__version__ + "".join(path.read_text(encoding="utf-8") for path in sources))
    chosen = os.environ.get("ZAKAI_STREAM_CACHE") or os.environ.get("CACHE_DIRECTORY", "").split(":")[0]
    root = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "zakai-stream"))
    try:
        (root / version).mkdir(parents=True, exist_ok=True, mode=0o700)
        tempfile.TemporaryFile(dir=root / version).close()
    except OSError as error:
        log.warning("cannot write to %s (%s), so every start compiles; set ZAKAI_STREAM_CACHE", root, error.strerror)
        temporary = tempfile.mkdtemp(prefix="zakai-stream-")
        atexit.register(shutil.rmtree, temporary, ignore_errors=True)
        return Path(temporary)
    return root / version


def load_module(key: str, write_source: Callable[[], str]) -> ModuleType:
    """Import the generated module for `key`, which holds everything its source depends on."""
    name = f"zakai_generated_{_digest(key)}"
    with _lock:
        if name in sys.modules:
            return sys.modules[name]
        path = folder() / f"{name}.py"
        if not path.exists():
            source = write_source()
            with tempfile.NamedTemporaryFile("w", dir=path.parent, encoding="utf-8", delete=False) as draft:
                draft.write(source)
                draft.flush()
                os.fsync(draft.fileno())
            os.utime(draft.name, (0, 86400))  # Numba keys on the time, and two processes may write the same text.
            os.replace(draft.name, path)
        specification = importlib.util.spec_from_file_location(name, path)
        assert specification and specification.loader
        module = sys.modules[name] = importlib.util.module_from_spec(specification)
        try:
            specification.loader.exec_module(module)
        except BaseException:
            del sys.modules[name]
            raise
        return module


@functools.cache
def _entry(function: Any, name: str) -> Any:
    arguments = ", ".join(inspect.signature(function.py_func).parameters)
    source = (
        f"from numba import njit\nfrom {function.py_func.__module__} import {name}\n\n\n"
        f"@njit(cache=True, nogil=True, no_cfunc_wrapper=True)\n"
        f"def entry({arguments}):\n    return {name}({arguments})\n"
    )
    return load_module(source, lambda: source).entry


def native(function: Function, name: str = "") -> Function:
    """A kernel as Python calls it: cached, and without the GIL. Give `name` if its module knows it by another."""
    return cast(Function, _entry(function, name or function.__name__))
