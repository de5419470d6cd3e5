"""Coefficients that change during a run, on a constant matrix.

An operator A(c) is split as A(b) u + A(c − b) E(u). The matrix holds the bound b, which is chosen anew
only when the coefficients c have outgrown it or fallen far below it.
"""

from collections.abc import Callable, Sequence
from itertools import count
from typing import NamedTuple, Self

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.support.saving import Places, Saved
from fracpde.system.equation import System
from fracpde.system.step import Step
from fracpde.system.terms import VaryingOperator

_HEADROOM = 1.5
_LOWEST_RATIO, _HIGHEST_RATIO = 0.25, 1.25
_serial_numbers = count()


class Bound(NamedTuple):
    """`factor` times an operator's upper bound for a state and a time."""

    values: Array
    factor: float
    state: Array
    time: float

    @classmethod
    def of(cls, operator: VaryingOperator, factor: float, state: Array, t: float) -> "Bound":
        return cls(factor * operator.upper_bound(state, t), factor, state, t)


class CoefficientBounds:
    """The bound of each of one field's varying operators. Its serial number stands for it as a key."""

    def __init__(self, bounds: Sequence[Bound]) -> None:
        self.bounds, self.serial_number = bounds, next(_serial_numbers)
        self.values = [bound.values for bound in bounds]

    def save(self, field: int) -> dict[str, Array]:
        saved: dict[str, Array] = {}
        for k, (values, factor, state, t) in enumerate(self.bounds):
            saved |= {f"bound{field}.{k}": values, f"origin{field}.{k}": state}
            saved[f"origin{field}.{k}.numbers"] = np.array([factor, t])
        return saved

    def places(self, field: int, nodes: Indices) -> Places:
        numbers = range(len(self.bounds))
        return {f"bound{field}.{k}": None for k in numbers} | {f"origin{field}.{k}": [nodes] for k in numbers}

    @classmethod
    def restored(cls, saved: Saved, field: int, operators: Sequence[VaryingOperator], now: Step) -> Self:
        """Format 1 has only the values. A checkpoint that ranks share has only their origin."""
        bounds = []
        for k, operator in enumerate(operators):
            factor, t = saved.get(f"origin{field}.{k}.numbers", np.array([_HEADROOM, now.time])).tolist()
            origin = factor, saved.get(f"origin{field}.{k}", now.state), t
            values = saved.get(f"bound{field}.{k}")
            bounds.append(Bound.of(operator, *origin) if values is None else Bound(values, *origin))
        return cls(bounds)


class Splitting(NamedTuple):
    """One field's varying operators within one step."""

    bounds: CoefficientBounds
    operators: Sequence[VaryingOperator] = ()
    coefficients: Sequence[Array] = ()
    extrapolated: Array | None = None

    def subtract_explicit_part(self, rhs: Array) -> list[Array]:
        """Subtract A(c − b) E(u) for each operator, and return these vectors."""
        if self.extrapolated is None:
            return []
        parts = zip(self.operators, self.coefficients, self.bounds.values, strict=True)
        remainders = [operator.apply(now - bound, self.extrapolated) for operator, now, bound in parts]
        for remainder in remainders:
            rhs -= remainder
        return remainders

    def products(self, remainders: Sequence[Array], u: Array) -> tuple[Array, ...]:
        """Return the vectors that stood for A(c) u in the step."""
        if not remainders:
            return ()
        parts = zip(remainders, self.operators, self.bounds.values, strict=True)
        return tuple(remainder + operator.apply(bound, u) for remainder, operator, bound in parts)


def first_bounds(system: System, state: Array, t: float) -> list[CoefficientBounds]:
    return [
        CoefficientBounds([Bound.of(operator, 1.0, state, t) for operator in equation.varying])
        for equation in system.equations
    ]


def split(
    system: System, bounds: Sequence[CoefficientBounds], extrapolate: Callable[[], Array], t: float
) -> list[Splitting]:
    """Evaluate the coefficients at the extrapolated state, and renew the bounds that no longer suit them."""
    splittings, state = [], None
    for i, (equation, held) in enumerate(zip(system.equations, bounds, strict=True)):
        if not equation.varying:
            splittings.append(Splitting(held))
            continue
        if state is None:
            state = system.with_prescribed(extrapolate(), t)
        coefficients = [operator.coefficients(state, t) for operator in equation.varying]
        parts = zip(equation.varying, coefficients, held.values, strict=True)
        renewed = [_new_bound(*part, state, t) for part in parts]
        if any(bound is not None for bound in renewed):
            pairs = zip(held.bounds, renewed, strict=True)
            held = CoefficientBounds([old if new is None else new for old, new in pairs])
        splittings.append(Splitting(held, equation.varying, coefficients, state[i]))
    return splittings


def _new_bound(operator: VaryingOperator, now: Array, bound: Array, state: Array, t: float) -> Bound | None:
    ratio = operator.excess(now, bound)
    if ratio > _HIGHEST_RATIO:
        return Bound.of(operator, _HEADROOM, state, t)
    if ratio < _LOWEST_RATIO and operator.excess(bound, bound):  # A bound of zero cannot be lowered.
        lower = Bound.of(operator, 1.0, state, t)
        if operator.excess(lower.values, bound) < _LOWEST_RATIO:
            return lower
    return None
