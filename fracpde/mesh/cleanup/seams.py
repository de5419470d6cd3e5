"""Finds cells that touch without sharing nodes. Such gaps insulate, and no picture shows them."""

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.mesh.cells import ALL_TYPES, CELL_TYPES
from fracpde.mesh.cleanup.checks import Report
from fracpde.mesh.geometry import position, positive_direction
from fracpde.mesh.mesh import Mesh
from fracpde.mesh.raw import Block
from fracpde.mesh.topology import connected_parts, distinct, find_parts, first_equal, mask_of, repeats_a_node

# Points closer than this share of the shortest edge beside them were meant to be one.
_MERGING_DISTANCE = 1e-4
# A mesh of fewer cells, such as a box without its lid, may well have an opening the size of one.
_FEW_CELLS = 12
# A whole file may have a few nodes without a cell, such as the centres of circles.
_FEW_UNUSED, _UNUSED_SHARE = 4, 0.05


def report_loose_nodes(mesh: Mesh, is_flat: bool, report: Report) -> None:
    """Nodes that lie on other nodes, or halfway along an outer edge."""
    from scipy.spatial import KDTree

    outer = mesh.outer_facets
    if not len(outer):
        return
    corners = outer.nodes[:, : CELL_TYPES[mesh.facet_type].corners]
    reach = _MERGING_DISTANCE * _shortest_edges(mesh, corners, outer.owners)
    rim = distinct(corners)
    # At a junction, the rim of one line or surface meets the inside of another.
    others = rim if is_flat else distinct(mesh.cells[:, : CELL_TYPES[mesh.cell_type].corners])
    tree = KDTree(mesh.points[others])

    def with_a_node(points: Array, within: Array, neighbour: int) -> Array:
        distances = tree.query(points, k=[neighbour], distance_upper_bound=2 * within.max())[0]
        return points[distances[:, 0] <= within]

    doubled = with_a_node(mesh.points[rim], reach[rim], 2)
    if len(doubled):
        report(
            f"{len(doubled)} nodes coincide with others but are not merged, the first at "
            f"{position(doubled[0])}. The cells are disconnected there, and nothing will flow across. Unless "
            "that is meant, merge the nodes in the mesher (Gmsh: Coherence or BooleanFragments)."
        )
    elif mesh.dimension > 1:
        edges = corners[:, CELL_TYPES[mesh.facet_type].edges[:, :2]].reshape(-1, 2).T
        hanging = with_a_node(mesh.points[edges].mean(axis=0), reach[edges].min(axis=0), 1)
        if len(hanging):
            report(
                f"there are hanging nodes, the first at {position(hanging[0])}. The facets beside them count "
                "as outer boundary, so results near them will be wrong. Export a conforming mesh."
            )


def _shortest_edges(mesh: Mesh, corners: Indices, owners: Indices) -> Array:
    """For each node among the corners of facets, the shortest edge of their owners."""
    of_owner = np.full(len(owners), np.inf)
    for ends in CELL_TYPES[mesh.cell_type].edges[:, :2]:
        start, end = mesh.points[mesh.cells[owners, ends[:, None]]]
        of_owner = np.minimum(of_owner, np.linalg.norm(end - start, axis=1))
    shortest = np.full(len(mesh.points), np.inf)
    np.minimum.at(shortest, corners, of_owner[:, None])
    return shortest


def report_missing_cells(mesh: Mesh, closing: str, report: Report) -> None:
    """Report holes of the size of one cell, which suggest a truncated file."""
    outer = mesh.outer_facets
    if mesh.dimension == 1 or not len(outer):
        return
    # Outer facets meet in pairs at ridges: nodes in 2D, edges in 3D.
    table = CELL_TYPES[mesh.facet_type].with_degree(1).facets
    ridges = outer.nodes[:, table].reshape(-1, table.shape[1])
    first = first_equal(ridges)
    gaps, sign = np.flatnonzero(np.bincount(first) >= 4), "its boundary touches itself"
    if not len(gaps) and len(mesh.cells) > _FEW_CELLS:
        shells = connected_parts(np.arange(len(first)) // len(table), first // len(table), len(outer))[1]
        # An island of one cell has as few facets as a hole, but all of one owner.
        one_each = first_equal(np.column_stack([shells, shells.max() + 1 + outer.owners]))
        sides = len(CELL_TYPES[mesh.cell_type].facets)
        is_hole = (np.bincount(shells)[shells] <= sides) & (np.bincount(one_each)[one_each] == 1)
        gaps, sign = np.flatnonzero(is_hole) * len(table), "it has a hole the size of a cell"
    if len(gaps):
        report(
            f"the file may be cut short: {sign} at {position(mesh.points[ridges[gaps[0]]])}. "
            f'Save or copy it again; if it is complete, end it with the line "{closing}".'
        )


def report_missing_dimension(mesh: Mesh, report: Report) -> None:
    """Report many unused nodes off a line or surface, which suggest that the cells inside it were lost."""
    unused = ~mask_of(mesh.cells, len(mesh.points))
    count = np.count_nonzero(unused)
    are_many = count > _FEW_UNUSED + _UNUSED_SHARE * len(unused)
    if are_many and positive_direction(mesh.points, mesh.dimension) is None:
        found, lost = ("lines", "surface") if mesh.dimension == 1 else ("a surface", "volume")
        report(
            f"it has only {found}, and {count} of its {len(unused)} nodes belong to no cell, the first at "
            f"{position(mesh.points[unused][:1])}. If a {lost} was meant, save the mesh again with its cells."
        )


def report_crossed_faces(mesh: Mesh, parents: list[Block], report: Report) -> None:
    """Quadrilateral faces that meet two triangles in the file, and that the split cut the other way."""
    outer = mesh.outer_facets.nodes[:, :3]
    on_rim = mask_of(outer, len(mesh.points))
    sides = [(block.cells, side) for block in parents for side in ALL_TYPES[block.cell_type].sides]
    faces = (cells[:, side] for cells, side in sides if len(side) == 4)
    quads = np.concatenate([np.empty((0, 4), dtype=int), *(rows[on_rim[rows].all(axis=1)] for rows in faces)])
    quads = quads[~repeats_a_node(quads)]
    whole = np.array([[0, 1, 2]])
    crossed = quads[
        (find_parts(outer, whole, quads[:, :3]) >= 0) & (find_parts(outer, whole, quads[:, 1:]) >= 0)
    ]
    if len(crossed):
        report(
            f"{len(crossed)} quadrilateral faces, the first at {position(mesh.points[crossed[0]])}, meet "
            "triangles that do not match them. They count as outer boundary, so results near them may be "
            "wrong. Mesh with pyramids between quadrilateral and triangular faces."
        )
