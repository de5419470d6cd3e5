"""Four real or complex numbers in vector registers, for loops that the compiler does not vectorise itself.

These are LLVM's generic vectors, so they work on any processor, and sums keep the order written here.
Nothing checks bounds.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, models, register_model
from numpy import uint64 as unsigned

from fracpde.arrays import Array, Indices
from fracpde.backends.compiled.jit import inlined

_LANE = ir.IntType(32)

Values = list[ir.Value]
Emit = Callable[[BaseContext, ir.IRBuilder, Signature, Values], ir.Value]
Typed = tuple[Signature, Emit] | None


class Vector(types.Type):
    """Four numbers. Complex ones alternate their real and imaginary parts, as they do in memory."""

    def __init__(self, number: types.Type) -> None:
        super().__init__(f"Vector({number})")
        self.number, self.is_complex = number, isinstance(number, types.Complex)

    @property
    def llvm(self) -> ir.VectorType:
        return ir.VectorType(ir.DoubleType(), 8 if self.is_complex else 4)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: Vector) -> None:
        super().__init__(manager, kind, kind.llvm)


def _intrinsic(define: Callable[..., Typed]) -> Callable[..., Any]:
    """`define` takes the types of a call's arguments, and gives its signature and code, or None to refuse."""
    return intrinsic(define)  # numba's own annotation counts the typing context among the call's arguments.


def _is_contiguous_double(array: types.Array) -> bool:
    return array.dtype in (types.float64, types.complex128) and array.layout == "C"


def _address(context: BaseContext, builder: ir.IRBuilder, kinds: Signature, given: Values) -> ir.Value:
    data = context.make_array(kinds.args[0])(context, builder, given[0]).data
    return builder.bitcast(builder.gep(data, [given[1]]), Vector(kinds.args[0].dtype).llvm.as_pointer())


@_intrinsic
def load(_: object, array: types.Array, at: types.Integer) -> Typed:
    """array.flat[at : at + 4], in double precision."""

    def emit(context: BaseContext, builder: ir.IRBuilder, kinds: Signature, given: Values) -> ir.Value:
        return builder.load(_address(context, builder, kinds, given), align=8)

    def widen(context: BaseContext, builder: ir.IRBuilder, kinds: Signature, given: Values) -> ir.Value:
        address = _address(context, builder, kinds, given)
        singles = builder.load(
            builder.bitcast(address, ir.VectorType(ir.FloatType(), 4).as_pointer()), align=4
        )
        return builder.fpext(singles, kinds.return_type.llvm)

    if array.dtype == types.float32 and array.layout == "C":
        return Vector(types.float64)(array, types.intp), widen
    return (Vector(array.dtype)(array, types.intp), emit) if _is_contiguous_double(array) else None


@_intrinsic
def store(_: object, array: types.Array, at: types.Integer, vector: Vector) -> Typed:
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
def zeros(_: object, array: types.Array) -> Typed:
    """Four zeros of the array's type."""
    kind = Vector(array.dtype)
    return kind(array), lambda *_: kind.llvm(None)


@_intrinsic
def pack(_: object, a: types.Number, b: types.Number, c: types.Number, d: types.Number) -> Typed:
    kind = Vector(types.complex128 if isinstance(a, types.Complex) else types.float64)

    def emit(context: BaseContext, builder: ir.IRBuilder, kinds: Signature, given: Values) -> ir.Value:
        if kind.is_complex:
            given = [builder.extract_value(number, part) for number in given for part in range(2)]
        vector = kind.llvm(ir.Undefined)
        for lane, value in enumerate(given):
            vector = builder.insert_element(vector, value, _LANE(lane))
        return vector

    return kind(*[kind.number] * 4), emit


@_intrinsic
def unpack(_: object, vector: Vector) -> Typed:
    def emit(context: BaseContext, builder: ir.IRBuilder, kinds: Signature, given: Values) -> ir.Value:
        lanes = [builder.extract_element(given[0], _LANE(lane)) for lane in range(vector.llvm.count)]
        if vector.is_complex:
            lanes = [cgutils.pack_struct(builder, lanes[at : at + 2]) for at in range(0, 8, 2)]
        return context.make_tuple(builder, kinds.return_type, lanes)

    return types.UniTuple(vector.number, 4)(vector), emit


@_intrinsic
def add_product(_: object, total: Vector, left: Vector, right: Vector) -> Typed:
    """total + left * right, number by number."""

    def emit(context: BaseContext, builder: ir.IRBuilder, kinds: Signature, given: Values) -> ir.Value:
        def fused(c: ir.Value, a: ir.Value, b: ir.Value) -> ir.Value:
            return builder.fadd(c, builder.fmul(a, b, flags=["contract"]), flags=["contract"])

        def shuffled(a: ir.Value, b: ir.Value, even: int, odd: int) -> ir.Value:
            lanes = [at + lane for at in range(0, 8, 2) for lane in (even, odd)]
            return builder.shuffle_vector(a, b, ir.VectorType(_LANE, 8)(lanes))

        c, a, b = given
        if not total.is_complex:
            return fused(c, a, b)
        # a b = (Re a, Im a) Re b + (Im a, Re a) (−Im b, Im b)
        c = fused(c, a, shuffled(b, b, 0, 0))
        return fused(c, shuffled(a, a, 1, 0), shuffled(builder.fneg(b), b, 1, 9))

    return (total(total, left, right), emit) if total == left == right else None


@inlined
def broadcast(value: float) -> Vector:
    return pack(value, value, value, value)


@inlined
def sum_lanes(vector: Vector) -> float:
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
def gather(x: Array, indices: Indices, at: int) -> Vector:
    """x[indices[at : at + 4]]"""
    p, q, r, s = four_indices(indices, at)
    return pack(x[p], x[q], x[r], x[s])
