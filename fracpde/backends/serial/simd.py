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


class Quad(types.Type):
    def __init__(self) -> None:
        super().__init__("Quad")


@register_model(Quad)
class _QuadModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: Quad) -> None:
        super().__init__(manager, kind, _VECTOR)


_quad = Quad()


def _instruction(define: Callable[..., Typed]) -> Callable[..., Any]:
    """`define` takes the types of a call's arguments, and gives its signature and code, or None to refuse."""
    return intrinsic(define)  # numba's own annotation counts the typing context among the call's arguments.


def _is_plain(array: types.Array) -> bool:
    return (array.dtype, array.layout) == (types.float64, "C")


def _address(context: BaseContext, builder: ir.IRBuilder, kinds: Signature, given: Values) -> ir.Value:
    data = context.make_array(kinds.args[0])(context, builder, given[0]).data
    return builder.bitcast(builder.gep(data, [given[1]]), _VECTOR.as_pointer())


@_instruction
def load(_: object, array: types.Array, at: types.Integer) -> Typed:
    """array.flat[at : at + 4]"""

    def emit(context: BaseContext, builder: ir.IRBuilder, kinds: Signature, given: Values) -> ir.Value:
        return builder.load(_address(context, builder, kinds, given), align=8)

    return (_quad(array, types.intp), emit) if _is_plain(array) else None


@_instruction
def store(_: object, array: types.Array, at: types.Integer, quad: Quad) -> Typed:
    """array.flat[at : at + 4] = quad"""

    def emit(context: BaseContext, builder: ir.IRBuilder, kinds: Signature, given: Values) -> ir.Value:
        builder.store(given[2], _address(context, builder, kinds, given), align=8)
        return context.get_dummy_value()

    return (types.void(array, types.intp, quad), emit) if _is_plain(array) else None


@_instruction
def prefetch(_: object, array: types.Array, at: types.Integer) -> Typed:
    """Ask for the cache line of array.flat[at]. An address outside the array does no harm."""

    def emit(context: BaseContext, builder: ir.IRBuilder, kinds: Signature, given: Values) -> ir.Value:
        address = builder.bitcast(_address(context, builder, kinds, given), ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, _LANE, _LANE, _LANE])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        # For reading, into the second-level cache, as data.
        builder.call(function, [address, _LANE(0), _LANE(2), _LANE(1)])
        return context.get_dummy_value()

    return (types.void(array, types.intp), emit) if _is_plain(array) else None


@_instruction
def pack(_: object, a: types.Float, b: types.Float, c: types.Float, d: types.Float) -> Typed:
    def emit(context: BaseContext, builder: ir.IRBuilder, kinds: Signature, given: Values) -> ir.Value:
        quad = _VECTOR(ir.Undefined)
        for number, value in enumerate(given):
            quad = builder.insert_element(quad, value, _LANE(number))
        return quad

    return _quad(*[types.float64] * 4), emit


@_instruction
def unpack(_: object, quad: Quad) -> Typed:
    def emit(context: BaseContext, builder: ir.IRBuilder, kinds: Signature, given: Values) -> ir.Value:
        lanes = [builder.extract_element(given[0], _LANE(number)) for number in range(4)]
        return context.make_tuple(builder, kinds.return_type, lanes)

    return types.UniTuple(types.float64, 4)(quad), emit


@_instruction
def add_product(_: object, total: Quad, left: Quad, right: Quad) -> Typed:
    """total + left * right, lane by lane."""

    def emit(context: BaseContext, builder: ir.IRBuilder, kinds: Signature, given: Values) -> ir.Value:
        return builder.fadd(given[0], builder.fmul(*given[1:], flags=["contract"]), flags=["contract"])

    return _quad(total, left, right), emit


@inlined
def repeat(value: float) -> Quad:
    return pack(value, value, value, value)


@inlined
def total(quad: Quad) -> float:
    a, b, c, d = unpack(quad)
    return (a + c) + (b + d)


@inlined
def four(indices: Indices, at: int) -> tuple[int, int, int, int]:
    return (
        indices[unsigned(at)],
        indices[unsigned(at + 1)],
        indices[unsigned(at + 2)],
        indices[unsigned(at + 3)],
    )


@inlined
def gather(x: Array, indices: Indices, at: int) -> Quad:
    """x[indices[at : at + 4]]"""
    p, q, r, s = four(indices, at)
    return pack(x[p], x[q], x[r], x[s])
