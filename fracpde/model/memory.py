"""Memory laws as the user states them, and their conversion to sums of powers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fracpde.errors import InputError
from fracpde.expressions.evaluation import bind
from fracpde.expressions.operations import Values
from fracpde.expressions.parser import parse
from fracpde.expressions.python_function import PythonFunction
from fracpde.model import checks
from fracpde.model.checks import Parameters
from fracpde.model.distributed import gauss_rule
from fracpde.model.resolved import Powers
from fracpde.values import items, listed, shown

_LARGEST_WEIGHT = 1e300


@dataclass(frozen=True)
class Term:
    """One term of a memory law:  weight · s (s + tempering)^(order − 1),  applied to u − u0.

    With `order=[low, high]` it is the integral over those orders, and `weight` may depend on `alpha`.
    """

    order: float | str | Sequence[float | str]
    weight: float | str | Callable[..., float] = 1.0
    tempering: float | str = 0.0


def powers_of(order: object, memory: object, place: str, parameters: Parameters | None = None) -> Powers:
    """Return the (order, weight, tempering) of each term, from one of `order` and `memory`.

    `place` is that of the table that holds the two keys, such as "fields.u".
    """
    prefix = f"{place}." if place else ""
    if checks.one_of(place or "order", {"order": order, "memory": memory}) == "order":
        return powers_of_order(order, f"{prefix}order", parameters or {})
    return powers_of_memory(memory, f"{prefix}memory", parameters or {})


def powers_of_order(order: object, place: str, parameters: Parameters) -> Powers:
    if items(order) is not None:
        raise InputError(
            f"{place}: expected one order, but found a list. For a sum of orders or a distributed order "
            "use memory, such as memory = [{ order = 1 }, { order = 0.5 }]."
        )
    if not 0 < (value := checks.number(order, place, parameters)) <= 2:
        raise InputError(f"{place}: {value:g} is out of range. Give an order above 0 and at most 2.")
    return ((value, 1.0, 0.0),)


def powers_of_memory(memory: object, place: str, parameters: Parameters) -> Powers:
    terms = [memory] if is_term(memory) else items(memory)
    if not terms:
        raise InputError(
            f"{place}: expected a list of terms, but found {shown(memory)}. "
            "Write memory = [{ order = 1 }, { order = 0.5, weight = 2 }]."
        )
    weights: dict[tuple[float, float], float] = {}
    for number, term in enumerate(terms):
        for order, weight, tempering in _powers_of_term(term, f"{place}[{number}]", parameters):
            weights[order, tempering] = weights.get((order, tempering), 0.0) + weight
    if not any(weights.values()):
        raise InputError(f"{place}: all weights are zero. Give at least one term a positive weight.")
    checks.moderate(max(weights.values()), f"{place}, its largest weight")
    return tuple((order, weight, tempering) for (order, tempering), weight in weights.items() if weight)


def is_term(value: object) -> bool:
    return isinstance(value, Term) or (isinstance(value, Mapping) and "order" in value)


def _powers_of_term(term: object, place: str, parameters: Parameters) -> Powers:
    if not isinstance(term, Term | Mapping):
        raise InputError(f"{place}: expected a term such as {{ order = 0.5 }}, but found {shown(term)}.")
    stated = vars(term) if isinstance(term, Term) else term
    entries = checks.keyed(stated, place, ("order", "weight", "tempering"), required=["order"])
    for key, value in entries.items():
        if isinstance(value, Mapping):
            raise InputError(
                f"{place}.{key}: a term cannot vary by region, but a whole law can. Write "
                "memory = { sand = [{ order = 1 }, { order = 0.5 }], clay = [{ order = 0.3 }] }."
            )
    tempering = checks.non_negative(entries.get("tempering", 0), f"{place}.tempering", parameters)
    weight = entries.get("weight", 1)
    if items(entries["order"]) is None:
        order = powers_of_order(entries["order"], f"{place}.order", parameters)[0][0]
        return ((order, checks.non_negative(weight, f"{place}.weight", parameters), tempering),)
    limits = checks.numbers_in(entries["order"], f"{place}.order", parameters)
    if len(limits) != 2 or not 0 <= limits[0] < limits[1] <= 2:
        raise InputError(
            f"{place}.order: {list(limits)} is no range of orders. "
            "Write [low, high] with 0 <= low < high <= 2."
        )
    place = f"{place}.weight"
    orders, weights = gauss_rule(_checked(_density(weight, place, parameters), place), *limits, place)
    return tuple((order, w, tempering) for order, w in zip(orders.tolist(), weights.tolist(), strict=True))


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
