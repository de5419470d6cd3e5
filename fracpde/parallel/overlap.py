"""Which cells a rank holds beside its own.

Layers of neighbours make the rows of its own nodes whole, so assembly needs no exchange. A few distant cells
give every rank some of each group of the mesh, its extent, and the cells at wells and probes. So the
equations have the same terms and the same columns everywhere, and no term has to know of ranks.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.mesh.cells import CELL_TYPES
from fracpde.mesh.mesh import Mesh
from fracpde.mesh.topology import chunks, find_parts, mask_of

_SAMPLES = 4
_MARGIN = 0.5
"""A cell is near a point if its bounding box, widened by this share of its size, holds the point."""


def held_cells(mesh: Mesh, is_outer: Array, is_own: Array, layers: int, points: Sequence[Array]) -> Indices:
    """Return the numbers of the cells to keep. `is_outer` tells the true outer facets of each cell."""
    is_held = is_own
    for _ in range(layers):
        is_held = _with_neighbours(mesh, is_held)
    if points:
        is_held = is_held | _with_neighbours(mesh, _near(mesh, points))
    is_held = is_held.copy()
    is_held[np.concatenate(list(_samples(mesh, is_outer)))] = True
    return np.flatnonzero(is_held)


def _with_neighbours(mesh: Mesh, chosen: Array) -> Array:
    return np.any(mask_of(mesh.cells[chosen], len(mesh.points))[mesh.cells], axis=1)


def _near(mesh: Mesh, points: Sequence[Array]) -> Array:
    is_near = np.zeros(len(mesh.cells), bool)
    for rows in chunks(len(mesh.cells)):
        corners = mesh.points[mesh.cells[rows].T]
        low, high = corners.min(axis=0), corners.max(axis=0)
        margin = _MARGIN * (high - low).max(axis=1, keepdims=True)
        low, high = low - margin, high + margin
        for point in points:
            axes = slice(len(point))
            is_near[rows] |= ((low[:, axes] <= point[:3]) & (point[:3] <= high[:, axes])).all(axis=1)
    return is_near


def _samples(mesh: Mesh, is_outer: Array) -> Iterator[Indices]:
    """Yield cells of each combination of regions, of boundaries and of node groups, and the outermost."""
    cells, table = np.arange(len(mesh.cells)), CELL_TYPES[mesh.cell_type].with_degree(1).facets
    cell_of_node = np.empty(len(mesh.points), np.intp)
    cell_of_node[mesh.cells] = cells[:, None]
    yield cell_of_node[np.r_[mesh.points.argmin(axis=0), mesh.points.argmax(axis=0)]]
    yield _of_each_kind(cells, list(mesh.regions.values()))
    if mesh.node_groups:
        yield cell_of_node[_of_each_kind(np.arange(len(mesh.points)), list(mesh.node_groups.values()))]
    for ends in mesh.node_group_edges.values():
        edges = CELL_TYPES[mesh.cell_type].edges
        yield find_parts(mesh.cells, edges, ends[:_SAMPLES]) // len(edges)
    outer = np.flatnonzero(is_outer)
    on_axis = outer[(mesh.points[mesh.cells[outer // len(table)], 0] <= mesh.points[:, 0].min()).any(axis=1)]
    named = [
        find_parts(mesh.cells, table, part.nodes[:, : table.shape[1]]) for part in mesh.boundaries.values()
    ]
    facets = np.unique(np.concatenate([outer, *named]))
    groups = [np.searchsorted(facets, group) for group in (outer, on_axis, *named)]
    yield _of_each_kind(facets, groups) // len(table)
    for part in mesh.boundaries.values():  # A facet inside the body belongs to one of its two cells.
        yield part.owners[:_SAMPLES]


def _of_each_kind(items: Indices, groups: Sequence[Indices]) -> Indices:
    """Return a few items of each set of those that are in the same groups."""
    kinds, random = np.zeros(len(items), np.int64), np.random.default_rng(0)
    for group in groups:
        kinds[group] += random.integers(2**40)
    order = np.argsort(kinds, kind="stable")
    edges = np.flatnonzero(np.diff(kinds[order], prepend=-1, append=-1))
    shares = (np.arange(_SAMPLES)[:, None] + 0.5) / _SAMPLES
    return items[order[(edges[:-1] + shares * np.diff(edges)).astype(int).ravel()]]
