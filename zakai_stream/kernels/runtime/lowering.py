"""Write array elements and `range` loops in about half of the LLVM instructions that Numba would spend on them.

They mean the same, and compile sooner. Like `compiler`, this leans on Numba's private names.
"""

import functools
import operator
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.cpu import CPUContext


def _is_element(array: Any, index: Any) -> bool:
    if not (isinstance(array, types.Array) and array.layout == "C" and array.dtype in (types.float64, types.int64)):
        return False
    return list(index if isinstance(index, types.BaseTuple) else [index]) == [types.int64] * array.ndim


def _field(context: Any, builder: Any, kind: Any, value: Any, name: str) -> Any:
    return builder.extract_value(value, context.data_model_manager[kind].get_field_position(name))


def _record(context: Any, builder: Any, kind: Any, **fields: Any) -> Any:
    record = context.get_constant_undef(kind)
    for name, value in fields.items():
        record = builder.insert_value(record, value, context.data_model_manager[kind].get_field_position(name))
    return record


def _element(context: Any, signature: Any, builder: Any, values: Any) -> Any:
    """Read it, or write it if a value is given."""
    kind, index = signature.args[:2]
    shape, offset = _field(context, builder, kind, values[0], "shape"), None
    places = cgutils.unpack_tuple(builder, values[1]) if isinstance(index, types.BaseTuple) else [values[1]]
    for axis, place in enumerate(places):
        length = builder.extract_value(shape, axis)
        place = builder.select(builder.icmp_signed("<", place, place.type(0)), builder.add(place, length), place)
        offset = place if offset is None else builder.add(builder.mul(offset, length), place)
    address = builder.gep(_field(context, builder, kind, values[0], "data"), [offset])
    if len(values) == 2:
        return builder.load(address)
    return builder.store(context.cast(builder, values[2], signature.args[2], kind.dtype), address)


def _start_loop(context: Any, signature: Any, builder: Any, values: Any) -> Any:
    names = ("start", "stop", "step")
    start, stop, step = (_field(context, builder, signature.args[0], values[0], name) for name in names)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, step)):
        context.call_conv.return_user_exc(builder, ValueError, ("a range has a step of 0",))
    sign = builder.select(builder.icmp_signed(">", step, step.type(0)), step.type(1), step.type(-1))
    count = builder.sdiv(builder.add(builder.sub(stop, start), builder.sub(step, sign)), step)  # Not positive if empty.
    place, left = (cgutils.alloca_once_value(builder, value) for value in (start, count))
    return _record(context, builder, signature.return_type, iter=place, step=step, count=left)


def _next_turn(context: Any, signature: Any, builder: Any, values: Any) -> Any:
    names = ("iter", "step", "count")
    place, step, left = (_field(context, builder, signature.args[0], values[0], name) for name in names)
    value, count = builder.load(place), builder.load(left)
    builder.store(builder.add(value, step), place)
    builder.store(builder.sub(count, count.type(1), flags=["nsw"]), left)
    more = builder.icmp_signed(">", count, count.type(0))
    return _record(context, builder, signature.return_type, first=value, second=more)


_LOOPS = {("getiter", types.range_state64_type): _start_loop, ("iternext", types.range_iter64_type): _next_turn}


class BriefContext(CPUContext):
    def get_function(self, fn: Any, sig: Any, _firstcall: bool = True) -> Any:
        action = getattr(fn, "typing_key", fn)
        lower = _LOOPS.get((action, sig.args[0])) if isinstance(action, str) and sig.args else None
        if (
            action in (operator.getitem, operator.setitem)
            and not self.enable_boundscheck
            and _is_element(*sig.args[:2])
        ):
            lower = _element
        return functools.partial(lower, self, sig) if lower else super().get_function(fn, sig, _firstcall)
