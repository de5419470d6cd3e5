"""Converts a format's elements to blocks of cells in VTK's node order."""

from collections.abc import Iterator, Mapping

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.errors import InputError
from fracpde.mesh.formats.common.text import damaged
from fracpde.mesh.raw import Block, RawMesh

CORNERS = {
    "vertex": 1, "line": 2, "triangle": 3, "quad": 4, "tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8,
}  # fmt: skip
DIMENSIONS = {
    "vertex": 0, "line": 1, "triangle": 2, "quad": 2, "tetra": 3, "pyramid": 3, "wedge": 3, "hexahedron": 3,
}  # fmt: skip
SIDES = {"vertex": "", "line": "0 1", "triangle": "01 12 20", "quad": "01 12 23 30"}
SIDE_SHAPES = ("vertex", "line", "triangle", "quad")

# The further nodes of second-order cells in VTK's order, each as the corners that it lies between.
_MID_NODES = {
    "vertex": "",
    "line": "01",
    "triangle": "01 12 02",
    "quad": "01 12 23 03 0123",
    "tetra": "01 12 02 03 13 23",
    "pyramid": "01 12 23 03 04 14 24 34 0123",
    "wedge": "01 12 02 34 45 35 03 14 25 0134 1245 0235",
    "hexahedron": "01 12 23 03 45 56 67 47 04 15 26 37 0347 1256 0145 2367 0123 4567 01234567",
}
# Node count -> how many are kept. Those beyond sit inside triangles or the cell, and come last everywhere.
_KEPT_NODES = {
    "vertex": {},
    "line": {3: 3},
    "triangle": {4: 3, 6: 6, 7: 6},
    "quad": {5: 4, 8: 8, 9: 9},
    "tetra": {5: 4, 8: 4, 10: 10, 11: 10, 14: 10, 15: 10},
    "pyramid": {13: 13, 14: 14, 18: 13, 19: 13},
    "wedge": {15: 15, 16: 15, 18: 18, 20: 15, 21: 15},
    "hexahedron": {9: 8, 20: 20, 27: 27},
}
_SAMPLE = 1000
# A whole file has few nodes without a cell, such as the centres of circles.
_FEW_UNUSED, _UNUSED_SHARE = 4, 0.02


def shape_of(cell_type: str) -> str:
    """The name without its node count: tetra for tetra10."""
    return cell_type.rstrip("0123456789")


def add_note(mesh: RawMesh, note: str) -> None:
    if note not in mesh.notes:
        mesh.notes.append(note)


def check_nodes(mesh: RawMesh, nodes: Indices) -> None:
    if nodes.size and not 0 <= nodes.min() <= nodes.max() < len(mesh.points):
        raise damaged("a cell or a group refers to a node that is not there")


def add_cells(mesh: RawMesh, shape: str, cells: Indices, *, high_order: bool = False) -> Block:
    """Append a block of cells that list their corners first, and the other nodes in any one order.

    The node count tells the degree, unless `high_order` says that it is neither 1 nor 2.
    """
    count, corners = cells.shape[1], CORNERS[shape]
    if count < corners:
        raise damaged(f"a {shape} has only {count} nodes")
    cells = cells.astype(np.int64, copy=False)
    check_nodes(mesh, cells)
    kept = corners if high_order else _KEPT_NODES[shape].get(count, corners)
    if kept == corners < count:
        add_note(
            mesh,
            "cells that are of neither first nor second order were reduced to their corners, so their edges "
            "are straight. Save the mesh at order 2 to keep it curved.",
        )
    elif kept < count:
        add_note(mesh, f"the {count}-node {shape} cells were read without their last {count - kept} node(s).")
    cells = cells[:, :kept]
    if kept > corners + 1 and len(cells):
        cells = cells[:, _vtk_order(mesh.points, shape, cells)]
    mesh.blocks.append(Block(shape if kept == corners else f"{shape}{kept}", cells))
    return mesh.blocks[-1]


def _mid_nodes(shape: str, count: int) -> list[list[int]]:
    return [list(map(int, word)) for word in _MID_NODES[shape].split()[: count - CORNERS[shape]]]


