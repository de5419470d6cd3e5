"""A conforming split of quads, hexahedra, wedges and pyramids into simplices.

A quadrilateral face is cut from its lowest node, so the cells on either side agree. A solid is then the
cone from its own lowest node over its faces. Simplices that repeat a node are dropped, which takes care
of the faces through that node and of cells collapsed by repeated nodes alike.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.mesh.cells import ALL_TYPES, CELL_TYPES, CellType
from fracpde.mesh.cleanup.blocks import cut_up, dimension_of, joined_by_type
from fracpde.mesh.geometry import cell_measures, cell_quality
from fracpde.mesh.nodes import Nodes, complete, weighted_mean
from fracpde.mesh.raw import Block
from fracpde.mesh.topology import chunks, mask_of, repeats_a_node

# A cone with a tetrahedron below this share of its volume is taken from a point inside the cell instead.
_SLIVER = 1e-3


def needs_split(blocks: list[Block]) -> bool:
    """Whether these cells, a block for each type, are mixed, collapsed or of an unsupported type."""
    if len(blocks) > 1 or blocks[0].cell_type not in CELL_TYPES:
        return True
    kind = CELL_TYPES[blocks[0].cell_type]
    return not kind.is_simplex and bool(repeats_a_node(blocks[0].cells[:, : kind.corners]).any())


def split(nodes: Nodes, blocks: list[Block], dimension: int) -> list[Block]:
    """Positively oriented cells of this dimension, and those below it, as simplices of the same degree."""
    pieces = [_simplices(nodes, block, dimension) for block in blocks]
    if all(ALL_TYPES[block.cell_type].degree == 1 for block in blocks):
        return joined_by_type(pieces)
    kinds = [ALL_TYPES[piece.cell_type] for piece in pieces]
    chords = (ALL_TYPES["line3"], _chords(blocks))
    _, *full = complete(nodes, [chords, *zip(kinds, (piece.cells for piece in pieces), strict=True)])
    parts = zip(pieces, [kind.with_degree(2).name for kind in kinds], full, strict=True)
    curved = joined_by_type([replace(piece, cell_type=name, cells=cells) for piece, name, cells in parts])
    _straighten_folds(nodes, next(block for block in curved if dimension_of(block) == dimension))
    return curved


def _simplices(nodes: Nodes, block: Block, dimension: int) -> Block:
    kind = ALL_TYPES[block.cell_type]
    corners = block.cells[:, : kind.corners]
    if kind.is_simplex:
        kept = np.flatnonzero(~repeats_a_node(corners))
        return cut_up(block, block.cell_type, block.cells[kept], kept)
    if kind.dimension == 3:
        return cut_up(block, "tetra", *_tetrahedra(nodes, corners, kind))
    start = _delaunay_corner(nodes.points, corners) if dimension == 2 else corners.argmin(axis=1)
    return cut_up(block, "triangle", *_proper(_triangles(corners, start)))


def _triangles(quads: Indices, start: Indices) -> Indices:
    """(quads, 2, 3): the halves on either side of the diagonal from the corner `start`."""
    turned = np.take_along_axis(quads, (start[:, None] + np.arange(4)) % 4, axis=1)
    return turned[:, [[0, 1, 2], [0, 2, 3]]]


def _proper(simplices: Indices) -> tuple[Indices, Indices]:
    """Of (parents, pieces, nodes), the pieces that repeat no node, and their parents."""
    rows = simplices.reshape(-1, simplices.shape[2])
    kept = np.flatnonzero(~repeats_a_node(rows))
    return rows[kept], kept // simplices.shape[1]


def _delaunay_corner(points: Array, quads: Indices) -> Indices:
    """0 or 1: the corner whose diagonal cuts the larger pair of angles."""
    start = np.empty(len(quads), dtype=np.int64)
    for rows in chunks(len(quads)):
        corners = points[quads[rows]]
        ahead, behind = (np.roll(corners, shift, axis=1) - corners for shift in (-1, 1))
        angles = np.arctan2(np.linalg.norm(np.cross(ahead, behind), axis=2), (ahead * behind).sum(axis=2))
        start[rows] = angles @ [-1, 1, -1, 1] > 1e-6
    return start


def _tetrahedra(nodes: Nodes, corners: Indices, kind: CellType) -> tuple[Indices, Indices]:
    apex = corners.min(axis=1)
    spoilt = np.flatnonzero(_least_shares(nodes.points, corners, apex, kind) <= _SLIVER)
    if len(spoilt):
        apex[spoilt] = _inner_apexes(nodes, corners[spoilt], kind)
    cones = [(rows.start, *_cones(corners[rows], apex[rows], kind)) for rows in chunks(len(apex))]
    tetrahedra = np.concatenate([cells for _, cells, _ in cones])
    return tetrahedra, np.concatenate([start + parents for start, _, parents in cones])


def _cones(corners: Indices, apex: Indices, kind: CellType) -> tuple[Indices, Indices]:
    faces = [corners[:, side] for side in kind.sides]
    halves = [
        face[:, None] if face.shape[1] == 3 else _triangles(face, face.argmin(axis=1)) for face in faces
    ]
    return _proper(np.insert(np.concatenate(halves, axis=1), 0, apex[:, None], axis=2))


def _least_shares(points: Array, corners: Indices, apex: Indices, kind: CellType) -> Array:
    """The share of each cone's volume that its smallest piece has; negative if one is inverted."""
    least = np.ones(len(corners))
    for rows in chunks(len(corners)):
        tetrahedra, parents = _cones(corners[rows], apex[rows], kind)
        volumes = cell_quality(points, tetrahedra, CELL_TYPES["tetra"]).direction[:, 0]
        totals = np.bincount(parents, np.abs(volumes)) + np.finfo(float).tiny
        np.minimum.at(least[rows], parents, volumes / totals[parents])
    return least


