"""The operators and functions that an expression may use. It can do nothing else."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple, TypeAlias

import numpy as np

from fracpde.arrays import Array
from fracpde.expressions import special

Values: TypeAlias = Array | float


class Operation(NamedTuple):
    name: str
    apply: Callable[..., Values]
    conditions: int = 0
    """How many of its leading arguments are truth values; the others are numbers."""
    gives_truth: bool = False
    enclose: Callable[[Array, Array], tuple[Array, Array, Array]] | None = None
    """For a table, this gives its lowest and highest value on intervals, and whether it is smooth there."""


class Function(NamedTuple):
    """An operation that is called by name."""

    operation: Operation
    arguments: tuple[str, ...] = ("value",)
    defaults: tuple[float, ...] = ()
    variadic: bool = False


def _folding(binary: Callable[..., Values]) -> Callable[..., Values]:
    return lambda *values: reduce(binary, values)


def _where(condition: Array, then: Values, otherwise: Values) -> Values:
    return np.where(condition, then, otherwise)[()]


def _clip(value: Values, low: Values, high: Values) -> Values:
    return np.minimum(np.maximum(value, low), high)


SUM = Operation("sum", _folding(operator.add))
PRODUCT = Operation("product", _folding(operator.mul))
INVERSE = Operation("inverse", lambda value: 1.0 / value)

ADD = Operation("+", operator.add)
SUBTRACT = Operation("-", operator.sub)
MULTIPLY = Operation("*", operator.mul)
DIVIDE = Operation("/", operator.truediv)
NEGATE = Operation("negate", operator.neg)
POWER = Operation("**", operator.pow)
MODULO = Operation("mod", operator.mod)
FLOOR_DIVIDE = Operation("//", operator.floordiv)
SQRT = Operation("sqrt", np.sqrt)

AND = Operation("and", _folding(np.logical_and), conditions=2**31, gives_truth=True)
OR = Operation("or", _folding(np.logical_or), conditions=2**31, gives_truth=True)
NOT = Operation("not", np.logical_not, conditions=1, gives_truth=True)
AS_NUMBER = Operation("number", np.float64, conditions=1)
WHERE = Operation("where", _where, conditions=1)
MITTAG_LEFFLER = Operation("mittag_leffler", special.mittag_leffler_or_nan)

COMPARISONS = {
    symbol: Operation(symbol, getattr(operator, name), gives_truth=True)
    for symbol, name in {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}.items()
}

_FROM_NUMPY: tuple[str, ...] = ("abs", "sign", "floor", "ceil", "exp", "expm1", "log", "log1p", "log2")
_FROM_NUMPY += ("log10", "cbrt", "sin", "cos", "tan", "asin", "acos", "atan")
_FROM_NUMPY += ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")
_FROM_SCIPY = ("gamma", "erf", "erfc", "erfcx", "j0", "j1")

FUNCTIONS = {
    function.operation.name: function
    for function in (
        *(Function(Operation(name, getattr(np, name))) for name in _FROM_NUMPY),
        *(Function(Operation(name, special.from_scipy(name))) for name in _FROM_SCIPY),
        Function(SQRT),
        Function(MODULO, ("value", "period")),
        Function(WHERE, ("condition", "then", "otherwise")),
        Function(MITTAG_LEFFLER, ("z", "alpha", "beta"), defaults=(1.0,)),
        Function(Operation("atan2", np.atan2), ("y", "x")),
        Function(Operation("hypot", _folding(np.hypot)), ("a", "b"), variadic=True),
        Function(Operation("min", _folding(np.minimum)), ("a", "b"), variadic=True),
        Function(Operation("max", _folding(np.maximum)), ("a", "b"), variadic=True),
        Function(Operation("clip", _clip), ("value", "low", "high")),
        Function(Operation("heaviside", np.heaviside), ("value", "at_zero"), defaults=(0.5,)),
    )
}
FUNCTIONS |= {"pow": Function(POWER, ("base", "exponent")), "ln": FUNCTIONS["log"]}
FUNCTIONS |= {"minimum": FUNCTIONS["min"], "maximum": FUNCTIONS["max"]}
FUNCTIONS |= {
    f"arc{name}": FUNCTIONS[f"a{name}"] for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
}
