"""The quantities and events of a run, with the meaning of every name settled."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from fracpde.errors import InputError
from fracpde.expressions import tree
from fracpde.expressions.formula import Formula
from fracpde.expressions.parser import spelling
from fracpde.expressions.reduction import Reduction
from fracpde.model import checks
from fracpde.model.binding.scope import Scope
from fracpde.model.keys import RATE
from fracpde.model.names import by_needs, require_free
from fracpde.model.options.quantities import DIRECTIONS, REDUCTIONS
from fracpde.model.problem import Problem
from fracpde.model.raw_values import RawValue
from fracpde.support.values import unknown


@dataclass(frozen=True)
class Derived:
    """A formula of t and of other columns, by their names, or its integral over time."""

    formula: Formula
    is_cumulative: bool


@dataclass(frozen=True)
class Event:
    """The time at which a formula of the columns first rises above a level, or from which it stays below."""

    formula: Formula
    level: float
    is_above: bool


def resolve_quantities(
    quantities: Mapping[str, Any], events: Mapping[str, Any], problem: Problem, columns: Sequence[str]
) -> tuple[dict[str, Reduction | Derived], dict[str, Event]]:
    """Return the quantities, each after those that it reads, and the events. `columns` are the run's own."""
    parameters, fields = problem.parameters, [*problem.models, *problem.compartments]
    taken = dict.fromkeys(map(spelling, fields), "a field or a compartment")
    for place, names in (("output.quantities", quantities), ("output.events", events)):
        require_free(names, place, [*parameters, *checks.varying_of(parameters)])
        for name in names:
            if spelling(name) in taken:
                raise InputError(f'{place}.{name}: "{name}" is already {taken[spelling(name)]}. Rename it.')
            taken[spelling(name)] = "a quantity"
    columns = [*columns, *quantities]
    resolved: dict[str, Reduction | Derived] = {}
    for name, stated in quantities.items():
        place = f"output.quantities.{name}"
        if isinstance(stated, str):
            resolved[name] = Derived(_of_columns(stated, place, problem, columns), False)
        elif "cumulative" in stated:
            formula = _of_columns(stated["cumulative"], f"{place}.cumulative", problem, columns)
            resolved[name] = Derived(formula, True)
        else:
            resolved[name] = _reduction(stated, place, problem)
    found = {}
    for name, stated in events.items():
        place, (direction,) = f"output.events.{name}", stated.keys() & DIRECTIONS
        level = checks.number(stated[direction], f"{place}.{direction}", parameters)
        formula = _of_columns(stated["series"], f"{place}.series", problem, columns)
        found[name] = Event(formula, level, direction == "above")
    return _ordered(resolved), found


def _reduction(stated: Mapping[str, str], place: str, problem: Problem) -> Reduction:
    (kind,), over, mesh = stated.keys() & REDUCTIONS, stated.get("over"), problem.mesh
    if over is not None:
        known = [*mesh.regions, *mesh.boundaries]
        if (over := checks.match(over, known)) is None:
            cause = "the mesh has no such region or boundary"
            raise unknown(f"{place}.over", cause, stated["over"], known, "Its regions and boundaries")
        if known.count(over) > 1:
            raise InputError(f'{place}.over: "{over}" is both a region and a boundary. Rename one of them.')
    fields = [*problem.models, *problem.compartments]
    if call := re.search(r"\b(?:grad|d[xyz])\((\w+)", stated[kind]):
        u = call[1]
        raise InputError(f"{place}.{kind}: the components of a gradient are written {u}_x, {u}_y and {u}_z.")
    taken = {*fields, *problem.parameters, *checks.varying_of(problem.parameters)}
    gradients = {f"{name}_{axis}": (name, k) for name in problem.models for k, axis in enumerate("xyz")}
    gradients = {name: component for name, component in gradients.items() if name not in taken}
    scope = Scope(mesh, problem.parameters, [*fields, *gradients])
    formula = scope.formulas(RawValue(stated[kind], f"{place}.{kind}"), RATE)
    assert isinstance(formula, Formula)
    return Reduction(kind, formula, over, {k: v for k, v in gradients.items() if k in formula.names}, place)


def _of_columns(text: str, place: str, problem: Problem, columns: Sequence[str]) -> Formula:
    """Parse an expression in which columns may stand as they are headed, as in "100*c@well/c0"."""
    aliases: dict[str, str] = {}
    for column in sorted((name for name in columns if name in text), key=len, reverse=True):
        if re.search("[@:]", column):
            alias = spelling(re.sub(r"\W", "_", column)) + "_"
            alias = "_" * alias[0].isdigit() + alias + str(len(aliases)) * (alias in aliases)
            text, count = re.subn(rf"(?<![\w@:]){re.escape(column)}(?![\w@:])", alias, text)
            aliases |= {alias: column} if count else {}
    if word := re.search(r"\w*[@:][\w@:]*", text):
        raise unknown(place, f'the run has no series "{word[0]}"', word[0], columns, "Its series")
    plain = [name for name in columns if not re.search("[@:]", name)]
    scope = Scope(problem.mesh, problem.parameters, [*problem.models, *plain, *aliases])
    formula = scope.formulas(RawValue(text, place), RATE)
    assert isinstance(formula, Formula)
    for name in sorted(formula.names - {"t", *plain, *aliases}):
        raise InputError(
            f'{place}: "{name}" varies in space, but a single number is needed here. Read a probe, or a '
            f'quantity such as {{ mean = "{name}" }}.'
        )
    named = {alias: tree.variable(column) for alias, column in aliases.items()}
    return replace(formula, node=tree.substitute(formula.node, named))


def _ordered(quantities: Mapping[str, Reduction | Derived]) -> dict[str, Reduction | Derived]:
    needs = {name: sorted(each.formula.names & quantities.keys()) for name, each in quantities.items()}
    order = by_needs(needs, "output.quantities", "Define one of these without the others.")
    return {name: quantities[name] for name in order}