def _vtk_order(points: Array, shape: str, cells: Indices) -> Indices:
    """The order of columns that puts the mid nodes nearest to where VTK expects them.

    Every format has its own order, and the writers of one format often disagree, so only the geometry
    is reliable. A least-squares matching is insensitive to a shift that neighbouring nodes share,
    which keeps it right for thin curved cells too.
    """
    corners = CORNERS[shape]
    sample = points[cells[:: max(1, len(cells) // _SAMPLE)]].astype(float)
    expected = np.stack([sample[:, around].mean(axis=1) for around in _mid_nodes(shape, cells.shape[1])], 1)
    cost = ((expected[:, :, None] - sample[:, None, corners:]) ** 2).sum(axis=(0, 3))
    if not np.isfinite(cost).all():
        return np.arange(cells.shape[1])  # Such points are refused later.
    matches = cost.argmin(axis=1)
    if len(set(matches)) < len(matches):
        from scipy.optimize import linear_sum_assignment  # It is slow to import, and rarely needed.

        matches = linear_sum_assignment(cost)[1]
    return np.concatenate([np.arange(corners), corners + matches])


def add_sides(mesh: RawMesh, block: Block, rows: Indices, corners: str, name: str) -> None:
    """Add to the group `name` the side through `corners` ("013") of some cells of `block`."""
    side = add_cells(mesh, SIDE_SHAPES[len(corners) - 1], block.cells[rows][:, list(map(int, corners))])
    side.groups[name] = np.arange(len(rows))


def add_to_group(groups: dict[str, Indices], name: str, rows: Indices) -> None:
    if len(rows):
        groups[name] = np.union1d(groups[name], rows) if name in groups else rows


def rows_by_value(values: Array) -> Iterator[tuple[int, Indices]]:
    """Each of the integers in `values`, with the places where it stands."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, starts[1:]), strict=False)


def add_numbered_groups(
    block: Block, numbers: Indices, names: Mapping[int, str] | None = None, ungrouped: int | None = None
) -> None:
    """Put each cell into the group of its number."""
    for number, rows in rows_by_value(numbers):
        if number != ungrouped:
            add_to_group(block.groups, (names or {}).get(number) or str(number), rows)


class Numbering:
    """Finds the position of a file's labels, which may be sparse and in any order."""

    def __init__(self, labels: Indices, what: str) -> None:
        self._what = what
        self._order = np.argsort(labels, kind="stable")
        self._sorted = labels[self._order]
        repeated = self._sorted[1:][np.diff(self._sorted) == 0]
        if len(repeated):
            raise InputError(f"{what} {repeated[0]} is defined twice. Give each {what} its own number.")
        self._dense = len(labels) > 0 and int(self._sorted[-1]) - int(self._sorted[0]) == len(labels) - 1

    def find(self, labels: Indices) -> Indices:
        """The positions, with -1 for labels that are not there."""
        if not len(self._sorted):
            return np.full(labels.shape, -1)
        ranks = labels - self._sorted[0] if self._dense else np.searchsorted(self._sorted, labels)
        ranks = np.clip(ranks, 0, len(self._sorted) - 1)
        return np.where(self._sorted[ranks] == labels, self._order[ranks], -1)

    def __getitem__(self, labels: Indices) -> Indices:
        positions = self.find(labels)
        if positions.size and positions.min() < 0:
            raise damaged(f"{self._what} {labels[positions < 0][0]} is used but not defined")
        return positions


def merge_points(mesh: RawMesh) -> None:
    """Join the points that coincide exactly, for formats that repeat them in every cell or piece."""
    order = np.lexsort(mesh.points.T)
    is_new = np.ones(len(order), bool)
    is_new[1:] = (mesh.points[order[1:]] != mesh.points[order[:-1]]).any(axis=1)
    kept = np.sort(order[is_new])
    number = np.empty(len(order), np.int64)
    number[order] = np.searchsorted(kept, order[is_new])[np.cumsum(is_new) - 1]
    mesh.points = mesh.points[kept]
    mesh.point_data = {name: values[kept] for name, values in mesh.point_data.items()}
    mesh.node_sets = {name: np.unique(number[nodes]) for name, nodes in mesh.node_sets.items()}
    for block in mesh.blocks:
        block.cells = number[block.cells]


def check_open_end(mesh: RawMesh, *, ends_in_line: bool, ends_in_cells: bool, closing: str = "") -> None:
    """Judge whether a text whose format has no closing mark was cut short.

    `closing` is a last line that the user can add to mark such a file as whole.
    """
    unused = np.full(len(mesh.points), ends_in_cells)
    for block in mesh.blocks:
        unused[block.cells] = False
    orphans = int(unused.sum())
    signs = ["its last line does not end in a line break"] if ends_in_line else []
    signs += [f"{orphans} of its {len(unused)} nodes belong to no cell"] if orphans else []
    if len(signs) == 2 or orphans > _FEW_UNUSED + _UNUSED_SHARE * len(unused):
        raise InputError(
            f"the file seems cut short: {', and '.join(signs)}. "
            f'Save or copy it again; if it is complete, end it with the line "{closing}".'
        )
    if signs:
        add_note(mesh, f"the file may be cut short: {signs[0]}. Check the measure that `fracpde mesh` gives.")
    elif ends_in_cells:
        mesh.closing = closing
