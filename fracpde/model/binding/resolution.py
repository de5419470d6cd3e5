"""The resolution of a field's specification against a mesh, which gives its `FieldModel`."""

import math
from typing import cast

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array, Indices
from fracpde.errors import InputError
from fracpde.expressions.formula import Formula
from fracpde.mesh.data import array_component
from fracpde.mesh.geometry import needed_coordinates
from fracpde.mesh.mesh import Mesh
from fracpde.model import checks, compatibility, contacts
from fracpde.model.binding.scope import Formulas, Scope
from fracpde.model.field import COEFFICIENTS
from fracpde.model.keys import BOUNDARY, RATE, KeyRule
from fracpde.model.laws.terms import Law
from fracpde.model.packages import is_modflow
from fracpde.model.raw_values import Entries, RawValue
from fracpde.model.regions import DEFAULT, find_boundary, find_region, partition
from fracpde.model.resolved import (
    Coefficient,
    Condition,
    ConditionKind,
    FieldModel,
    InterfaceModel,
    MemoryPiece,
    Piece,
    VaryingTerm,
)
from fracpde.model.specification import FieldSpec

_INPUT_ROUNDING = 1e-10
_EXPECTED = {
    "scalar": "one value (for one at each node or cell, give a NumPy array)",
    "vector": "a vector of {size} components",
    "pair": "two lengths, [along the flow, across it], or in 3D three, [along, horizontal, vertical]",
    "scalar or matrix": "one value, or a square matrix or its diagonal, of size {size}",
}


def resolve(name: str, spec: FieldSpec, scope: Scope) -> FieldModel:
    place = spec.place
    cells_of = (
        partition(scope.mesh, spec.memory, f"{place}.{spec.memory_key}", cover=True) if spec.memory else {}
    )
    memory = tuple(_memory(cells, spec.memory[region], scope) for region, cells in cells_of.items())
    coefficients = {key: _coefficient(key, spec, scope) for key in COEFFICIENTS | spec.coefficients}
    varying = [term for piece in memory for term in piece.varying]
    orders = [order for piece in memory for order, _, _ in piece.powers]
    orders += [_highest_order(piece.cells, term, scope.mesh) for piece in memory for term in piece.varying]
    order = max(orders, default=0)
    if "volume" in spec.settings and any(term.order.names | term.weight.names != {"t"} for term in varying):
        raise InputError(
            f"{place}.{spec.memory_key}: a compartment has no position. Let it depend at most on t."
        )
    if order > 1 and "volume" in spec.settings:
        raise InputError(f"{place}.{spec.memory_key}: the order of a compartment is at most 1. Lower it.")
    if order <= 1 and coefficients["initial_rate"]:
        raise InputError(f"{place}.initial_rate: only an order above 1 takes an initial rate. Remove it.")
    if order > 1 and "storage" in spec.coefficients:
        compatibility.check({"storage": f"{place}.storage"}, compatibility.WAVE)
    _warn_of_omissions(spec, order, scope)
    boundary = dict(
        _condition(name, group, entries, f"{place}.boundary", scope)
        for group, entries in spec.boundary.items()
    )
    wells = {
        well: (_point(at, f"{place}.wells.{well}.at", scope.mesh), _scalar(rate, RATE, scope))
        for well, (at, rate) in spec.wells.items()
    }
    incoming = {well: _scalar(raw, BOUNDARY["incoming"], scope) for well, raw in spec.incoming.items()}
    packages = {
        key: each._replace(data=_scalar(each.data, BOUNDARY["value"], scope)) for key, each in spec.packages
    }
    return FieldModel(
        name,
        memory,
        coefficients,
        spec.settings,
        boundary,
        wells,
        incoming,
        _interfaces(spec, scope),
        packages,
        spec.ignores_storage,
    )


def _interfaces(spec: FieldSpec, scope: Scope) -> tuple[InterfaceModel, ...]:
    place, interfaces = f"{spec.place}.interfaces", []
    sides = contacts.regions_of([between for between, _ in spec.interfaces], scope.mesh, place)
    for number, (regions, (_, entries)) in enumerate(zip(sides, spec.interfaces, strict=True)):
        law = {key: _scalar(raw, BOUNDARY[key], scope) for key, raw in entries.items()}
        ratio = cast(float, law["partition"].constant)
        interfaces.append(InterfaceModel(f"{place}[{number}]", regions, ratio, law.get("permeability")))
    return tuple(interfaces)


