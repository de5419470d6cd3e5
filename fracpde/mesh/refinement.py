"""Changes of degree and uniform refinement, with groups and data carried along.

The nodes of a second-order cell are the corners of its children, so refinement has two steps:
add the mid nodes, then replace each cell by its children.
"""

from dataclasses import replace
from functools import cache
from typing import TypeVar

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.mesh.cells import CELL_TYPES, CellType
from fracpde.mesh.data import MeshData
from fracpde.mesh.nodes import Nodes, complete, weighted_mean
from fracpde.mesh.topology import Facets, chunks, distinct, find_parts, mask_of, parts_at

AnyMesh = TypeVar("AnyMesh", bound=MeshData)

_SIMPLEX_CHILDREN = {
    "vertex": "0",
    "line3": "02 21",
    "triangle6": "035 314 542 345",
    # The inner octahedron is cut along the diagonal from node 6 to node 8.
    "tetra10": "0467 4158 6529 7893 6845 6859 6897 6874",
}
_TETRAHEDRON_TURNS = np.array([(0, 1, 2, 3), (0, 2, 3, 1), (0, 3, 1, 2)])


def refined(mesh: AnyMesh) -> AnyMesh:
    if CELL_TYPES[mesh.cell_type].degree == 1:
        return children(with_mid_nodes(mesh))
    mesh = _with_shortest_diagonals(mesh)
    fine = with_mid_nodes(_children(mesh))
    _project_onto_parents(mesh, fine)
    return fine


def children(mesh: AnyMesh) -> AnyMesh:
    """Return the first-order mesh on the nodes of a straight second-order one."""
    return _children(_with_shortest_diagonals(mesh))


def with_mid_nodes(mesh: AnyMesh) -> AnyMesh:
    kind = CELL_TYPES[mesh.cell_type].with_degree(2)
    nodes = Nodes(mesh.points, mesh.point_data)
    (cells,) = complete(nodes, [(kind, mesh.cells)])
    corners = {name: facets.nodes for name, facets in mesh.boundaries.items()}
    curves = located(cells, kind.edges, mesh.node_group_edges)
    groups = {
        name: distinct(np.append(group, curves[name].nodes))
        if name in curves
        else _with_nodes_between(mask_of(group, len(nodes.points)), cells, kind)
        for name, group in mesh.node_groups.items()
    }
    return replace(
        mesh,
        points=nodes.points,
        cell_type=kind.name,
        cells=cells,
        boundaries=located(cells, kind.facets, corners),
        node_groups=groups,
        point_data=nodes.data,
    )


def without_mid_nodes(mesh: AnyMesh) -> AnyMesh:
    kind = CELL_TYPES[mesh.cell_type].with_degree(1)
    width = kind.facets.shape[1]
    boundaries = {name: Facets(part.nodes[:, :width], part.owners) for name, part in mesh.boundaries.items()}
    cells = np.ascontiguousarray(mesh.cells[:, : kind.corners])
    return without_unused_nodes(replace(mesh, cell_type=kind.name, cells=cells, boundaries=boundaries))


def without_unused_nodes(mesh: AnyMesh) -> AnyMesh:
    """Drop the nodes of no cell, and groups that this leaves empty. The other nodes keep their order."""
    used = mask_of(mesh.cells, len(mesh.points))
    if used.all():
        return mesh
    number = np.cumsum(used) - 1
    groups = {
        name: number[group[used[group]]] for name, group in mesh.node_groups.items() if used[group].any()
    }
    return replace(
        mesh,
        points=mesh.points[used],
        cells=number[mesh.cells],
        boundaries={name: Facets(number[part.nodes], part.owners) for name, part in mesh.boundaries.items()},
        node_groups=groups,
        node_group_edges={
            name: number[ends] for name, ends in mesh.node_group_edges.items() if name in groups
        },
        point_data={name: values[used] for name, values in mesh.point_data.items()},
    )


def located(cells: Indices, table: Indices, corners: dict[str, Indices]) -> dict[str, Facets]:
    """Named facets or edges from their corners, in one search."""
    if not corners:
        return {}
    numbers = find_parts(cells, table, np.concatenate(list(corners.values())))
    pieces = np.split(numbers, np.cumsum([len(rows) for rows in corners.values()])[:-1])
    return {name: parts_at(cells, table, piece) for name, piece in zip(corners, pieces, strict=True)}


