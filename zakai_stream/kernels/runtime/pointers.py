"""Raw memory and calls by address.

A model's compiled functions reach the other kernels as addresses, so those kernels compile once for all models.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as _intrinsic

intrinsic: Any = _intrinsic
DOUBLES = types.CPointer(types.float64)
_INT, _REAL = types.int64, types.float64

# move(rows, stride, count, noise, noise_stride, sums, constants, t, dt) -> particles that left the domain
MOVE = _REAL(DOUBLES, _INT, _INT, DOUBLES, _INT, DOUBLES, DOUBLES, _REAL, _REAL)
# evaluate(rows, stride, count, constants, t, out, out_stride)
EVALUATE = types.void(DOUBLES, _INT, _INT, DOUBLES, _REAL, DOUBLES, _INT)


def _data(typing: Any, array: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return types.CPointer(array.dtype)(array), lower


def _shifted(typing: Any, pointer: Any, index: Any) -> Any:
    return pointer(pointer, _INT), lambda context, builder, _, values: builder.gep(values[0], [values[1]])


def _from_address(typing: Any, address: Any) -> Any:
    target = ir.DoubleType().as_pointer()
    return DOUBLES(_INT), lambda context, builder, _, values: builder.inttoptr(values[0], target)


def _address_of(typing: Any, pointer: Any) -> Any:
    return _INT(pointer), lambda context, builder, _, values: builder.ptrtoint(values[0], ir.IntType(64))


def _variable(typing: Any, value: Any) -> Any:
    return value(value), lambda context, builder, _, values: values[0]


def _take_ticket(typing: Any, counter: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.atomic_rmw("add", values[0], ir.IntType(64)(1), "monotonic")

    return _INT(counter), lower


def _stack_doubles(typing: Any, count: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        memory = cgutils.alloca_once(builder, ir.ArrayType(ir.DoubleType(), count.literal_value))
        memory.align = 64
        return builder.bitcast(memory, ir.DoubleType().as_pointer())

    return DOUBLES(count), lower


def _align_stack(typing: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, values: Any) -> None:
        memory = cgutils.alloca_once(builder, ir.DoubleType())
        memory.align = 64
        builder.asm(ir.FunctionType(ir.VoidType(), [memory.type]), "", "r", [memory], side_effect=True)  # So it stays.

    return types.void(), lower


def _caller(target: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kinds = [context.get_value_type(kind) for kind in target.args]
        function = ir.FunctionType(context.get_value_type(target.return_type), kinds)
        given = zip(signature.args[1], target.args, strict=True)
        arguments = [context.cast(builder, builder.extract_value(values[1], k), *pair) for k, pair in enumerate(given)]
        return builder.call(builder.inttoptr(values[0], function.as_pointer()), arguments)

    def define(typing: Any, address: Any, arguments: Any) -> Any:
        return target.return_type(_INT, arguments), lower

    return intrinsic(define)


data = intrinsic(_data)  # The first element of a C-contiguous array, which the caller keeps alive.
shifted = intrinsic(_shifted)
from_address = intrinsic(_from_address)
address_of = intrinsic(_address_of)
# The same number. Given a constant, Numba would compile a kernel once more for that constant alone.
variable = intrinsic(_variable)
take_ticket = intrinsic(_take_ticket)  # Adds one atomically, and returns the old value.
stack_doubles = intrinsic(prefer_literal=True)(_stack_doubles)  # So many, a compile-time constant.
# Start this function's stack on a cache line. Otherwise each vector that does not fit in a register straddles two.
align_stack = intrinsic(_align_stack)
call_move = _caller(MOVE)
call_evaluate = _caller(EVALUATE)
# Functions of so many numbers that Cython exports. Each takes a further 0.
call_with_one, call_with_two, call_with_three = (_caller(_REAL(*[_REAL] * count, types.intc)) for count in (1, 2, 3))
