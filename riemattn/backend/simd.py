"""A numba type for ``LANES`` numbers that every operator treats at once.

The compiler's own vectoriser keeps sums in memory and checks for aliasing in each short loop.
Handing LLVM whole vectors avoids both, on any processor, and lets a kernel read as scalar code.
These functions exist only inside compiled code.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model
from numpy.typing import NDArray

from riemattn.backend.compilation import compiled

LANES = 32  # Several vector registers, so that their latencies overlap.
# Untyped, as numba drops an intrinsic's first argument and turns the types into values.
intrinsic: Any = numba.extending.intrinsic


@compiled
def aligned_zeros(rows: int, columns: int, like: NDArray) -> NDArray:
    """Allocate (rows, columns, LANES) from the start of a cache line, so no vector straddles two."""
    size = rows * columns * LANES
    memory = np.zeros(size + 16, like.dtype)
    offset = (64 - np.int64(memory.ctypes.data) % 64) // memory.itemsize
    return memory[offset : offset + size].reshape(rows, columns, LANES)


class _Lanes(types.Type):
    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, LANES))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array_type, index_type = signature.args[:2]
    index = [
        context.cast(builder, value, kind, types.intp)
        for value, kind in zip(cgutils.unpack_tuple(builder, args[1]), index_type, strict=True)
    ]
    array = context.make_array(array_type)(context, builder, args[0])
    index += [cgutils.intp_t(0)] * (array_type.ndim - len(index))
    first = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return builder.bitcast(first, context.get_value_type(_Lanes(array_type.dtype)).as_pointer())


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Read ``LANES`` values along the last axis, which is contiguous, from ``array[index]`` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return _Lanes(array.dtype)(array, index), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write where :func:`load` would read; a scalar fills every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        lanes = _broadcast(context, builder, args[2], value, _Lanes(array.dtype))
        builder.store(lanes, _address(context, builder, signature, args), align=4)

    return types.void(array, index, value), emit


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, lanes: _Lanes) -> Any:
    if kind == lanes:
        return value
    blank = context.get_value_type(lanes)(None)
    scalar = context.cast(builder, value, kind, lanes.dtype)
    first = builder.insert_element(blank, scalar, cgutils.int32_t(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(cgutils.int32_t, LANES)(None))


def _binary(instruction: Callable[..., Any]) -> Any:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        lanes = left if isinstance(left, _Lanes) else right

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return instruction(
                builder,
                _broadcast(context, builder, args[0], left, lanes),
                _broadcast(context, builder, args[1], right, lanes),
            )

        return lanes(left, right), emit

    return apply


def _llvm_call(name: str, builder: Any, *args: Any) -> Any:
    vector = args[0].type
    function = cgutils.get_or_insert_function(
        builder.module,
        ir.FunctionType(vector, [vector] * len(args)),
        f"llvm.{name}.v{LANES}{vector.element.intrinsic_name}",
    )
    return builder.call(function, args)


@intrinsic
def sqrt(typing: Any, lanes: Any) -> Any:
    """Take the square root of each lane."""
    return lanes(lanes), lambda context, builder, signature, args: _llvm_call(
        "sqrt", builder, *args
    )


@intrinsic
def swap_pairs(typing: Any, lanes: Any) -> Any:
    """Exchange each even lane with the next."""
    order = ir.VectorType(cgutils.int32_t, LANES)([lane ^ 1 for lane in range(LANES)])
    return lanes(lanes), lambda context, builder, signature, args: builder.shuffle_vector(
        args[0], args[0], order
    )


copysign = _binary(lambda builder, a, b: _llvm_call("copysign", builder, a, b))
maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


def _define_operator(instruction: str, *operators: Callable[..., Any]) -> None:
    apply = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))

    def choose(a, b):  # type: ignore[no-untyped-def]  # numba matches this with the lambda's
        if isinstance(a, _Lanes) or isinstance(b, _Lanes):
            return lambda a, b: apply(a, b)
        return None

    for each in operators:
        overload(each)(choose)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul)
_define_operator("fdiv", operator.truediv)