def _memory(cells: Indices | None, law: Law, scope: Scope) -> MemoryPiece:
    rule, terms = KeyRule(reads_time=True), []
    for term in law.varying:
        order, weight = (_scalar(RawValue(*raw), rule, scope) for raw in (term.order, term.weight))
        terms.append(VaryingTerm(order, weight, term.tempering))
    return MemoryPiece(cells, law.powers, law.symbols, tuple(terms))


def _highest_order(cells: Indices | None, term: VaryingTerm, mesh: Mesh) -> float:
    """Return the largest order at the nodes of these cells. One that changes with time is at most 1."""
    if term.order.constant is not None or term.place_in_time:
        return term.order.constant or 1.0
    owners = np.arange(len(mesh.cells)) if cells is None else cells
    nodes = mesh.cells[owners]
    # The points lie just inside each cell, since an order may jump along its faces.
    inset = np.eye(nodes.shape[1]) * (1 - 1e-6) + 1e-6 / nodes.shape[1]
    variables = {
        axis: mesh.points[nodes, k] @ inset for k, axis in enumerate("xyz") if axis in term.order.names
    }
    for name, (array, component) in term.order.arrays.items():
        data, on_nodes = array_component(mesh, array, component)
        variables[name] = data[nodes] @ inset if on_nodes else data[owners, None].astype(float)
    with np.errstate(all="ignore"):
        highest = float(np.nan_to_num(term.order.bind(variables)({})).max(initial=0)) - _INPUT_ROUNDING
    highest = ranks.maximum(highest)
    return highest if highest <= 2 else math.nan  # That is refused later, with its position.


def _warn_of_omissions(spec: FieldSpec, order: float, scope: Scope) -> None:
    place, given = spec.place, spec.coefficients
    if not {"diffusivity", "dispersivity"} & given.keys():
        scope.warnings.append(
            f"{place}: there is no diffusivity, so this field does not diffuse. "
            "Write diffusivity = 0 if that is meant."
        )
    if order > 1 and "initial_rate" not in given:
        scope.warnings.append(
            f"{place}: an order above 1 also needs an initial rate, so this field starts at rest. "
            "Write initial_rate = 0 if that is meant."
        )


def _coefficient(key: str, spec: FieldSpec, scope: Scope) -> Coefficient:
    if key not in spec.coefficients:
        return ()
    rule, by_region = COEFFICIENTS.get(key, RATE), spec.coefficients[key]
    cells_of = partition(scope.mesh, by_region, f"{spec.place}.{key}", cover=rule.covers_mesh)
    pieces = {region: _piece(cells_of.get(region), raw, rule, scope) for region, raw in by_region.items()}
    coefficient = tuple(pieces[region] for region in cells_of)
    if key == "capacity":
        for piece in coefficient:
            if piece.entries[0].constant is not None:
                checks.moderate(piece.entries[0].constant, piece.entries[0].place)
    is_zero = all(entry.constant == 0 for piece in coefficient for entry in piece.entries)
    return () if is_zero and key not in ("exact", "storage") else coefficient