def _inner_apexes(nodes: Nodes, corners: Indices, kind: CellType) -> Indices:
    """For cells far from convex: a new node at the best of some inner points, if any sees all the faces."""
    linear = kind.with_degree(1)
    trials = linear.shape(linear.quadrature(9)[0])[0].T
    used, local = np.unique(corners, return_inverse=True)
    local, tips = local.reshape(corners.shape), len(used) + np.arange(len(corners))
    with_tips = (np.vstack([nodes.points[used], weighted_mean(nodes.points, corners, w)]) for w in trials)
    shares = np.array([_least_shares(points, local, tips, kind) for points in with_tips])
    best = np.where(shares.max(axis=0) > 0, shares.argmax(axis=0), -1)
    apex = corners.min(axis=1)
    for trial in np.unique(best[best >= 0]):
        apex[best == trial] = nodes.add(corners[best == trial], trials[trial])
    return apex


def _chords(blocks: list[Block]) -> Indices:
    """The node halfway between every two corners of a cell, as curved lines.

    Edges come before the diagonals of faces and those before the diagonals of cells: in a collapsed cell
    they can join the same corners, and the first one counts.
    """
    chords: dict[int, list[Indices]] = {2: [], 4: [], 8: []}
    for block in blocks:
        kind = ALL_TYPES[block.cell_type]
        for ends in combinations(range(kind.corners), 2):
            node = next(node for node, support in enumerate(kind.supports) if set(ends) <= set(support))
            chords[len(kind.supports[node])].append(block.cells[:, [*ends, node]])
    return np.concatenate([lines for alike in chords.values() for lines in alike])


def _straighten_folds(nodes: Nodes, block: Block) -> None:
    """Straighten the simplices that cannot follow their parents' curvature without folding."""
    kind = CELL_TYPES[block.cell_type]
    nodes.points = nodes.points.copy()
    straight = np.zeros(len(block.cells), dtype=bool)
    suspects = np.arange(len(block.cells))
    while len(suspects):
        found = cell_quality(nodes.points, block.cells[suspects], kind)
        folded = suspects[found.folded]
        edges = block.cells[folded][:, kind.edges].reshape(-1, 3)
        nodes.points[edges[:, 2]] = weighted_mean(nodes.points, edges, np.array([0.5, 0.5]))
        straight[folded] = True
        suspects = np.flatnonzero(
            mask_of(edges[:, 2], len(nodes.points))[block.cells].any(axis=1) & ~straight
        )


def group_measures(points: Array, blocks: list[Block], dimension: int) -> dict[str, float]:
    """Return the measures that a split should preserve, keyed by a description for messages."""
    totals = {"the mesh": 0.0}
    for block in blocks:
        kind = ALL_TYPES[block.cell_type]
        if kind.dimension >= dimension - 1:
            measures = cell_measures(points, block.cells, kind)
            is_top = kind.dimension == dimension
            totals["the mesh"] += measures.sum() if is_top else 0.0
            for name, rows in block.groups.items():
                label = f'{"region" if is_top else "boundary"} "{name}"'
                totals[label] = totals.get(label, 0.0) + measures[rows].sum()
    return totals
