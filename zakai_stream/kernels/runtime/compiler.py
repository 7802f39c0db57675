"""Numba's compiler, made to optimise and assemble each piece of code once.

Left to itself it makes machine code for every function, and again for each caller that it is linked into, so a kernel
six calls deep is compiled six times. Here a kernel that only other kernels call, a part, stays as LLVM's intermediate
code until an entry point takes it in. That halves the first start. It is done by subclassing, and
changes nothing in Numba itself, but it leans on private names, which `tests/kernels/test_runtime.py` lists.
"""

import contextlib
import gc
from collections.abc import Iterator
from typing import Any

from llvmlite import binding as llvm
from numba import _dynfunc, njit
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# For what no part has: `with`, inner functions and comprehensions, `raise`, array expressions and `literally`.
_NEEDLESS_PASSES = (
    "WithLifting InlineClosureLikes RewriteDynamicRaises MakeFunctionToJitFunction InlineInlinables "
    "FindLiterallyCalls LiteralUnroll LiteralPropagationSubPipelinePass NopythonRewrites AnnotateTypes"
)


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Not one by one: the whole is optimised when it has been linked."""
        module.data_layout = self._codegen._data_layout


class _Part(_Library):
    def finalize(self) -> None:
        self._finalized = True


class _Whole(_Library):
    def finalize(self) -> None:
        for library in self._linking_libraries:  # It grows, until it has every part's own.
            needed = library._linking_libraries if isinstance(library, _Part) else ()
            self._linking_libraries += [item for item in dict.fromkeys(needed) if item not in self._linking_libraries]
        super().finalize()

    def _optimize_final_module(self) -> None:
        """Its parts become its own. Shared by name, their last digits could depend on which entry was loaded first."""
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = llvm.Linkage.internal
        self._run_passes()

    def _run_passes(self) -> None:
        super()._optimize_final_module()


def _uncallable(library: _Part, description: Any, environment: Any) -> Any:
    """Numba knows a compiled function by such an object. Python never calls a part, so it needs no address."""
    return _dynfunc.make_function(description.lookup_module(), description.qualname, "", 0, environment, (library,))


class _PartCompiler(Compiler):
    def define_pipelines(self) -> list[Any]:
        (manager,) = super().define_pipelines()
        # With no references to count, a variable need not be deleted after its last use.
        needless = _NEEDLESS_PASSES.split() + ["IRLegalization"] * (not self.state.flags.nrt)
        manager.passes = [item for item in manager.passes if item[0].__name__ not in needless]
        return [manager]

    def compile_extra(self, function: Any) -> Any:
        self.state.targetctx = context = self.state.targetctx.subtarget()
        self.state.library, context.get_executable = _Part(context.codegen(), function.__qualname__), _uncallable
        return super().compile_extra(function)


def compile_part(function: Any, **options: bool) -> Any:
    """Compile a function that only compiled code calls."""
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return njit(pipeline_class=_PartCompiler, error_model="numpy", **wrappers, **options)(function)


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Compiling makes millions of objects, and the collector would walk them again and again."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


class CallbackCompiler(Compiler):
    """For a model's own functions, whose loops over its components must be unrolled."""

    library = _Whole

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        with _without_collection():
            return super().compile_extra(function)


class _Rolled(_Whole):
    def _run_passes(self) -> None:
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_unrolling = tuning.loop_vectorization = tuning.loop_interleaving = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class EntryCompiler(CallbackCompiler):
    """For what Python calls. Its long loops are vector code already, and its others too short to gain by unrolling."""

    library = _Rolled
