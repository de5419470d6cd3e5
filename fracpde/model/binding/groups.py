"""Regions and boundaries that are defined by a condition on the position."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.errors import InputError
from fracpde.expressions.formula import Formula
from fracpde.expressions.parser import parse
from fracpde.mesh.cells import CELL_TYPES
from fracpde.mesh.mesh import Mesh
from fracpde.mesh.nodes import weighted_mean
from fracpde.mesh.topology import Facets
from fracpde.model import checks
from fracpde.model.binding.borders import Border, Borders
from fracpde.model.binding.scope import Scope
from fracpde.model.keys import KeyRule
from fracpde.model.names import POSITION
from fracpde.model.raw_values import RawValue
from fracpde.model.regions import DEFAULT
from fracpde.support.values import shown

Selectors: TypeAlias = Mapping[str, str | Callable[..., object]]

_EXAMPLE = 'Give a condition, such as "x < 0.5".'


@dataclass(frozen=True)
class Groups:
    """The conditions that select the cells of each region and the outer facets of each boundary."""

    regions: dict[str, RawValue]
    boundaries: dict[str, RawValue]

    @classmethod
    def of(cls, regions: object, boundaries: object) -> "Groups":
        """Check the conditions as far as is possible without the mesh."""
        return cls(_conditions(regions, "mesh.regions"), _conditions(boundaries, "mesh.boundaries"))

    def added_to(self, mesh: Mesh, scope: Scope) -> Mesh:
        """Return the mesh with these groups beside its own."""
        regions, boundaries = dict(mesh.regions), dict(mesh.boundaries)
        for name, raw in self.regions.items():
            cells = _select(raw, scope, mesh.cell_type, mesh.cells, np.arange(len(mesh.cells)), "cell")
            if name in regions and not np.array_equal(np.sort(regions[name]), cells):
                raise _taken(raw.place, "region")
            regions.setdefault(name, cells)
        for name, raw in self.boundaries.items():
            outer = mesh.outer_facets
            chosen = _select(raw, scope, mesh.facet_type, outer.nodes, outer.owners, "outer facet")
            facets = Facets(outer.nodes[chosen], outer.owners[chosen])
            if name in mesh.node_groups or (name in boundaries and not _same(boundaries[name], facets)):
                raise _taken(raw.place, "boundary" if name in boundaries else "group of nodes")
            boundaries.setdefault(name, facets)
        return (
            replace(mesh, regions=regions, boundaries=boundaries) if self.regions or self.boundaries else mesh
        )

    def borders(self, scope: Scope) -> Borders:
        kinds = (self.regions, True), (self.boundaries, False)
        each = [Border(_formula(raw, scope), of_region) for raws, of_region in kinds for raw in raws.values()]
        return Borders(tuple(each))

    def removed_from(self, mesh: Mesh) -> Mesh:
        """Return the mesh without these groups, so that they can be selected anew after refinement."""
        return replace(
            mesh,
            regions={name: cells for name, cells in mesh.regions.items() if name not in self.regions},
            boundaries={name: part for name, part in mesh.boundaries.items() if name not in self.boundaries},
        )


def _conditions(stated: object, place: str) -> dict[str, RawValue]:
    entries = checks.named({} if stated is None else stated, place)
    for name, value in entries.items():
        if name == DEFAULT:
            raise InputError(f'{place}.{name}: "{DEFAULT}" stands for all the rest. Choose another name.')
        if isinstance(value, str):
            checks.finite_tree(parse(value, f"{place}.{name}"), f"{place}.{name}")
        elif not callable(value):
            raise InputError(f"{place}.{name}: found {shown(value)}. {_EXAMPLE}")
    return {name: RawValue(value, f"{place}.{name}") for name, value in entries.items()}


def _formula(raw: RawValue, scope: Scope) -> Formula:
    formula = scope.formulas(raw, KeyRule())
    if not isinstance(formula, Formula):
        raise InputError(f"{raw.place}: the function returned a list. Return True or False for each point.")
    return formula


def _select(raw: RawValue, scope: Scope, kind: str, nodes: Indices, owners: Indices, noun: str) -> Indices:
    """Return the rows of `nodes`, which are cells or facets, at whose centres the condition holds."""
    formula, mesh = _formula(raw, scope), scope.mesh
    if not len(nodes):
        raise InputError(f"{raw.place}: the mesh is closed and has no outer boundary. Remove this entry.")
    weights = _centre_weights(kind)
    # This mean is exact for equal coordinates, so that `x == 0.1` takes all facets of that plane.
    centres = weighted_mean(mesh.points, nodes, weights)
    variables = dict(zip(POSITION, centres.T, strict=True))
    for name, (array, _) in formula.arrays.items():
        on_nodes = array in mesh.point_data
        data = (
            weighted_mean(mesh.point_data[array], nodes, weights)
            if on_nodes
            else mesh.cell_data[array][owners]
        )
        variables[name] = data.astype(float).ravel()
    with np.errstate(all="ignore"):
        values = np.broadcast_to(formula.bind(variables)({}), len(nodes))
    if (others := values[(values != 0) & (values != 1)]).size:
        raise InputError(f"{raw.place}: it takes the value {others[0]:g}, not true or false. {_EXAMPLE}")
    if not values.any():
        ranges = zip(POSITION, centres.min(axis=0), centres.max(axis=0), strict=True)
        extent = ", ".join(
            f"{axis} from {low:.9g} to {high:.9g}" for axis, low, high in ranges if low or high
        )
        raise InputError(
            f"{raw.place}: it holds at the centre of no {noun}. Those centres have {extent or 'x = 0'}. "
            "Widen the condition, or give mesh.tolerance, so that the mesh follows its border."
        )
    return np.flatnonzero(values)


def _centre_weights(cell_type: str) -> Array:
    """Return the shape functions at the centre of the reference cell."""
    kind = CELL_TYPES[cell_type]
    if not kind.dimension:
        return np.ones(1)
    return kind.shape(kind.nodes[: kind.corners].mean(axis=0)[:, None])[0][:, 0]


def _same(first: Facets, second: Facets) -> bool:
    one, other = (np.unique(np.sort(part.nodes, axis=1), axis=0) for part in (first, second))
    return np.array_equal(one, other)


def _taken(place: str, noun: str) -> InputError:
    return InputError(f"{place}: the mesh already has another {noun} of this name. Choose a new name.")
