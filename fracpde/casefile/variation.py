"""The same case with other values of its parameters."""

import inspect
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fracpde.arrays import Array
from fracpde.casefile.case import Case, build_case
from fracpde.casefile.overrides import overridden
from fracpde.casefile.settings import Settings
from fracpde.errors import InputError
from fracpde.expressions.parser import parse, spelling
from fracpde.mesh.mesh import Mesh
from fracpde.model import checks
from fracpde.model.names import evaluate_parameters
from fracpde.model.problem import Problem, bare_mesh, borders_of, remeshed
from fracpde.support.values import items


@dataclass(frozen=True, eq=False, kw_only=True)
class RefinedCase(Case):
    """A case whose problem lies on the mesh `base`, which has been refined from the stated one."""

    unrefined: Mesh
    base: Mesh

    @classmethod
    def of(cls, case: Case, problem: Problem, unrefined: Mesh, base: Mesh) -> "RefinedCase":
        keys: dict[str, Any] = vars(case) | {"problem": problem, "unrefined": unrefined, "base": base}
        return cls(**keys)


def with_parameters(
    case: Case, values: Mapping[str, float], settings: Settings | None = None, like: Case | None = None
) -> Case:
    """Return the case with these values, by normalised names, and then with the settings.

    A setting such as D = "2*D" reads the parameters as they are before any setting. The result shares the
    mesh of `like`, by default of the case, unless that changes. A refined mesh then moves with its nodes.
    """
    document = {**case.stated, "parameters": _replaced(case.stated, values)}
    if settings:
        before = evaluate_parameters(document["parameters"])
        own = {name: _evaluated(value, name, before) for name, value in settings.items() if "." not in name}
        document["parameters"] = _replaced(document, own)
        keys = {key: value for key, value in settings.items() if key not in own}
        document = overridden(document, keys | {"fit": None})
    like = like or case
    old, new = _definitions(like.stated), _definitions(document)
    is_same = _is_same(document["mesh"], like.stated["mesh"]) and all(
        _is_same(old[name], new[name]) for name in parameters_in(like.stated["mesh"], like)
    )
    result = build_case(document, case.path, like.problem.mesh if is_same else None)
    if not isinstance(like, RefinedCase):
        return result
    if is_same:
        return RefinedCase.of(result, result.problem, like.unrefined, like.base)
    unrefined = bare_mesh(result.problem)
    base = replace(like.base, points=_moved(like.base.points, like.unrefined.points, unrefined.points))
    problem = remeshed(result.problem, borders_of(result.problem).followed(base).mesh)
    return RefinedCase.of(result, problem, unrefined, base)


def _moved(points: Array, before: Array, after: Array) -> Array:
    """Move points as the nodes move. Parameters only stretch a mesh along its axes."""
    if before.shape != after.shape:
        raise InputError("mesh: a border has come to lie within a cell. Put it into mesh.edges.")
    moved = np.empty_like(points)
    for axis in range(3):
        old, first = np.unique(before[:, axis], return_index=True)
        moved[:, axis] = np.interp(points[:, axis], old, after[first, axis])
    return moved


def parameters_in(value: object, case: Case, settings: Settings | None = None) -> set[str]:
    """Return the parameters that a part of the case reads, itself or through other parameters.

    One that has a setting does not count, but those that the setting reads do.
    """
    definitions = _definitions(case.stated)
    found: set[str] = set()
    replaced: list[object] = []
    pending = set(_names(value))
    while pending:
        name = pending.pop()
        if settings and name in settings:
            replaced.append(settings[name])
        elif name in definitions and name not in found:
            found.add(name)
            pending.update(_names(definitions[name]))
    return found | parameters_in(replaced, case) if replaced else found


def _definitions(document: Mapping[str, Any]) -> dict[str, object]:
    return {spelling(name): definition for name, definition in document.get("parameters", {}).items()}


def _replaced(document: Mapping[str, Any], values: Mapping[str, object]) -> dict[str, object]:
    return {name: values.get(spelling(name), old) for name, old in document.get("parameters", {}).items()}


def _evaluated(value: object, name: str, parameters: checks.Parameters) -> object:
    """Return the number that an expression of constants stands for. Anything else is a new definition."""
    if isinstance(value, str) and parse(value, f"parameters.{name}").names <= parameters.keys():
        return checks.number(value, f"parameters.{name}", parameters)
    return value


def _is_same(first: object, second: object) -> bool:
    with suppress(ValueError):  # Arrays have no single truth value.
        return first is second or bool(first == second)
    return False


def _names(value: object) -> Iterator[str]:
    if isinstance(value, str):
        with suppress(InputError):  # Not all text is an expression.
            yield from parse(re.sub(r"\w*[@:][\w@:]*", "t", value), "").names
    elif isinstance(value, Mapping):
        for entry in value.values():
            yield from _names(entry)
    elif callable(value):
        with suppress(TypeError, ValueError):
            yield from map(spelling, inspect.signature(value).parameters)
    elif not isinstance(value, np.ndarray):
        for entry in items(value) or getattr(value, "__dict__", {}).values():
            yield from _names(entry)
