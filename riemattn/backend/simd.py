"""A numba type for a SIMD vector of ``LANES`` numbers, with its arithmetic, loads and stores.

LLVM's automatic vectoriser keeps sums in memory and checks for aliasing in each short loop. Handing
LLVM whole vectors avoids both, on any processor, and lets a kernel read as scalar code. The kernels in
``backend.iir``, ``backend.matrices`` and ``backend.spectra`` are written this way.

The vector operations can be called only from compiled code. Each is a numba intrinsic: a function that
receives the numba *types* of the arguments, and returns a signature and a function that emits LLVM code.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature
from numba.extending import models, overload, register_model
from numpy.typing import NDArray

from riemattn.backend.compilation import compiled

LANES = 32  # A vector spans several registers, so that the processor can overlap their operations.
# Untyped, because an intrinsic is not called as it is defined: the caller omits the first argument,
# and passes values where the definition receives their types.
intrinsic: Any = numba.extending.intrinsic
# What the definition of an intrinsic returns: its signature, and the function that emits its code.
_Definition = tuple[Signature, Callable[..., ir.Value | None]]


@compiled
def aligned_zeros(rows: int, columns: int, like: NDArray) -> NDArray:
    """Return zeros (rows, columns, LANES) with the dtype of ``like``, aligned to a 64-byte cache line.

    No vector register is then loaded from two cache lines.
    """
    size = rows * columns * LANES
    memory = np.zeros(size + 16, like.dtype)
    offset = (64 - np.int64(memory.ctypes.data) % 64) // memory.itemsize
    return memory[offset : offset + size].reshape(rows, columns, LANES)


class _Lanes(types.Type):
    """The numba type of a vector of ``LANES`` floats."""

    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    """Tells numba to represent ``_Lanes`` as an LLVM vector."""

    def __init__(self, manager: DataModelManager, lanes: _Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, LANES))


def _vector_pointer(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
) -> ir.Value:
    """Emit a pointer to the vector that starts at ``array[index]``, the first two of ``args``.

    Indices that are missing at the end are taken as zero.
    """
    array_type, index_type = signature.args[:2]
    index = [
        context.cast(builder, value, value_type, types.intp)
        for value, value_type in zip(
            cgutils.unpack_tuple(builder, args[1]), index_type, strict=True
        )
    ]
    array = context.make_array(array_type)(context, builder, args[0])
    index += [cgutils.intp_t(0)] * (array_type.ndim - len(index))
    first = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return builder.bitcast(first, context.get_value_type(_Lanes(array_type.dtype)).as_pointer())


@intrinsic
def load(typing_context: TypingContext, array: types.Array, index: types.BaseTuple) -> _Definition:
    """Read ``LANES`` values along the last axis, which must be contiguous, starting at ``array[index]``."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.load(_vector_pointer(context, builder, signature, args), align=4)

    return _Lanes(array.dtype)(array, index), emit


@intrinsic
def store(
    typing_context: TypingContext, array: types.Array, index: types.BaseTuple, value: types.Type
) -> _Definition:
    """Write a vector where :func:`load` would read one. A scalar is written to every lane."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> None:
        lanes = _broadcast(context, builder, args[2], value, _Lanes(array.dtype))
        builder.store(lanes, _vector_pointer(context, builder, signature, args), align=4)

    return types.void(array, index, value), emit


def _broadcast(
    context: BaseContext,
    builder: ir.IRBuilder,
    value: ir.Value,
    value_type: types.Type,
    lanes: _Lanes,
) -> ir.Value:
    """Emit code that repeats a scalar in every lane. A vector is returned unchanged."""
    if value_type == lanes:
        return value
    zeros = context.get_value_type(lanes)(None)
    scalar = context.cast(builder, value, value_type, lanes.dtype)
    in_first_lane = builder.insert_element(zeros, scalar, cgutils.int32_t(0))
    return builder.shuffle_vector(in_first_lane, zeros, ir.VectorType(cgutils.int32_t, LANES)(None))


def _binary_intrinsic(instruction: Callable[[ir.IRBuilder, ir.Value, ir.Value], ir.Value]) -> Any:
    """Return an intrinsic that applies ``instruction`` to two vectors, or to a vector and a scalar."""

    @intrinsic
    def apply(typing_context: TypingContext, left: types.Type, right: types.Type) -> _Definition:
        lanes = left if isinstance(left, _Lanes) else right
        assert isinstance(lanes, _Lanes)

        def emit(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            args: Sequence[ir.Value],
        ) -> ir.Value:
            return instruction(
                builder,
                _broadcast(context, builder, args[0], left, lanes),
                _broadcast(context, builder, args[1], right, lanes),
            )

        return lanes(left, right), emit

    return apply


def _llvm_call(name: str, builder: ir.IRBuilder, *args: ir.Value) -> ir.Value:
    """Emit a call to the vector version of one of LLVM's built-in functions, such as ``llvm.sqrt``."""
    vector = args[0].type
    function = cgutils.get_or_insert_function(
        builder.module,
        ir.FunctionType(vector, [vector] * len(args)),
        f"llvm.{name}.v{LANES}{vector.element.intrinsic_name}",
    )
    return builder.call(function, args)


@intrinsic
def sqrt(typing_context: TypingContext, lanes: _Lanes) -> _Definition:
    """Take the square root of each lane."""
    return lanes(lanes), lambda context, builder, signature, args: _llvm_call(
        "sqrt", builder, *args
    )


@intrinsic
def swap_pairs(typing_context: TypingContext, lanes: _Lanes) -> _Definition:
    """Exchange each even lane with the next."""
    order = ir.VectorType(cgutils.int32_t, LANES)([lane ^ 1 for lane in range(LANES)])
    return lanes(lanes), lambda context, builder, signature, args: builder.shuffle_vector(
        args[0], args[0], order
    )


copysign = _binary_intrinsic(lambda builder, a, b: _llvm_call("copysign", builder, a, b))
maximum = _binary_intrinsic(
    lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b)
)


def _define_operator(instruction: str, *operators: Callable[..., object]) -> None:
    """Overload Python operators for vectors, with the LLVM instruction of the given name.

    The flag "contract" lets LLVM fuse a multiplication and an addition into one instruction.
    """
    apply = _binary_intrinsic(
        lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"])
    )

    # Not annotated, because numba requires this signature to equal that of the lambda.
    def implementation(a, b):  # type: ignore[no-untyped-def]
        if isinstance(a, _Lanes) or isinstance(b, _Lanes):
            return lambda a, b: apply(a, b)
        return None

    for python_operator in operators:
        overload(python_operator)(implementation)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul)
_define_operator("fdiv", operator.truediv)