def _with_nodes_between(member: Array, cells: Indices, kind: CellType) -> Indices:
    touching = cells[member[cells[:, : kind.corners]].any(axis=1)]
    for node, support in enumerate(kind.supports):
        member[touching[member[touching[:, support]].all(axis=1), node]] = True
    return np.flatnonzero(member)


@cache
def _child_corners(name: str) -> Indices:
    """The nodes of a second-order cell that are the corners of each child."""
    if name in _SIMPLEX_CHILDREN:
        return np.array([list(map(int, child)) for child in _SIMPLEX_CHILDREN[name].split()])
    kind = CELL_TYPES[name]
    node_at = {tuple(X): node for node, X in enumerate(kind.nodes)}
    corners = kind.nodes[: kind.corners]
    return np.array([[node_at[tuple((shift + X) / 2)] for X in corners] for shift in corners])


def _halved(cells: Indices, name: str) -> Indices:
    table = _child_corners(name)
    return cells.take(table.ravel(), axis=1).reshape(-1, table.shape[1])


def _children(mesh: AnyMesh) -> AnyMesh:
    """The first-order mesh on the nodes of a second-order one. The children of a cell are consecutive."""
    kind = CELL_TYPES[mesh.cell_type]
    linear, count = kind.with_degree(1), 2**kind.dimension
    cells = _halved(mesh.cells, kind.name)
    facets = {name: _halved(part.nodes, kind.facet_type) for name, part in mesh.boundaries.items()}
    curves = located(mesh.cells, kind.edges, mesh.node_group_edges)
    return replace(
        mesh,
        cell_type=linear.name,
        cells=cells,
        regions={
            name: (rows[:, None] * count + np.arange(count)).ravel() for name, rows in mesh.regions.items()
        },
        boundaries=located(cells, linear.facets, facets),
        node_group_edges={name: _halved(curve.nodes, "line3") for name, curve in curves.items()},
        cell_data={name: np.repeat(values, count, axis=0) for name, values in mesh.cell_data.items()},
    )


def _with_shortest_diagonals(mesh: AnyMesh) -> AnyMesh:
    """Renumber tetrahedra so that the shortest inner diagonal is cut, which keeps their quality bounded."""
    if mesh.cell_type != "tetra10":
        return mesh
    kind = CELL_TYPES["tetra10"]
    orders = np.array([kind.nodes_of(turn, kind) for turn in _TETRAHEDRON_TURNS])
    cells = np.empty_like(mesh.cells)
    for rows in chunks(len(cells)):
        corners = mesh.points.take(mesh.cells[rows, :4].T, axis=0)
        lengths = [
            # Among equal diagonals, that between the shorter edges keeps the cells of a box similar.
            _square((a - b) + (c - d)) + 1e-3 * np.maximum(_square(a - c), _square(b - d))
            for a, b, c, d in corners[_TETRAHEDRON_TURNS]
        ]
        cells[rows] = np.take_along_axis(mesh.cells[rows], orders[np.argmin(lengths, axis=0)], axis=1)
    return replace(mesh, cells=cells)


def _square(vectors: Array) -> Array:
    return vectors[:, 0] ** 2 + vectors[:, 1] ** 2 + vectors[:, 2] ** 2


def _project_onto_parents(coarse: AnyMesh, fine: AnyMesh) -> None:
    """Move the mid nodes of straight children onto their curved parents, and likewise the point data."""
    kind = CELL_TYPES[coarse.cell_type]
    in_child = kind.with_degree(1).shape(kind.nodes.T)[0].T
    in_parent = (in_child @ kind.nodes[_child_corners(kind.name)]).reshape(-1, kind.dimension)
    weights = kind.shape(in_parent.T)[0]
    targets = fine.cells.reshape(len(coarse.cells), -1)
    data = zip(coarse.point_data.values(), fine.point_data.values(), strict=True)
    pairs = [(coarse.points, fine.points), *data]
    for column in np.unique(in_parent, axis=0, return_index=True)[1]:
        if column % len(kind.nodes) >= kind.corners:
            for old, new in pairs:
                new[targets[:, column]] = weighted_mean(old, coarse.cells, weights[:, column])
