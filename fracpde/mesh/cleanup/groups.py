"""Boundaries and groups of nodes, from cells of lower dimension and from node sets."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.mesh.cells import ALL_TYPES, CELL_TYPES
from fracpde.mesh.cleanup.checks import Report
from fracpde.mesh.geometry import position
from fracpde.mesh.mesh import Mesh
from fracpde.mesh.raw import Block
from fracpde.mesh.topology import Facets, distinct, find_parts, mask_of, parts_at

_NO_EDGES = np.empty((0, 2), dtype=np.int64)


def with_groups(mesh: Mesh, lower: list[Block], node_sets: dict[str, Indices], report: Report) -> Mesh:
    """Name the parts of a mesh that still has the file's nodes, used or not."""
    kind = CELL_TYPES[mesh.cell_type]
    used = mask_of(mesh.cells, len(mesh.points))
    by_dimension = defaultdict(list)
    for block in lower:
        by_dimension[ALL_TYPES[block.cell_type].dimension].append(block)

    boundaries = _named_parts(mesh, kind.facets, by_dimension[mesh.dimension - 1], report)
    groups: list[tuple[str, Indices, Indices | None]] = []
    if mesh.dimension == 3:
        curves = _named_parts(mesh, kind.edges, by_dimension[1], report)
        groups += [(name, distinct(curve.nodes), curve.nodes[:, :2]) for name, curve in curves.items()]
    if mesh.dimension > 1:
        every_node = np.arange(len(kind.nodes))[:, None]
        points = _named_parts(mesh, every_node, by_dimension[0], report)
        groups += [(name, distinct(part.nodes), _NO_EDGES) for name, part in points.items()]
    for name, given in node_sets.items():
        nodes = given[used[given]]
        if not len(nodes):
            report(f'the node set "{name}" is left out: none of its nodes belongs to a cell.')
        elif name not in boundaries and (facets := _facets_covered(mesh, nodes)):
            boundaries[name] = facets
        else:
            groups.append((name, nodes, None))
    return _with_node_groups(replace(mesh, boundaries=boundaries), groups, report)


def _named_parts(mesh: Mesh, table: Indices, blocks: list[Block], report: Report) -> dict[str, Facets]:
    """The facets, edges or nodes, whichever `table` lists, of each group in these blocks."""
    numbers = defaultdict(list)
    for block in blocks:
        corners = block.cells[:, : ALL_TYPES[block.cell_type].corners]
        fits = corners.shape[1] == (table[0] < CELL_TYPES[mesh.cell_type].corners).sum()
        found = find_parts(mesh.cells, table, corners) if fits else np.full(len(corners), -1)
        _report_unmatched(mesh, block, found < 0, report)
        for name, rows in block.groups.items():
            numbers[name].append(found[rows][found[rows] >= 0])
    merged = {name: distinct(np.concatenate(pieces)) for name, pieces in numbers.items()}
    return {name: parts_at(mesh.cells, table, found) for name, found in merged.items() if len(found)}


def _report_unmatched(mesh: Mesh, block: Block, is_unmatched: Array, report: Report) -> None:
    kind = ALL_TYPES[block.cell_type]
    names = [name for name, rows in block.groups.items() if is_unmatched[rows].any()]
    if kind.dimension == 0:
        # A point without a name, such as the centre of a circle, is only an unused node.
        named = np.concatenate([np.empty(0, dtype=int), *block.groups.values()])
        is_unmatched = is_unmatched & mask_of(named, len(is_unmatched))
    if is_unmatched.any():
        unmatched = block.cells[is_unmatched, : kind.corners]
        listed = " (in " + ", ".join(f'"{name}"' for name in names) + ")" if names else ""
        part = ("node", "edge", "face")[kind.dimension]
        report(
            f"{len(unmatched)} of the {kind.with_degree(1).name} cells{listed}, the first at "
            f"{position(mesh.points[unmatched[0]])}, are left out: they are no {part} of any "
            f"{mesh.dimension}D cell. If they matter, embed them in the mesh, or mesh and save the part that "
            "they belong to."
        )


def _facets_covered(mesh: Mesh, nodes: Indices) -> Facets | None:
    """The outer facets whose corners are among these nodes, if they leave none of the nodes over."""
    outer = mesh.outer_facets
    corners = outer.nodes[:, : CELL_TYPES[mesh.facet_type].corners]
    covered = mask_of(nodes, len(mesh.points))[corners].all(axis=1)
    if not mask_of(outer.nodes[covered], len(mesh.points))[nodes].all():
        return None
    return Facets(outer.nodes[covered], outer.owners[covered])


def _with_node_groups(mesh: Mesh, groups: list[tuple[str, Indices, Indices | None]], report: Report) -> Mesh:
    """Add the groups of nodes. One whose name a boundary or another group already has is renamed."""
    taken = {name: facets.nodes for name, facets in mesh.boundaries.items()}
    node_groups, group_edges = {}, {}
    for given, nodes, edges in groups:
        if given in taken and not given.isdecimal() and np.isin(nodes, taken[given]).all():
            continue
        name = given
        while name in taken:
            name += "_nodes"
        if name != given and not given.isdecimal():
            report(f'two groups are named "{given}". The points, curves or nodes among them go by "{name}".')
        taken[name] = node_groups[name] = nodes
        if edges is not None:
            group_edges[name] = edges
    return replace(mesh, node_groups=node_groups, node_group_edges=group_edges)
