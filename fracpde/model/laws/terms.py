"""The terms of a memory law, checked and sorted by kind."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from fracpde.errors import InputError
from fracpde.expressions.evaluation import bind
from fracpde.expressions.operations import Values
from fracpde.expressions.parser import parse
from fracpde.expressions.python_function import PythonFunction
from fracpde.model import checks
from fracpde.model.checks import Parameters
from fracpde.model.laws.distributed import gauss_rule
from fracpde.model.laws.symbol import Symbol, read_symbol
from fracpde.support.values import items, listed, shown

_LARGEST_WEIGHT = 1e300
_SYMBOL_READERS = {
    "laplace": read_symbol,
}
"""The keys that state a law by its symbol, in place of `order`."""

_KINDS = ("order", *_SYMBOL_READERS)

Powers: TypeAlias = tuple[tuple[float, float, float], ...]
"""The constant terms of a memory law, each (order, weight, tempering)."""


@dataclass(frozen=True)
class Term:
    """One term of a memory law. Its symbol `weight · s (s + tempering)^(order − 1)` acts on u − u0.

    Args:
        order: A number, or an expression or a function of position and t. `[low, high]` is the integral over
            those orders. 0 needs a tempering, which is then the rate of an exchange.
        weight: A factor that may depend on position and t, or with a range of orders on `alpha`.
        tempering: The rate at which the memory is cut off.
        laplace: In place of `order`, an expression or a function of s, which stands where s^order would.

    Example:
        >>> import fracpde as fp
        >>> mobile_immobile = [fp.Term(order=1), fp.Term(order=0, weight=0.5, tempering=0.1)]
        >>> own = fp.Term(laplace="s/(1 + sqrt(s/2))")
    """

    order: float | str | Callable[..., object] | Sequence[float | str] | None = None
    weight: float | str | Callable[..., object] = 1.0
    tempering: float | str = 0.0
    laplace: str | Callable[..., object] | None = None


class StatedTerm(NamedTuple):
    """A term that depends on position or time. Its order and its weight are each a value with its place."""

    order: tuple[object, str]
    weight: tuple[object, str]
    tempering: float


class Law(NamedTuple):
    """The terms of a law: constant powers, the user's own symbols, and powers that vary."""

    powers: Powers = ()
    symbols: tuple[Symbol, ...] = ()
    varying: tuple[StatedTerm, ...] = ()


def law_of(order: object, memory: object, place: str, parameters: Parameters | None = None) -> Law:
    """Read the law from one of the keys `order` and `memory`.

    Args:
        order: The value of that key, or None.
        memory: The value of that key, or None.
        place: The place of the table that holds the two keys, such as "fields.u".
        parameters: The constants that expressions may use.

    Returns:
        The checked terms, with equal ones merged.

    Example:
        >>> law_of(None, [Term(1), Term(0.5, "2*k")], "fields.u", {"k": 3}).powers
        ((1.0, 1.0, 0.0), (0.5, 6.0, 0.0))
    """
    prefix = f"{place}." if place else ""
    if checks.one_of(place or "order", {"order": order, "memory": memory}) == "order":
        return law_of_order(order, f"{prefix}order", parameters or {})
    return law_of_memory(memory, f"{prefix}memory", parameters or {})


def law_of_order(order: object, place: str, parameters: Parameters) -> Law:
    if _varies(order, place, parameters):
        return Law(varying=(StatedTerm((order, place), (1.0, place), 0.0),))
    if items(order) is not None:
        raise InputError(
            f"{place}: expected one order, but found a list. For a sum of orders or a distributed order "
            "use memory, such as memory = [{ order = 1 }, { order = 0.5 }]."
        )
    return Law(((_order(order, place, parameters), 1.0, 0.0),))


def law_of_memory(memory: object, place: str, parameters: Parameters) -> Law:
    terms = [memory] if is_term(memory) else items(memory)
    if not terms:
        raise InputError(
            f"{place}: expected a list of terms, but found {shown(memory)}. "
            "Write memory = [{ order = 1 }, { order = 0.5, weight = 2 }]."
        )
    laws = [_law_of_term(term, f"{place}[{number}]", parameters) for number, term in enumerate(terms)]
    weights: dict[tuple[float, float], float] = {}
    for order, weight, tempering in (power for law in laws for power in law.powers):
        weights[order, tempering] = weights.get((order, tempering), 0.0) + weight
    powers = tuple((order, weight, tempering) for (order, tempering), weight in weights.items() if weight)
    symbols = tuple(symbol for law in laws for symbol in law.symbols if symbol.weight)
    result = Law(powers, symbols, tuple(term for law in laws for term in law.varying))
    if not any(result):
        raise InputError(f"{place}: all weights are zero. Give at least one term a positive weight.")
    if powers:
        checks.moderate(max(weights.values()), f"{place}, its largest weight")
    return result


