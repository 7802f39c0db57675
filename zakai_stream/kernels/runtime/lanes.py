"""A Numba type that holds sixteen numbers, so that kernels are vector code by construction.

LLVM's loop vectoriser gives up silently on aliasing or on a call into libm, and prefers 256-bit registers on many
processors that have 512. An explicit vector is instead split over whatever registers the target has: AVX-512, AVX2
or NEON. Multiplications and additions may fuse; no other fast-math licence is given, so tests for NaN survive.
"""

import hashlib
import operator
from collections.abc import Callable
from typing import Any, TypeVar, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from .compiler import compile_part

WIDTH = 16
WIDE_REGISTERS = "+avx512f" in (get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES)

# What kernels see at compile time only.
Lanes = Any
Pointer = Any

Function = TypeVar("Function", bound=Callable[..., Any])


def _compiled(function: Function, **options: bool) -> Function:
    """Machine code is linked by name, also from the cache. So a closure's name must say what it closes over.

    Numba tells closures apart only by a counter, which two processes can both bring to the same number.
    """
    if function.__closure__:
        held = [getattr(cell.cell_contents, "py_func", cell.cell_contents) for cell in function.__closure__]
        names = [(item.__module__, item.__qualname__) if callable(item) else item for item in held]
        function.__qualname__ += "_" + hashlib.sha256(repr(names).encode()).hexdigest()[:16]
    return cast(Function, compile_part(function, **options))


def kernel(function: Function) -> Function:
    """Compile a function that only other kernels call, and that allocates nothing."""
    return _compiled(function, _nrt=False)


def inlined(function: Function) -> Function:
    """A `kernel` whose lanes must stay in registers."""
    return _compiled(function, _nrt=False, forceinline=True)


def allocating(function: Function) -> Function:
    """A `kernel` that makes arrays of its own."""
    return _compiled(function)


def long_running(function: Function) -> Function:
    """An `allocating` kernel that runs without Python's lock. For a short one, handing that over costs more."""
    compiled: Any = _compiled(function)
    compiled.releases_lock = True
    return cast(Function, compiled)


class LanesType(types.Type):
    def __init__(self, name: str, element: Any) -> None:
        self.vector = ir.VectorType(element, WIDTH)
        self.real = not isinstance(element, ir.IntType)
        self.suffix = f"v{WIDTH}{name}"
        super().__init__(name=f"lanes_{name}")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, kind.vector)


F64 = LanesType("f64", ir.DoubleType())
F32 = LanesType("f32", ir.FloatType())
I64 = LanesType("i64", ir.IntType(64))
I32 = LanesType("i32", ir.IntType(32))
MASK = LanesType("i1", ir.IntType(1))
_SCALARS = {F64: types.float64, F32: types.float32, I64: types.int64, I32: types.int32}
_INDEX = ir.IntType(32)


def _spread(context: Any, builder: Any, value: Any, given: Any, kind: LanesType) -> Any:
    if isinstance(given, LanesType):
        return value
    scalar = context.cast(builder, value, given, _SCALARS[kind])
    one = builder.insert_element(ir.Constant(kind.vector, ir.Undefined), scalar, _INDEX(0))
    return builder.shuffle_vector(one, one, ir.Constant(ir.VectorType(_INDEX, WIDTH), None))


