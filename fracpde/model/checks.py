"""Checks of single values, which give the same messages in Python and in case files."""

import math
import numbers
import os
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import TypeAlias

import numpy as np

from fracpde.errors import InputError
from fracpde.expressions import special, tree
from fracpde.expressions.operations import FUNCTIONS, MITTAG_LEFFLER
from fracpde.expressions.parser import DECIMAL_COMMA, parse
from fracpde.expressions.tree import Node
from fracpde.support.values import items, shown, unknown
from fracpde.tables.text import locate

Parameters: TypeAlias = Mapping[str, float]


class ParameterTable(dict[str, float]):
    """The constant parameters. `varying` has the definitions of the others, as the user stated them."""

    def __init__(self) -> None:
        super().__init__()
        self.varying: dict[str, object] = {}


def varying_of(parameters: Parameters) -> Mapping[str, object]:
    """Return the definitions of the parameters that depend on position, time or fields."""
    return parameters.varying if isinstance(parameters, ParameterTable) else {}


def match(name: str, known: Collection[str]) -> str | None:
    """Return the known name that reads the same, however its accents are encoded."""
    if name in known:
        return name
    composed = unicodedata.normalize("NFC", name)
    return next((other for other in known if unicodedata.normalize("NFC", other) == composed), None)


def unknown_name(place: str, name: str, known: Collection[str]) -> InputError:
    cause = f'the name "{name}" is not known here'
    if name in FUNCTIONS:
        cause = f'"{name}" is a function. Write {name}(...), or define a parameter of that name'
    elif name == "e":
        cause += ". For Euler's number write exp(1)"
    elif name in ("x", "y", "z", "t") and name not in known:
        cause = f'it must be a constant, but it depends on "{name}"'
    return unknown(place, cause, name, known, "Known names")


def finite_tree(node: Node, place: str) -> Node:
    """Refuse an expression that can be seen to fail without being evaluated."""
    if node == tree.NOT_FINITE:
        raise InputError(
            f"{place}: the expression has a constant part that is not finite. "
            "Look for an overflow, a division by zero, or a function outside its domain."
        )
    for part in tree.walk(node):
        values = [1.0 if argument.value is None else argument.value for argument in part.arguments]
        if part.operation is MITTAG_LEFFLER and not special.in_domain(*values[1:]):
            raise InputError(
                f"{place}: mittag_leffler(z, alpha, beta) needs {special.DOMAIN}. {DECIMAL_COMMA}"
            )
        if part.operation is FUNCTIONS["heaviside"].operation and not 0 <= values[1] <= 1:
            raise InputError(f"{place}: heaviside(value, at_zero) needs 0 <= at_zero <= 1. {DECIMAL_COMMA}")
    return node


def expression(text: str, place: str, parameters: Parameters, variables: Collection[str] = ()) -> Node:
    """Parse an expression of the parameters and of `variables`, and substitute the parameters."""
    node, varying = parse(text, place), varying_of(parameters)
    for name in sorted(node.names - {*parameters, *variables, *varying}):
        raise unknown_name(place, name, ["pi", *variables, *parameters])
    values = {name: tree.constant(parameters[name]) for name in node.names if name in parameters}
    for name in sorted(node.names.intersection(varying).difference(variables)):
        if not isinstance(definition := varying[name], str):
            raise InputError(f'{place}: the parameter "{name}" is no constant, and cannot be used here.')
        values[name] = expression(definition, f"{place}, through parameters.{name}", parameters, variables)
    return finite_tree(tree.substitute(node, values), place)


def number(value: object, place: str, parameters: Parameters | None = None) -> float:
    """Return a finite real number, given as such or as an expression of the parameters."""
    if isinstance(value, str):
        value = expression(value, place, {} if parameters is None else parameters).value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{place}: expected a number, but found {shown(value)}.")
    if (isinstance(value, int) and abs(value) > 10**308) or not math.isfinite(value):
        raise InputError(f"{place}: expected a finite number, but found {shown(value)}.")
    return float(value)


def positive(value: object, place: str, parameters: Parameters | None = None) -> float:
    if (result := number(value, place, parameters)) <= 0:
        raise InputError(f"{place}: {result:g} is not positive. Give a number above 0.")
    return result


