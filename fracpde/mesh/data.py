"""The arrays that make up a mesh. `Mesh` adds the methods."""

from dataclasses import dataclass, field

from fracpde.arrays import Array, Indices
from fracpde.mesh.topology import Facets


@dataclass(frozen=True, eq=False, repr=False)
class MeshData:
    points: Array
    """Coordinates (nodes, 3). Every node belongs to a cell."""
    cell_type: str
    cells: Indices
    """Nodes of each cell, in VTK's order; positively oriented unless on a bent line or surface."""
    regions: dict[str, Indices] = field(default_factory=dict)
    """The numbers of the cells in each region. Regions may overlap, and need not cover the mesh."""
    boundaries: dict[str, Facets] = field(default_factory=dict)
    """Boundaries may overlap, and may lie inside the mesh."""
    node_groups: dict[str, Indices] = field(default_factory=dict)
    """Named points, curves in 3D, and sets of nodes that are no set of facets."""
    point_data: dict[str, Array] = field(default_factory=dict)
    cell_data: dict[str, Array] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    """The warnings that were issued while the mesh was made."""
    node_group_edges: dict[str, Indices] = field(default_factory=dict)
    """The end nodes of the edges of each group that is a curve; no edges for a group of points.

    Refinement adds the new nodes on these edges to the group. Any other group gains each new node
    that lies between its own.
    """


def array_component(mesh: MeshData, name: str, component: int | None) -> tuple[Array, bool]:
    """Return one component of a named array, and whether it lies on the nodes rather than on the cells."""
    on_nodes = name in mesh.point_data
    data = mesh.point_data[name] if on_nodes else mesh.cell_data[name]
    return data.reshape(len(data), -1)[:, component or 0], on_nodes
