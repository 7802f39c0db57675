"""Cheaper calls from Python into a kernel. A unit makes a dozen, with a hundred arrays between them.

Like `compiler`, this leans on Numba's private names.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.core.pythonapi import PythonAPI


class QuickCalls(PythonAPI):
    """Writes the code that converts the arguments of a kernel, and its result."""

    def nrt_adapt_ndarray_from_python(self, array: Any, out: Any) -> Any:
        """An argument is only borrowed, with no count of references. So no kernel may return a view of one."""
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
