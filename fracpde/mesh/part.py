"""The cells of a mesh that one rank holds."""

from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.mesh.cells import CELL_TYPES
from fracpde.mesh.data import MeshData
from fracpde.mesh.mesh import Mesh
from fracpde.mesh.topology import Facets, find_parts, mask_of, parts_at


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MeshPart(Mesh):
    """It knows what cannot be told from its own cells: which facets are outer ones, and which region wins."""

    is_outer: Array
    """Shape (cells, facets of a cell)."""
    cell_numbers: Indices
    """Those in the whole mesh."""
    region_of_cell: Array
    numbers_of_regions: dict[str, int] = field(default_factory=dict)

    @classmethod
    def of(
        cls, mesh: MeshData, is_outer: Array, numbers: Indices, regions: tuple[Array, dict[str, int]]
    ) -> "MeshPart":
        data = {item.name: getattr(mesh, item.name) for item in fields(MeshData)}
        return cls(
            **data,
            is_outer=is_outer,
            cell_numbers=numbers,
            region_of_cell=regions[0],
            numbers_of_regions=regions[1],
        )

    @cached_property
    def outer_facets(self) -> Facets:
        return parts_at(self.cells, CELL_TYPES[self.cell_type].facets, np.flatnonzero(self.is_outer))

    def region_numbers(self) -> tuple[Array, dict[str, int]]:
        return self.region_of_cell, self.numbers_of_regions


def restricted(mesh: MeshData, cells: Indices) -> tuple[Mesh, Indices]:
    """Return the mesh of these cells, which rise, and the old number of each of its nodes."""
    has_cell, has_node = mask_of(cells, len(mesh.cells)), mask_of(mesh.cells[cells], len(mesh.points))
    cell_number, node_number = np.cumsum(has_cell) - 1, np.cumsum(has_node) - 1

    def kept(facets: Facets) -> Facets:
        rows = has_cell[facets.owners]
        return Facets(node_number[facets.nodes[rows]], cell_number[facets.owners[rows]])

    part = Mesh(
        mesh.points[has_node],
        mesh.cell_type,
        node_number[mesh.cells[cells]],
        {name: cell_number[rows[has_cell[rows]]] for name, rows in mesh.regions.items()},
        {name: kept(facets) for name, facets in mesh.boundaries.items()},
        {name: node_number[nodes[has_node[nodes]]] for name, nodes in mesh.node_groups.items()},
        {name: values[has_node] for name, values in mesh.point_data.items()},
        {name: values[cells] for name, values in mesh.cell_data.items()},
        mesh.warnings,
        {name: _edges_within(mesh, cells, ends, node_number) for name, ends in mesh.node_group_edges.items()},
    )
    return part, np.flatnonzero(has_node)


def _edges_within(mesh: MeshData, cells: Indices, ends: Indices, node_number: Indices) -> Indices:
    return node_number[ends[find_parts(mesh.cells[cells], CELL_TYPES[mesh.cell_type].edges, ends) >= 0]]
