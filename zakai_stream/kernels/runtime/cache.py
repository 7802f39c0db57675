"""Keep compiled kernels between runs.

Numba's own cache does not notice when a callee in another file changes, trusts a damaged file, and lets two processes
file different code under one number. So here every entry point is a small generated module, and each of its compiled
forms is one checksummed file, in a folder named by a hash of all the kernels' source.
"""

import atexit
import functools
import hashlib
import inspect
import logging
import os
import pickle
import shutil
import sys
import tempfile
import threading
from collections import deque
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, cast

import llvmlite
import numba
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.compiler import CompileResult

from . import store
from .compiler import CallbackCompiler, EntryCompiler
from .lanes import Function

log = logging.getLogger(__name__)
_lock = threading.RLock()
wanted: deque[tuple[Any, Any]] = deque()  # Entry points that will soon be called, each with its types.


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:24]


@functools.cache
def folder() -> Path:
    package = Path(str(files(__name__.partition(".")[0])))
    sources = sorted([*package.glob("kernels/**/*.py"), *package.glob("model/*.py"), package / "units.py"])
    tools = repr((sys.version, numba.__version__, llvmlite.__version__))
    version = _digest(tools + "".join(path.read_text(encoding="utf-8") for path in sources))
    chosen = os.environ.get("ZAKAI_STREAM_CACHE") or os.environ.get("CACHE_DIRECTORY", "").split(":")[0]
    root = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "zakai-stream"))
    try:
        (root / version).mkdir(parents=True, exist_ok=True, mode=0o700)
        tempfile.TemporaryFile(dir=root / version).close()
    except OSError as error:
        log.warning("cannot write to %s (%s), so every start compiles; set ZAKAI_STREAM_CACHE", root, error.strerror)
        temporary = tempfile.mkdtemp(prefix="zakai-stream-")
        atexit.register(shutil.rmtree, temporary, ignore_errors=True)
        root = Path(temporary)
        (root / version).mkdir()
    return root / version


class _Cache(NullCache):
    """What Numba asks before it compiles a function of a generated module, and tells afterwards."""

    def __init__(self, function: Any) -> None:
        self._name = f"{function.__module__}.{function.__name__}"

    def path(self, signature: Any, codegen: Any) -> Path:
        return folder() / f"{self._name}.{_digest(repr((signature, codegen.magic_tuple())))}.code"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        content = store.read(self.path(signature, context.codegen()))
        return None if content is None else CompileResult._rebuild(context, *pickle.loads(content))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not compiled.library.has_dynamic_globals:
            store.write(self.path(signature, compiled.codegen), serialize.dumps(compiled._reduce()))


def entry_point(function: Any, nogil: bool) -> Any:
    """For generated source: a function that Python calls."""
    dispatcher = numba.njit(nogil=nogil, no_cfunc_wrapper=True, pipeline_class=EntryCompiler)(function)
    dispatcher._cache, compile_now = _Cache(function), dispatcher.compile

    def compile_once(signature: Any) -> Any:
        path = _path_of(dispatcher, signature)
        while store.is_claimed(path) and _compile_one_wanted():
            pass
        with store.claimed(path):
            return compile_now(signature)

    dispatcher.compile = compile_once
    return dispatcher


def _path_of(entry: Any, signature: Any) -> Path:
    return Path(entry._cache.path(signature, entry.targetctx.codegen()))


def is_settled(entry: Any, signature: Any) -> bool:
    """Whether an entry point is in the cache, or some process is compiling it."""
    path = _path_of(entry, signature)
    return path.exists() or store.is_claimed(path)


def _compile_one_wanted() -> bool:
    """Rather than wait for another process. False if none is left."""
    try:
        entry, signature = wanted.popleft()
    except IndexError:
        return False
    if not is_settled(entry, signature):
        entry.compile(signature)
    return True


def callback(signature: Any) -> Callable[[Any], Any]:
    """For generated source: a function that kernels call by its address."""

    def compile_now(function: Any) -> Any:
        compiled: Any = CFunc(
            function, (signature.args, signature.return_type), {}, {"error_model": "numpy"}, CallbackCompiler
        )
        compiled._cache = _Cache(function)
        compiled.compile()
        return compiled

    return compile_now


def load_module(key: str, write_source: Callable[[], str]) -> ModuleType:
    """Import the generated module for `key`, which holds everything its source depends on."""
    name = f"zakai_generated_{_digest(key)}"
    with _lock:
        if name in sys.modules:
            return sys.modules[name]
        path = folder() / f"{name}.py"
        if (source := store.read(path)) is None:
            store.write(path, source := write_source().encode())
        module = sys.modules[name] = ModuleType(name)
        try:
            exec(compile(b"\n" + source, path, "exec"), vars(module))  # The first line of the file is its checksum.
        except BaseException:
            del sys.modules[name]
            raise
        return module


def native(function: Function, name: str = "", unlocked: bool = False) -> Function:
    """A kernel as Python calls it: cached. Give `name` if its module knows it by another.

    With `unlocked` it runs as if it were `long_running`, and is compiled a second time for that.
    """
    original, name = cast(Any, function).py_func, name or function.__name__
    arguments = ", ".join(inspect.signature(original).parameters)
    source = (
        f"from {__name__} import entry_point\nfrom {original.__module__} import {name}\n\n\n"
        f"def entry({arguments}):\n    return {name}({arguments})\n\n\n"
        f"entry = entry_point(entry, {unlocked or getattr(function, 'releases_lock', False)})\n"
    )
    return cast(Function, load_module(source, lambda: source).entry)


if not TYPE_CHECKING:  # The cache would hide each kernel's own types.
    native = functools.cache(native)