def moderate(value: object, place: str) -> float:
    """Return a positive scale whose products with the others will not overflow."""
    if not 1e-100 <= (result := positive(value, place)) <= 1e100:
        raise InputError(f"{place}: {result:g} is not between 1e-100 and 1e+100. Change the units.")
    return result


def non_negative(value: object, place: str, parameters: Parameters | None = None) -> float:
    if (result := number(value, place, parameters)) < 0:
        raise InputError(f"{place}: {result:g} is negative. Give 0 or more.")
    return result


def whole(value: object, place: str, parameters: Parameters | None = None, *, least: int = 1) -> int:
    result = number(value, place, parameters)
    if not math.isclose(result, round(result), rel_tol=1e-14) or round(result) < least:
        raise InputError(f"{place}: expected a whole number of at least {least}, but found {result:.15g}.")
    return round(result)


def flag(value: object, place: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{place}: expected true or false, but found {shown(value)}.")
    return bool(value)


def text(value: object, place: str) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{place}: expected text in quotes, but found {shown(value)}.")
    return value


def path(value: object, place: str, directory: Path) -> Path:
    """Return the file or folder that is named relative to `directory`."""
    return locate(value if isinstance(value, os.PathLike) else text(value, place), directory)


def choice(value: object, place: str, options: Collection[str]) -> str:
    """Return the option that is meant, whatever its case. The options are in lower case."""
    if (word := text(value, place)).lower() not in options:
        raise unknown(place, f'"{word}" is not one of the choices', word, options, "The choices")
    return word.lower()


def numbers_in(value: object, place: str, parameters: Parameters | None = None) -> tuple[float, ...]:
    """Return a list of numbers. A single number stands for a list of one."""
    if (entries := items(value)) is None:
        return (number(value, place, parameters),)
    return tuple(number(entry, f"{place}[{k}]", parameters) for k, entry in enumerate(entries))


def point(value: object, place: str, parameters: Parameters | None = None) -> tuple[float, ...]:
    if not 1 <= len(coordinates := numbers_in(value, place, parameters)) <= 3:
        raise InputError(f"{place}: a point has 1 to 3 coordinates, not {len(coordinates)}. Write [x, y].")
    return coordinates


def named(value: object, place: str) -> dict[str, object]:
    """Check a table whose keys the user chooses. A whole number as a key stands for its text."""
    if not isinstance(value, Mapping):
        raise InputError(f"{place}: expected a table of names and values, but found {shown(value)}.")
    entries: dict[str, object] = {}
    for key, entry in value.items():
        if isinstance(key, bool) or not isinstance(key, str | numbers.Integral) or key == "":
            raise InputError(f"{place}: {shown(key)} cannot be a name. Use text.")
        if str(key) in entries:
            raise InputError(f"{place}.{key}: this name is given twice. Keep one.")
        entries[str(key)] = entry
    return entries


def keyed(
    value: object, place: str, known: Collection[str], required: Iterable[str] = ()
) -> dict[str, object]:
    """Check a table with fixed keys. An entry that is None counts as absent."""
    entries = named(value, place)
    prefix = f"{place}." if place else ""
    for key in entries:
        if key not in known:
            raise unknown(prefix + key, "there is no such key", key, known, "The keys here")
    for key in required:
        if entries.get(key) is None:
            raise InputError(f"{prefix}{key}: this key is missing. Add it.")
    return {key: entry for key, entry in entries.items() if entry is not None}


def one_of(place: str, options: Mapping[str, object], *, required: bool = True) -> str | None:
    """Return the one key that is not None, among keys that exclude each other."""
    given = [key for key, value in options.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"{place}: {' and '.join(given)} exclude each other. Keep one of them.")
    if required and not given:
        raise InputError(f"{place}: it needs {' or '.join(options)}. Add one of these keys.")
    return given[0] if given else None


def assign(instance: object, **values: object) -> None:
    """Store checked values in a frozen dataclass while it is being constructed."""
    for key, value in values.items():
        object.__setattr__(instance, key, value)