def is_term(value: object) -> bool:
    return isinstance(value, Term) or (isinstance(value, Mapping) and any(key in value for key in _KINDS))


def is_reference(value: object) -> bool:
    """Tell whether a table names a file or an array, and so is no table of regions."""
    return isinstance(value, Mapping) and any(
        isinstance(value.get(key), str | os.PathLike) for key in ("table", "array", "result")
    )


def _varies(value: object, place: str, parameters: Parameters) -> bool:
    if isinstance(value, str):
        return bool(parse(value, place).names.difference(parameters))
    return callable(value) or is_reference(value) or (isinstance(value, np.ndarray) and value.size > 3)


def _order(order: object, place: str, parameters: Parameters, tempering: float = 0.0) -> float:
    value = checks.number(order, place, parameters)
    if not (0 < value <= 2 or (value == 0 and tempering)):
        exchange = " In a term of memory, 0 goes with a tempering above 0." * (value == 0)
        raise InputError(
            f"{place}: {value:g} is out of range. Give an order above 0 and at most 2.{exchange}"
        )
    return value


def _law_of_term(term: object, place: str, parameters: Parameters) -> Law:
    if not isinstance(term, Term | Mapping):
        raise InputError(f"{place}: expected a term such as {{ order = 0.5 }}, but found {shown(term)}.")
    stated = vars(term) if isinstance(term, Term) else term
    entries = checks.keyed(stated, place, ("order", "weight", "tempering", *_SYMBOL_READERS))
    kind = checks.one_of(place, {key: entries.get(key) for key in _KINDS})
    for key, value in entries.items():
        if isinstance(value, Mapping) and not is_reference(value):
            raise InputError(
                f"{place}.{key}: a term cannot vary by region, but a whole law can. Write "
                "memory = { sand = [{ order = 1 }, { order = 0.5 }], clay = [{ order = 0.3 }] }."
            )
    tempering = checks.non_negative(entries.get("tempering", 0), f"{place}.tempering", parameters)
    order, weight = (entries.get("order"), f"{place}.order"), (entries.get("weight", 1), f"{place}.weight")
    if kind in _SYMBOL_READERS:
        if tempering:
            raise InputError(f"{place}.tempering: it does not go with {kind}. Write it into the symbol.")
        factor = checks.non_negative(*weight, parameters)
        return Law(symbols=(_SYMBOL_READERS[kind](entries[kind], factor, f"{place}.{kind}", parameters),))
    if _varies(*order, parameters):
        if not _varies(*weight, parameters) and not checks.non_negative(*weight, parameters):
            return Law()
        return Law(varying=(StatedTerm(order, weight, tempering),))
    if items(order[0]) is None:
        value = _order(*order, parameters, tempering)
        if _varies(*weight, parameters):
            return Law(varying=(StatedTerm((value, order[1]), weight, tempering),))
        return Law(((value, checks.non_negative(*weight, parameters), tempering),))
    limits = checks.numbers_in(*order, parameters)
    if len(limits) != 2 or not 0 <= limits[0] < limits[1] <= 2:
        raise InputError(
            f"{place}.order: {list(limits)} is no range of orders. "
            "Write [low, high] with 0 <= low < high <= 2."
        )
    orders, weights = gauss_rule(_checked(_density(*weight, parameters), weight[1]), *limits, weight[1])
    return Law(
        tuple((order, w, tempering) for order, w in zip(orders.tolist(), weights.tolist(), strict=True))
    )


def _density(weight: object, place: str, parameters: Parameters) -> Callable[[float], Values]:
    """Return the weight as a function of the order."""
    others = {name: value for name, value in parameters.items() if name != "alpha"}
    if callable(weight):
        function = PythonFunction(weight, place, None, others)
        if len(function.names) > 1:
            raise InputError(
                f"{place}: the function has the arguments {listed(function.names)}. "
                "Give it one for the order, and otherwise only parameters."
            )
        return lambda order: function.entry((), *[order] * len(function.names))
    if not isinstance(weight, str):
        value = checks.number(weight, place)
        return lambda order: value
    if "alpha" in parameters and "alpha" in parse(weight, place).names:
        raise InputError(
            f'{place}: "alpha" is both a parameter and the order that this weight depends on. '
            "Rename the parameter."
        )
    evaluate = bind(checks.expression(weight, place, others, variables=["alpha"]), {})
    return lambda order: evaluate({"alpha": order})


def _checked(density: Callable[[float], Values], place: str) -> Callable[[float], float]:
    def weight(order: float) -> float:
        with np.errstate(all="ignore"):
            value = float(density(order))
        if not 0 <= value <= _LARGEST_WEIGHT:
            raise InputError(
                f"{place}: it is {value:g} at alpha = {order:.3g}. Keep it finite and 0 or more."
            )
        return value

    return weight