def _piece(cells: Indices | None, raw: RawValue, rule: KeyRule, scope: Scope) -> Piece:
    entries, shape = _flattened(scope.formulas(raw, rule), raw.place)
    axes = _axes(scope.mesh) if rule.rank != "scalar" else 1
    if rule.rank == "vector" and not shape and (axes == 1 or entries[0].constant == 0):
        entries, shape = entries * axes, (axes,)
    if rule.rank == "pair" and len(entries) == 1 and (scope.mesh.dimension == 1 or entries[0].constant == 0):
        entries, shape = entries * 2, (2,)
    if rule.rank == "scalar or matrix" and len(shape) == 1 and shape[0] <= 3:
        zero, size = Formula.of_number(0, raw.place), shape[0]
        entries, shape = [entries[i] if i == j else zero for i, j in np.ndindex(size, size)], (size, size)
    allowed: dict[str, list[tuple[int, ...]]] = {
        "scalar": [()],
        "vector": [(size,) for size in range(axes, 4)],
        "pair": [(2,), (3,)] if axes == 3 else [(2,)],
        "scalar or matrix": [(), *((size, size) for size in range(axes, 4))],
    }
    if shape not in allowed[rule.rank]:
        found = " × ".join(map(str, shape)) + " values" if shape else "one value"
        raise InputError(f"{raw.place}: found {found}. Give {_EXPECTED[rule.rank].format(size=axes)}.")
    if rule.non_negative:
        _require_non_negative(entries, raw.place)
    return Piece(cells, tuple(entries), shape)


def _scalar(raw: RawValue, rule: KeyRule, scope: Scope) -> Formula:
    return _piece(None, raw, rule, scope).entries[0]


def _flattened(formulas: Formulas, place: str) -> tuple[list[Formula], tuple[int, ...]]:
    if isinstance(formulas, Formula):
        return [formulas], ()
    rows = [_flattened(row, place) for row in formulas]
    if len({shape for _, shape in rows}) != 1:
        raise InputError(f"{place}: the list is empty, or its rows differ in length. Fill it.")
    return [entry for entries, _ in rows for entry in entries], (len(rows), *rows[0][1])


def _require_non_negative(entries: list[Formula], place: str) -> None:
    """Check constant entries. Those that vary are checked where they are evaluated."""
    size = math.isqrt(len(entries))
    for entry in entries[:: size + 1]:
        if entry.constant is not None and entry.constant < 0:
            raise InputError(f"{entry.place}: {entry.constant:g} is negative. Give 0 or more.")
    if size == 1 or any(entry.constant is None for entry in entries):
        return
    matrix = np.array([entry.constant for entry in entries]).reshape(size, size)
    matrix /= np.abs(matrix).max() or 1.0
    if np.abs(matrix - matrix.T).max() > _INPUT_ROUNDING:
        raise InputError(
            f"{place}: the matrix is not symmetric. Give equal entries on both sides of the diagonal."
        )
    if np.linalg.eigvalsh(matrix)[0] < -_INPUT_ROUNDING:
        raise InputError(
            f"{place}: the matrix is indefinite, so diffusion would run backwards in one direction. "
            "Make the entries off the diagonal smaller."
        )


def _condition(field: str, group: str, entries: Entries, place: str, scope: Scope) -> tuple[str, Condition]:
    kind = next(iter(entries))
    if is_modflow(scope.mesh) and kind != "value":
        raise InputError(
            f"{place}.{group}.{kind}: on a MODFLOW model, a boundary holds the cells of a region at a value. "
            "What water brings is stated in packages, as in packages.RCH = { incoming = 1 }."
        )
    name = (find_region if is_modflow(scope.mesh) else find_boundary)(scope.mesh, group, place)
    if kind not in ("value", "incoming") and name != DEFAULT and name not in scope.mesh.boundaries:
        raise InputError(
            f"{place}.{group}: this group of nodes has no area for a {kind} to act on. "
            "Give it a value, or use a well."
        )
    formulas = [_scalar(raw, BOUNDARY[key], scope) for key, raw in entries.items() if key != "compartment"]
    if kind == "compartment":
        return name, contacts.contact(field, str(entries[kind].value), *formulas)
    condition = Condition(cast(ConditionKind, kind), *formulas)  # type: ignore[arg-type]
    if any(map(scope.reads_fields, formulas)):
        return name, contacts.as_exchange(field, condition)
    return name, condition


def _point(at: tuple[float, ...], place: str, mesh: Mesh) -> Array:
    if len(at) < (axes := _axes(mesh)):
        raise InputError(
            f"{place}: a point in this mesh has {axes} coordinates, not {len(at)}. Add the missing ones."
        )
    return np.concatenate([at, mesh.points[0, len(at) :]])


def _axes(mesh: Mesh) -> int:
    return 3 if is_modflow(mesh) else needed_coordinates(mesh.points, mesh.dimension)
