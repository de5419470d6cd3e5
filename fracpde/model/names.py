"""The names that the user defines: parameters and fields."""

import re
from collections.abc import Iterable, Mapping
from graphlib import CycleError, TopologicalSorter

from fracpde.errors import InputError
from fracpde.expressions.parser import is_name, parse, spelling
from fracpde.expressions.python_function import PythonFunction
from fracpde.model import checks

POSITION = ("x", "y", "z")
_TAKEN = dict.fromkeys(POSITION, "a coordinate") | {"t": "the time", "pi": "the number π"}
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def evaluate_parameters(stated: object) -> checks.ParameterTable:
    """Evaluate the constant parameters, and set the others aside for the formulas that use them.

    Args:
        stated: The definitions, which may refer to each other in any order.

    Returns:
        The parameters by their normalised names.

    Example:
        >>> parameters = evaluate_parameters({"b": "2*a", "a": 3, "T": "b*t"})
        >>> dict(parameters), parameters.varying
        ({'b': 6.0, 'a': 3.0}, {'T': 'b*t'})
    """
    if isinstance(stated, checks.ParameterTable):
        return stated
    entries = checks.named({} if stated is None else stated, "parameters")
    for name in entries:
        if not is_name(name):
            raise InputError(
                f"parameters.{name}: an expression could not use this name. "
                'Use letters, digits and "_", start with a letter, and avoid "and", "or" and "not".'
            )
    require_free(entries, "parameters", ())
    written = {spelling(name): name for name in entries}
    needs = {spelling(name): names_in(value, f"parameters.{name}") for name, value in entries.items()}
    order = [name for name in by_needs(needs, "parameters", "Give one of these a number.") if name in written]
    values: dict[str, float] = {}
    table = checks.ParameterTable()
    for name in order:
        value = entries[written[name]]
        if callable(value) or isinstance(value, Mapping) or not values.keys() >= set(needs[name]):
            table.varying[name] = value
        else:
            values[name] = checks.number(value, f"parameters.{written[name]}", values)
    table.update({name: values[name] for name in written if name in values})
    return table


def by_needs(needs: Mapping[str, Iterable[str]], place: str, remedy: str) -> list[str]:
    """Return the names, each after those that its definition needs. Refuse a circle of definitions."""
    try:
        return list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        circle = error.args[1][::-1]
        cause = f"it is defined by itself ({' -> '.join(circle)})"
        raise InputError(f"{place}.{circle[0]}: {cause}. {remedy}") from None


def names_in(value: object, place: str) -> list[str]:
    if callable(value):
        return PythonFunction(value, place, None, {}).names
    return sorted(parse(value, place).names) if isinstance(value, str) else []


def require_free(names: Iterable[str], place: str, parameters: Iterable[str]) -> None:
    """Refuse a name that cannot be saved or is taken. A function's name is free, as calls have brackets."""
    taken = _TAKEN | dict.fromkeys(parameters, "a parameter")
    for name in names:
        if found := _NOT_IN_XML.search(name):
            raise InputError(
                f"{place}: the name {name!r} holds the character {found[0]!r}, which a VTK file cannot. "
                "Remove it; for a backslash, put the name in single quotes."
            )
        if spelling(name) in taken:
            raise InputError(
                f'{place}.{name}: "{name}" is already {taken[spelling(name)]}. Choose another name.'
            )
        taken[spelling(name)] = f'another spelling of "{name}"'
