"""The meaning of names on one mesh, by which raw values become formulas."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import TypeAlias

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import InputError
from fracpde.expressions import tree
from fracpde.expressions.formula import Formula
from fracpde.expressions.operations import Operation
from fracpde.expressions.parser import parse, spelling
from fracpde.expressions.python_function import PythonFunction, probe, sampled_digest
from fracpde.expressions.table import Table
from fracpde.mesh.mesh import Mesh
from fracpde.model import checks
from fracpde.model.checks import Parameters
from fracpde.model.keys import KeyRule
from fracpde.model.names import POSITION, names_in
from fracpde.model.packages import is_modflow
from fracpde.model.raw_values import MeshArray, RawValue
from fracpde.support.values import unknown

Formulas: TypeAlias = Formula | list["Formulas"]

_SAMPLES = 1024
_LONGEST_NAMED_CHAIN = 5
_SYMMETRIC_TENSOR = [[0, 3, 5], [3, 1, 4], [5, 4, 2]]
"""VTK keeps six components: xx, yy, zz, xy, yz, xz."""


class _Digests(tuple[Callable[[], str], ...]):
    """The `contents` of a formula. It is flat, so that a long chain of parameters needs no recursion."""

    def __call__(self) -> str:
        return "".join(digest() for digest in self)


class Scope:
    """Builds formulas. It adds NumPy arrays that are given as values to `mesh`, and collects `warnings`."""

    def __init__(self, mesh: Mesh, parameters: Parameters, fields: Iterable[str]) -> None:
        self.mesh = mesh
        self.warnings: list[str] = []
        self._parameters = parameters
        self._fields = {spelling(name): name for name in fields}
        self._arrays = {spelling(name): name for name in (*mesh.point_data, *mesh.cell_data)}
        self._varying = checks.varying_of(parameters)
        self._variables = [*POSITION, "t", *self._fields, *self._arrays, *self._varying]
        self._definitions: dict[tuple[str, KeyRule], Formula] = {}

    def check_parameters(self) -> None:
        """Refuse a faulty definition of a parameter at its own place, even if nothing uses it."""
        for name in self._varying:
            self._definition(name, f"parameters.{name}", KeyRule(reads_time=True, reads_fields=True))

    def formulas(self, raw: RawValue, rule: KeyRule) -> Formulas:
        """Return one formula, or nested lists of them for a vector or a matrix."""
        value, place = raw
        if isinstance(value, list):
            return [self.formulas(entry, rule) for entry in value]
        if isinstance(value, np.ndarray):
            return self._columns(self._add_to_mesh(value, place), place, rule)
        if isinstance(value, MeshArray):
            return self._columns(value.name, place, rule)
        if isinstance(value, Table):
            self._lookup("t", place, rule._replace(at_start=False))
            return Formula(place, value.node(), table=value)
        if callable(value):
            return self._function(value, place, rule)
        if isinstance(value, str):
            return self._expression(value, place, rule)
        return Formula.of_number(checks.number(value, place), place)

    def reads_fields(self, formula: Formula) -> bool:
        return not formula.names.isdisjoint(self._fields.values())

    def _expression(self, text: str, place: str, rule: KeyRule) -> Formula:
        node = parse(text, place)
        names = sorted(node.names)
        node = checks.finite_tree(tree.substitute(node, self._lookup_all(names, place, rule)), place)
        return self._formula(node, names, place, rule)

    def _formula(
        self, node: tree.Node, names: Iterable[str], place: str, rule: KeyRule, *digests: Callable[[], str]
    ) -> Formula:
        """Return the formula, with the arrays, the table and the functions of the parameters in `names`."""
        parts = [self._definitions[name, rule] for name in names if name in self._varying]
        tables = {part.table.fingerprint(): part.table for part in parts if part.table}
        if len(tables) > 1:
            raise InputError(
                f"{place}: it reads two tables, and a formula can hold only one. "
                "Combine them into one column of a table."
            )
        arrays = {alias: array for part in parts for alias, array in part.arrays.items()}
        arrays = {alias: arrays[alias] for alias in node.names.intersection(arrays)}
        arrays |= self._arrays_among(node.names.difference(arrays))
        digests += tuple(
            digest for part in parts if isinstance(part.contents, _Digests) for digest in part.contents
        )
        table = next(iter(tables.values()), None) if "t" in node.names else None
        return Formula(place, node, arrays, table, _Digests(digests))

    def _definition(self, name: str, place: str, rule: KeyRule) -> Formula:
        """Return the formula of a parameter that is no constant, for a key with this rule."""
        # A stack in place of recursion, since a chain of parameters may be long.
        pending = [(name, place)]
        while (name, rule) not in self._definitions:
            last, where = pending[-1]
            needed = (each for each in names_in(self._varying[last], where) if each in self._varying)
            if first := next((each for each in needed if (each, rule) not in self._definitions), None):
                path = where if len(pending) < _LONGEST_NAMED_CHAIN else f"{place}, through others"
                pending.append((first, f"{path}, through parameters.{first}"))
            else:
                self._definitions[last, rule] = self._defined(*pending.pop(), rule)
        return self._definitions[name, rule]

    def _defined(self, name: str, place: str, rule: KeyRule) -> Formula:
        value, scalar = self._varying[name], rule._replace(rank="scalar")
        if isinstance(value, Table) and rule.at_start:
            value = float(value.interpolate(np.float64(0)))
        if callable(value) and not isinstance(value, Table):
            formula = self._function(value, place, scalar, label=f" {name}")
        else:
            formula = self.formulas(RawValue(value, place), scalar)
        if not isinstance(formula, Formula):
            raise InputError(f"{place}: a parameter is one value. Give each component its own.")
        return formula

    def _function(self, stated: Callable, place: str, rule: KeyRule, label: str = "") -> Formulas:
        """`label` tells apart functions that meet in one expression."""
        function = PythonFunction(stated, place, self._variables, self._parameters)
        nodes = self._lookup_all(function.names, place, rule)
        arguments = [nodes[name] for name in function.names]
        for name in function.defaulted:
            if (name == "t" and rule.reads_time) or (name in self._fields and rule.reads_fields):
                self.warnings.append(
                    f'{place}: the argument "{name}" has a default, which it keeps throughout the run. '
                    "Remove the default to receive its value, or rename the argument."
                )
        samples = {name: self._sample(name) for name in function.names if name != "t"}
        # The samples of a parameter need not lie in its range, so a function may fail at them.
        changing = ("t" in function.names and rule.reads_time) or any(
            name in self._fields or name in self._varying for name in function.names
        )
        shape = probe(function, samples, strict=not changing or rule.rank != "scalar")

        def entries(index: tuple[int, ...]) -> Formulas:
            if len(index) < len(shape):
                return [entries((*index, k)) for k in range(shape[len(index)])]
            if not any(argument.names for argument in arguments):
                value = function.entry(index, *(argument.value or 0.0 for argument in arguments))
                return Formula.of_number(checks.number(value, place), place)
            operation = Operation(f"function {index}{label}", partial(function.entry, index))
            contents = cache(partial(sampled_digest, function, index, samples))
            return self._formula(tree.verbatim(operation, *arguments), function.names, place, rule, contents)

        return entries(())

    def _lookup_all(self, names: Iterable[str], place: str, rule: KeyRule) -> dict[str, tree.Node]:
        return {name: self._lookup(name, place, rule) for name in names}

    def _lookup(self, name: str, place: str, rule: KeyRule) -> tree.Node:
        if name in self._parameters or name in self._varying:
            if name in self._arrays:
                raise InputError(
                    f'{place}: "{name}" is both a parameter and an array of the mesh. Rename the parameter.'
                )
            if name in self._varying:
                return self._definition(name, f"{place}, through parameters.{name}", rule).node
            return tree.constant(self._parameters[name])
        if name == "t" and rule.at_start:
            return tree.ZERO
        if name == "t" and not rule.reads_time:
            raise InputError(
                f"{place}: a dependence on the time is not supported here. "
                "Diffusivity, velocity, drift, reaction, source, exact, boundary data and the rates of wells "
                "may depend on t."
            )
        if name in (*POSITION, "t"):
            return tree.variable(name)
        if name in self._fields:
            if not rule.reads_fields:
                hint = f' For the array of the mesh, write {{ array = "{name}" }}.' * (name in self._arrays)
                raise InputError(
                    f'{place}: a dependence on the field "{name}" is not supported here. '
                    f"A reaction, diffusivity, drift, storage, flux, transfer, ambient, permeability or rate "
                    f"of a well may depend on fields.{hint}"
                )
            return tree.variable(self._fields[name])
        if name not in self._arrays:
            changing = [*["t"] * rule.reads_time, *(self._fields if rule.reads_fields else ())]
            raise checks.unknown_name(
                place, name, [*POSITION, "pi", *changing, *self._parameters, *self._varying, *self._arrays]
            )
        if (width := self._data(self._arrays[name], place).shape[1]) != 1:
            raise InputError(
                f'{place}: the mesh array "{name}" has {width} components, and only a scalar one is a name. '
                f'For a velocity or a diffusivity write {{ array = "{name}" }}.'
            )
        return tree.variable(name)

    def _arrays_among(self, names: Iterable[str]) -> dict[str, tuple[str, int | None]]:
        others = {*POSITION, "t", *self._fields.values()}
        return {name: (self._arrays[name], None) for name in names if name not in others}

    def _data(self, name: str, place: str) -> Array:
        """Return a mesh array with the shape (nodes or cells, components)."""
        found = [data[name] for data in (self.mesh.point_data, self.mesh.cell_data) if name in data]
        if not found:
            cause = f'the mesh has no array "{name}"'
            raise unknown(place, cause, name, self._arrays.values(), "Its arrays")
        if len(found) > 1:
            raise InputError(
                f'{place}: the mesh has an array "{name}" on its nodes and one on its cells. Rename one.'
            )
        return found[0].reshape(len(found[0]), -1)

    def _columns(self, name: str, place: str, rule: KeyRule) -> Formulas:
        width = self._data(name, place).shape[1]
        columns: list[Formulas] = []
        for k in range(width):
            alias = f"\0{name}[{k}]"
            columns.append(Formula(place, tree.variable(alias), {alias: (name, k if width > 1 else None)}))
        if rule.rank == "scalar or matrix" and width in (4, 6, 9):
            rows = _SYMMETRIC_TENSOR if width == 6 else np.arange(width).reshape(math.isqrt(width), -1)
            return [[columns[k] for k in row] for row in rows]
        return columns if width > 1 else columns[0]

    def _add_to_mesh(self, values: Array, place: str) -> str:
        """Store the values in the mesh, so that they follow refinement. A refined mesh already has them."""
        name = f"array {tree.digest(str(values.shape), values.tobytes())}"
        mesh = self.mesh
        if name in mesh.point_data or name in mesh.cell_data:
            return name
        nodes, cells = len(mesh.points) * (not is_modflow(mesh)), len(mesh.cells)
        if len(values) not in (nodes, cells) or nodes == cells:
            remedy = "Give one for each node or each cell."
            if nodes == cells or not nodes:
                remedy = "Put it into the mesh, by name." if nodes else "Give it in the mesh's arrays."
            raise InputError(
                f"{place}: the array has {len(values)} values, and the mesh has "
                f"{f'{nodes} nodes and {cells}' if nodes else f'{cells} active'} cells. {remedy}"
            )
        values = values.reshape(len(values), -1) if values.size > len(values) else values.ravel()
        if len(values) == nodes:
            self.mesh = replace(mesh, point_data={**mesh.point_data, name: values})
        else:
            self.mesh = replace(mesh, cell_data={**mesh.cell_data, name: values})
        return name

    @cached_property
    def _centres(self) -> Array:
        cells = self.mesh.cells[(_low_discrepancy(0) * len(self.mesh.cells)).astype(int)]
        return self.mesh.points[cells].mean(axis=1)

    def _sample(self, name: str) -> Array:
        """Return fixed, scattered values of a variable, at which Python functions are tried."""
        if name in POSITION:
            return self._centres[:, POSITION.index(name)].copy()
        if name in (changing := [*self._fields, *self._varying]):
            spread = _low_discrepancy(1 + changing.index(name))
            # Modest values come first; the later ones have either sign and many sizes.
            wide = np.where(np.arange(_SAMPLES) % 4, 1, -1) * 10 ** (12 * spread - 6)
            return np.where(np.arange(_SAMPLES) < _SAMPLES // 2, spread, wide)
        data = self._data(self._arrays[name], name)[:, 0]
        return data[(_low_discrepancy(0) * len(data)).astype(int)].astype(float)


def _low_discrepancy(sequence: int) -> Array:
    """Return numbers in (0, 1) that fill it evenly, and differ for each `sequence`."""
    return np.arange(1, _SAMPLES + 1) * math.sqrt(2 + 4 * sequence) % 1
