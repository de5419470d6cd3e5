"""The names that the user defines: parameters and fields."""

import re
from collections.abc import Iterable
from graphlib import CycleError, TopologicalSorter

from fracpde.errors import InputError
from fracpde.expressions.parser import is_name, parse, spelling
from fracpde.model import checks

POSITION = ("x", "y", "z")
_TAKEN = dict.fromkeys(POSITION, "a coordinate") | {"t": "the time", "pi": "the number π"}
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def evaluate_parameters(stated: object) -> dict[str, float]:
    """Evaluate the parameters, which may refer to each other in any order. Keys are normalised names."""
    entries = checks.named({} if stated is None else stated, "parameters")
    for name in entries:
        if not is_name(name):
            raise InputError(
                f"parameters.{name}: an expression could not use this name. "
                'Use letters, digits and "_", start with a letter, and avoid "and", "or" and "not".'
            )
    require_free(entries, "parameters", ())
    written = {spelling(name): name for name in entries}
    needs = {
        spelling(name): sorted(parse(value, f"parameters.{name}").names) if isinstance(value, str) else []
        for name, value in entries.items()
    }
    for name, needed in needs.items():
        for missing in (other for other in needed if other not in written):
            others = [other for other in written if other != name]
            raise checks.unknown_name(f"parameters.{written[name]}", missing, ["pi", *others])
    values: dict[str, float] = {}
    try:
        for name in TopologicalSorter(needs).static_order():
            values[name] = checks.number(entries[written[name]], f"parameters.{written[name]}", values)
    except CycleError as error:
        circle = error.args[1][::-1]
        raise InputError(
            f"parameters.{circle[0]}: it is defined by itself ({' -> '.join(circle)}). "
            "Give one of these a number."
        ) from None
    return {name: values[name] for name in written}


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
