"""A memory law that the user gives by its Laplace symbol."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial, reduce

import numpy as np
from numpy.typing import ArrayLike

from fracpde.arrays import Array
from fracpde.errors import InputError
from fracpde.expressions import tree
from fracpde.expressions.operations import INVERSE, POWER, PRODUCT, SUM
from fracpde.expressions.parser import parse
from fracpde.expressions.python_function import PythonFunction
from fracpde.model import checks
from fracpde.model.checks import Parameters
from fracpde.support.values import listed, shown

_ANALYTIC: tuple[str, ...] = ("sqrt", "exp", "expm1", "log", "log1p", "log2", "log10", "sinh", "cosh", "tanh")
_ANALYTIC += ("asinh", "sin", "cos", "tan", "atan", "erf", "erfc", "erfcx", "gamma")
_SAMPLES = np.exp(0.7j) * np.logspace(-12, 12, 97)


@dataclass(frozen=True)
class Symbol:
    """The function  weight · K(s)  of complex s. Two are equal if their `key` and their numbers are."""

    key: str
    place: str = field(compare=False, repr=False)
    function: Callable[[Array], Array] = field(compare=False, repr=False)
    weight: float = 1.0
    tempering: float = field(default=0.0, repr=False)
    """With this μ, it is  weight · K(s + μ) s/(s + μ)."""

    @np.errstate(all="ignore")
    def __call__(self, s: ArrayLike) -> Array:
        s = np.asarray(s)
        shifted = s.astype(complex) + self.tempering
        values = self.weight * self.function(shifted.ravel()).reshape(s.shape)
        if self.tempering:
            values = values * s / shifted
        return values if s.dtype.kind == "c" else values.real


def read_symbol(stated: object, weight: float, place: str, parameters: Parameters) -> Symbol:
    """Read an expression or a Python function of s and the parameters.

    Args:
        stated: The value of the key `laplace`.
        weight: A factor of the symbol.
        place: The key's place, for messages.
        parameters: The constants that it may use.

    Returns:
        The symbol. Whether it is admissible is checked when a run fits it.

    Example:
        >>> float(read_symbol("s/(1 + k*sqrt(s))", 1.0, "laplace", {"k": 0.5})(4.0))
        2.0
    """
    others = {name: value for name, value in parameters.items() if name != "s"}
    if callable(stated):
        python = PythonFunction(stated, place, None, others)
        if len(python.names) != 1:
            raise InputError(
                f"{place}: the function has the arguments {listed(python.names)}. "
                "Give it one for s, and otherwise only parameters."
            )
        function = partial(_call, python)
        with np.errstate(all="ignore"):
            key = tree.digest(*(f"{value:.10g}" for value in function(_SAMPLES.copy())))
        return Symbol(key, place, function, weight)
    if not isinstance(stated, str):
        raise InputError(f'{place}: expected an expression of s, such as "s^0.5", but found {shown(stated)}.')
    if "s" in parse(stated, place).names.intersection([*parameters, *checks.varying_of(parameters)]):
        raise InputError(f'{place}: "s" is both a parameter and Laplace\'s variable. Rename the parameter.')
    node = checks.expression(stated, place, parameters, variables=["s"])
    if not node.names:
        raise InputError(f'{place}: it does not depend on s. Give a symbol such as "s^0.5".')
    for operation in (part.operation for part in tree.walk(node) if part.operation):
        if operation not in (SUM, PRODUCT, INVERSE, POWER) and operation.name not in _ANALYTIC:
            raise InputError(
                f'{place}: s is complex, and "{operation.name}" is no analytic function of it. Use '
                f"powers and {listed(_ANALYTIC)}, or a Python function."
            )
    return Symbol(node.key, place, partial(_evaluate, node), weight)


def _evaluate(root: tree.Node, s: Array) -> Array:
    values: dict[tree.Node, Array] = {}
    for node in tree.walk(root):
        arguments = [values[argument] for argument in node.arguments]
        if node.operation is None:
            values[node] = s if node.value is None else np.array(node.value)
        elif node.operation in (SUM, PRODUCT):
            values[node] = reduce(np.add if node.operation is SUM else np.multiply, arguments)
        else:
            values[node] = np.asarray(node.operation.apply(*arguments))
    return values[root]


def _call(function: PythonFunction, s: Array) -> Array:
    result = function(s)
    if not (isinstance(result, np.ndarray) and result.shape == s.shape and result.dtype.kind in "fc"):
        raise InputError(
            f"{function.place}: the function returned {shown(result)} for {len(s)} complex values of s. "
            "Return an array with a number for each."
        )
    return result.astype(complex)