def _binary(operations: list[Any], real: str, whole: str, *, compare: bool = False) -> None:
    class Template(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            kinds = {item for item in arguments if isinstance(item, LanesType)}
            if len(arguments) == 2 and len(kinds) == 1:
                return (MASK if compare else kinds.pop())(*map(types.unliteral, arguments))
            return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = next(item for item in signature.args if isinstance(item, LanesType))
        left, right = (_spread(context, builder, *pair, kind) for pair in zip(values, signature.args, strict=True))
        if compare:
            return builder.fcmp_ordered(real, left, right) if kind.real else builder.icmp_signed(whole, left, right)
        if kind.real:
            return getattr(builder, real)(left, right, flags=("contract",))
        return getattr(builder, whole)(left, right)

    for operation in operations:
        infer_global(operation)(Template)
        for pair in ((LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)):
            lower_builtin(operation, *pair)(lower)


_binary([operator.add, operator.iadd], "fadd", "add")
_binary([operator.sub, operator.isub], "fsub", "sub")
_binary([operator.mul, operator.imul], "fmul", "mul")
_binary([operator.truediv], "fdiv", "")
_binary([operator.and_, operator.iand], "", "and_")
_binary([operator.or_], "", "or_")
_binary([operator.xor, operator.ixor], "", "xor")
_binary([operator.lshift], "", "shl")
_binary([operator.rshift], "", "lshr")
for _operation, _sign in ((operator.lt, "<"), (operator.le, "<="), (operator.gt, ">"), (operator.ge, ">=")):
    _binary([_operation], _sign, _sign, compare=True)
_binary([operator.eq], "==", "==", compare=True)


def _call(builder: Any, name: str, result: Any, values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _unary(name: str) -> Any:
    def define(typing: Any, x: Any) -> Any:
        return x(x), lambda context, builder, _, values: _call(builder, f"llvm.{name}.{x.suffix}", x.vector, values)

    return intrinsic(define)


def _conversion(instruction: str, targets: dict[LanesType, LanesType]) -> Any:
    def define(typing: Any, x: Any) -> Any:
        kind = targets[x]
        return kind(x), lambda context, builder, _, values: getattr(builder, instruction)(values[0], kind.vector)

    return intrinsic(define)


sqrt = _unary("sqrt")
magnitude = _unary("fabs")
nearest = _unary("rint")
round_down = _unary("floor")
reinterpret = _conversion("bitcast", {F64: I64, I64: F64, F32: I32, I32: F32})
to_single = _conversion("sitofp", {I32: F32})
to_double = _conversion("fpext", {F32: F64})
low_half = _conversion("trunc", {I64: I32})


@intrinsic
def lane_numbers(typing: Any) -> Any:
    """0 to 15."""
    return I64(), lambda *_: ir.Constant(I64.vector, list(range(WIDTH)))


@intrinsic
def splat(typing: Any, x: Any) -> Any:
    """One number in every lane. Lanes pass through."""
    return F64(x), lambda context, builder, _, values: _spread(context, builder, values[0], x, F64)


@intrinsic
def select(typing: Any, mask: Any, yes: Any, no: Any) -> Any:
    kind = next((item for item in (yes, no) if isinstance(item, LanesType)), F64)

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        first = _spread(context, builder, values[1], yes, kind)
        return builder.select(values[0], first, _spread(context, builder, values[2], no, kind))

    return kind(mask, yes, no), lower


@intrinsic
def halves(typing: Any, x: Any) -> Any:
    """The bits of sixteen 64-bit words, as two lots of sixteen 32-bit words."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = builder.bitcast(values[0], ir.VectorType(_INDEX, 2 * WIDTH))
        picks = (ir.Constant(I32.vector, list(range(start, start + WIDTH))) for start in (0, WIDTH))
        parts = [builder.shuffle_vector(words, words, pick) for pick in picks]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(I32, 2)(x), lower


def _reduction(combine: Callable[[Any, Any, Any], Any]) -> Any:
    """Fold the lanes in a fixed order, the same on every processor."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        value = values[0]
        for shift in (8, 4, 2, 1):
            pick = ir.Constant(I32.vector, [lane ^ shift for lane in range(WIDTH)])
            value = combine(builder, value, builder.shuffle_vector(value, value, pick))
        return builder.extract_element(value, _INDEX(0))

    def define(typing: Any, x: Any) -> Any:
        return types.float64(x), lower

    return intrinsic(define)


total = _reduction(lambda builder, a, b: builder.fadd(a, b))
largest = _reduction(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


def _place(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), F64.vector.as_pointer())


@intrinsic
def load(typing: Any, pointer: Any, index: Any) -> Any:
    return F64(pointer, types.int64), lambda context, builder, _, values: builder.load(
        _place(builder, *values), align=8
    )


@intrinsic
def store(typing: Any, pointer: Any, index: Any, x: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(_spread(context, builder, values[2], x, F64), _place(builder, *values[:2]), align=8)

    return types.void(pointer, types.int64, x), lower


@intrinsic(prefer_literal=True)
def load_rows(typing: Any, pointer: Any, index: Any, stride: Any, rows: Any) -> Any:
    """A tuple with the lanes at `index` of each of `rows` rows. `rows` is a compile-time constant."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        places = (builder.add(values[1], builder.mul(values[2], values[2].type(k))) for k in range(rows.literal_value))
        parts = [builder.load(_place(builder, values[0], place), align=8) for place in places]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(F64, rows.literal_value)(pointer, types.int64, types.int64, rows), lower


@intrinsic(prefer_literal=True)
def load_scalars(typing: Any, pointer: Any, count: Any) -> Any:
    """A tuple of numbers. Read before a loop, they stay in registers though the loop stores through other pointers."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [builder.load(builder.gep(values[0], [_INDEX(k)])) for k in range(count.literal_value)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(pointer.dtype, count.literal_value)(pointer, count), lower


@intrinsic
def count_true(typing: Any, mask: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.zext(builder.ctpop(builder.bitcast(values[0], ir.IntType(WIDTH))), ir.IntType(64))

    return types.int64(mask), lower


@intrinsic
def store_rows(typing: Any, pointer: Any, index: Any, stride: Any, rows: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, values: Any) -> None:
        for k, part in enumerate(cgutils.unpack_tuple(builder, values[3])):
            place = builder.add(values[1], builder.mul(values[2], values[2].type(k)))
            builder.store(part, _place(builder, values[0], place), align=8)

    return types.void(pointer, types.int64, types.int64, rows), lower


@intrinsic
def polynomial(typing: Any, x: Any, coefficients: Any) -> Any:
    """The coefficients are a tuple, constant term first. Estrin's scheme: Horner's long chain would stall the core."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        terms = [_spread(context, builder, term, types.float64, x) for term in cgutils.unpack_tuple(builder, values[1])]
        power, name = values[0], f"llvm.fmuladd.{x.suffix}"
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            terms = [_call(builder, name, x.vector, [high, power, low]) for low, high in pairs] + terms[
                len(terms) & ~1 :
            ]
            power = builder.fmul(power, power)
        return terms[0]

    return x(x, coefficients), lower


def folding(step: Any) -> Any:
    """Make `fold(value, (a, b, ...))`, which does `value = step(value, a[k], b[k], ...)` for each k of some tuples.

    It is written out in full. LLVM leaves a long loop rolled, and then finds each item through a table of jumps.
    """

    def define(typing: Any, value: Any, tuples: Any) -> Any:
        callee = typing.resolve_value_type(step)
        each = typing.resolve_function_type(callee, (value, *(kind.dtype for kind in tuples)), {})

        def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
            call, found = context.get_function(callee, each), values[0]
            rows = [cgutils.unpack_tuple(builder, row) for row in cgutils.unpack_tuple(builder, values[1])]
            for items in zip(*rows, strict=True):
                found = call(builder, (found, *items))
            return found

        return value(value, tuples), lower

    return intrinsic(define)


def mapping(step: Any) -> Any:
    """As `folding`, but `each(shared, (a, b, ...))` gives the tuple of `step(*shared, a[k], b[k], ...)`."""

    def define(typing: Any, shared: Any, tuples: Any) -> Any:
        callee = typing.resolve_value_type(step)
        each = typing.resolve_function_type(callee, (*shared, *(kind.dtype for kind in tuples)), {})

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            call, given = context.get_function(callee, each), cgutils.unpack_tuple(builder, values[0])
            rows = [cgutils.unpack_tuple(builder, row) for row in cgutils.unpack_tuple(builder, values[1])]
            found = [call(builder, (*given, *items)) for items in zip(*rows, strict=True)]
            return context.make_tuple(builder, signature.return_type, found)

        return types.UniTuple(each.return_type, len(tuples[0]))(shared, tuples), lower

    return intrinsic(define)


@inlined
def padded(count: int) -> int:
    """The length of a row that holds `count` particles."""
    return (count + WIDTH - 1) // WIDTH * WIDTH
