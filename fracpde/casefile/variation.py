"""The same case with other values of its parameters."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np

from fracpde.casefile.case import Case, build_case
from fracpde.errors import InputError
from fracpde.expressions.parser import parse, spelling
from fracpde.support.values import items


def with_parameters(case: Case, values: Mapping[str, float]) -> Case:
    """Return the case with these values, by normalised names. It shares the mesh unless that changes."""
    stated = case.stated.get("parameters", {})
    assert isinstance(stated, Mapping)
    parameters = {name: values.get(spelling(name), value) for name, value in stated.items()}
    is_same = parameters_in(case.stated["mesh"], case).isdisjoint(values)
    return build_case(
        {**case.stated, "parameters": parameters}, case.path, case.problem.mesh if is_same else None
    )


def parameters_in(value: object, case: Case) -> set[str]:
    """Return the parameters that a part of the case reads, itself or through other parameters."""
    stated = case.stated.get("parameters", {})
    assert isinstance(stated, Mapping)
    definitions = {spelling(name): definition for name, definition in stated.items()}
    found: set[str] = set()
    pending = set(_names(value))
    while pending:
        if (name := pending.pop()) in definitions and name not in found:
            found.add(name)
            pending.update(_names(definitions[name]))
    return found


def _names(value: object) -> Iterator[str]:
    if isinstance(value, str):
        with suppress(InputError):  # Not all text is an expression.
            yield from parse(value, "").names
    elif isinstance(value, Mapping):
        for entry in value.values():
            yield from _names(entry)
    elif callable(value):
        with suppress(TypeError, ValueError):
            yield from map(spelling, inspect.signature(value).parameters)
    elif not isinstance(value, np.ndarray):
        for entry in items(value) or getattr(value, "__dict__", {}).values():
            yield from _names(entry)
