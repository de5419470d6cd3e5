"""Four floats in a vector register, for the kernels whose loops the compiler does not vectorise by itself.

These are LLVM's generic vectors, so they work on any processor, and sums keep the order written here.
Nothing checks bounds.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, models, register_model
from numpy import uint64 as unsigned

from fracpde.arrays import Array, Indices
from fracpde.backends.serial.jit import inlined

_VECTOR = ir.VectorType(ir.DoubleType(), 4)
_LANE = ir.IntType(32)

Values = list[ir.Value]
Emit = Callable[[BaseContext, ir.IRBuilder, Signature, Values], ir.Value]
Typed = tuple[Signature, Emit] | None


class Float4(types.Type):
    def __init__(self) -> None:
        super().__init__("Float4")


@register_model(Float4)
class _Float4Model(models.PrimitiveModel):
    def __init__(self, manager: object, kind: Float4) -> None:
        super().__init__(manager, kind, _VECTOR)


_float4 = Float4()


def _intrinsic(define: Callable[..., Typed]) -> Callable[..., Any]:
    """`define` takes the types of a call's arguments, and gives its signature and code, or None to refuse."""
    return intrinsic(define)  # numba's own annotation counts the typing context among the call's arguments.


def _is_contiguous_double(array: types.Array) -> bool:
    return (array.dtype, array.layout) == (types.float64, "C")


def _address(context: BaseContext, builder: ir.IRBuilder, kinds: Signature, given: Values) -> ir.Value:
    data = context.make_array(kinds.args[0])(context, builder, given[0]).data
    return builder.bitcast(builder.gep(data, [given[1]]), _VECTOR.as_pointer())


@_intrinsic
def load(_: object, array: types.Array, at: types.Integer) -> Typed:
    """array.flat[at : at + 4]"""

    def emit(context: BaseContext, builder: ir.IRBuilder, kinds: Signature, given: Values) -> ir.Value:
        return builder.load(_address(context, builder, kinds, given), align=8)

    return (_float4(array, types.intp), emit) if _is_contiguous_double(array) else None


@_intrinsic
def store(_: object, array: types.Array, at: types.Integer, vector: Float4) -> Typed:
    """array.flat[at : at + 4] = vector"""

    def emit(context: BaseContext, builder: ir.IRBuilder, kinds: Signature, given: Values) -> ir.Value:
        builder.store(given[2], _address(context, builder, kinds, given), align=8)
        return context.get_dummy_value()

    return (types.void(array, types.intp, vector), emit) if _is_contiguous_double(array) else None


@_intrinsic
def prefetch(_: object, array: types.Array, at: types.Integer) -> Typed:
    """Ask for the cache line of array.flat[at]. An address outside the array does no harm."""

    def emit(context: BaseContext, builder: ir.IRBuilder, kinds: Signature, given: Values) -> ir.Value:
        address = builder.bitcast(_address(context, builder, kinds, given), ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, _LANE, _LANE, _LANE])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        # For reading, into the second-level cache, as data.
        builder.call(function, [address, _LANE(0), _LANE(2), _LANE(1)])
        return context.get_dummy_value()

    return (types.void(array, types.intp), emit) if _is_contiguous_double(array) else None


@_intrinsic
def pack(_: object, a: types.Float, b: types.Float, c: types.Float, d: types.Float) -> Typed:
    def emit(context: BaseContext, builder: ir.IRBuilder, kinds: Signature, given: Values) -> ir.Value:
        vector = _VECTOR(ir.Undefined)
        for number, value in enumerate(given):
            vector = builder.insert_element(vector, value, _LANE(number))
        return vector

    return _float4(*[types.float64] * 4), emit


@_intrinsic
def unpack(_: object, vector: Float4) -> Typed:
    def emit(context: BaseContext, builder: ir.IRBuilder, kinds: Signature, given: Values) -> ir.Value:
        lanes = [builder.extract_element(given[0], _LANE(number)) for number in range(4)]
        return context.make_tuple(builder, kinds.return_type, lanes)

    return types.UniTuple(types.float64, 4)(vector), emit


@_intrinsic
def add_product(_: object, total: Float4, left: Float4, right: Float4) -> Typed:
    """total + left * right, lane by lane."""

    def emit(context: BaseContext, builder: ir.IRBuilder, kinds: Signature, given: Values) -> ir.Value:
        return builder.fadd(given[0], builder.fmul(*given[1:], flags=["contract"]), flags=["contract"])

    return _float4(total, left, right), emit


@inlined
def broadcast(value: float) -> Float4:
    return pack(value, value, value, value)


@inlined
def sum_lanes(vector: Float4) -> float:
    a, b, c, d = unpack(vector)
    return (a + c) + (b + d)


@inlined
def four_indices(indices: Indices, at: int) -> tuple[int, int, int, int]:
    return (
        indices[unsigned(at)],
        indices[unsigned(at + 1)],
        indices[unsigned(at + 2)],
        indices[unsigned(at + 3)],
    )


@inlined
def gather(x: Array, indices: Indices, at: int) -> Float4:
    """x[indices[at : at + 4]]"""
    p, q, r, s = four_indices(indices, at)
    return pack(x[p], x[q], x[r], x[s])
