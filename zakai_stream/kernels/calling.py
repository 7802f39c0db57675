"""Cheaper calls from Python into a kernel. A unit makes a dozen, with a hundred arrays between them.

Like `compiler`, this leans on Numba's private names.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.pythonapi import PythonAPI


def _has_arrays(kind: Any) -> bool:
    if isinstance(kind, types.BaseTuple):
        return any(map(_has_arrays, kind))
    return not isinstance(kind, types.Number | types.Boolean | types.NoneType)


class QuickCalls(PythonAPI):
    """Writes the code that converts the arguments of a kernel, and its result, which is of the type `returned`."""

    def __init__(self, context: Any, builder: Any, returned: Any) -> None:
        super().__init__(context, builder)
        self._borrowing = not _has_arrays(returned)

    def nrt_adapt_ndarray_from_python(self, array: Any, out: Any) -> Any:
        """Where no view of an argument can outlive the call, it needs no count of references."""
        if not self._borrowing:
            return super().nrt_adapt_ndarray_from_python(array, out)
        adapt = self._get_function(ir.FunctionType(ir.IntType(32), [self.pyobj, self.voidptr]), "numba_adapt_ndarray")
        return self.builder.call(adapt, (array, out))

    def unserialize(self, pickled: Any) -> Any:
        """Once. Numba would call back into Python to look up the class of every array that it returns."""
        kept = cgutils.add_global_variable(self.module, self.pyobj, self.module.get_unique_name("unpickled"))
        kept.linkage, kept.initializer = "internal", self.pyobj(None)
        with cgutils.if_unlikely(self.builder, cgutils.is_null(self.builder, self.builder.load(kept))):
            self.builder.store(super().unserialize(pickled), kept)
        self.incref(found := self.builder.load(kept))
        return found
