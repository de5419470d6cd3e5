"""The active cells of a DIS or DISV grid, and the faces between them, from the binary grid file.

Positions are along the grid's own axes, as the specific discharge is. Only `to_map` turns and shifts them.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.errors import InputError
from fracpde.modflow.files import unsupported_grid


@dataclass(frozen=True, eq=False)
class Plan:
    """The polygons that every layer shares."""

    vertices: Array
    corners: Indices
    """The vertices of one polygon after the other, clockwise."""
    starts: Indices
    centres: Array

    @cached_property
    def edges(self) -> tuple[Indices, Array, Array]:
        """For each corner: its polygon, its vertex's number and the next one's."""
        following = np.arange(1, len(self.corners) + 1)
        following[self.starts[1:] - 1] = self.starts[:-1]
        return (
            np.arange(len(self.centres)).repeat(np.diff(self.starts)),
            self.corners,
            self.corners[following],
        )

    @cached_property
    def areas(self) -> Array:
        owners, *ends = self.edges
        (ax, ay), (bx, by) = ((self.vertices[end] - self.centres[owners]).T for end in ends)
        return np.abs(np.bincount(owners, ax * by - ay * bx)) / 2

    def shared_edges(self, first: Indices, second: Indices) -> tuple[Array, Array]:
        """Return the two ends of the edge between each pair of polygons, where first < second."""
        owners, a, b = self.edges
        keys = np.minimum(a, b) * len(self.vertices) + np.maximum(a, b)
        order = np.argsort(keys, kind="stable")
        twins = np.flatnonzero(np.diff(keys[order]) == 0)
        edges, pairs = order[twins], owners[order[twins]] * len(self.centres) + owners[order[twins + 1]]
        order, wanted = np.argsort(pairs, kind="stable"), first * len(self.centres) + second
        found = order[np.searchsorted(pairs, wanted, sorter=order)]
        if (pairs[found] != wanted).any():
            raise ValueError("connected cells share no edge")
        return self.vertices[a[edges[found]]], self.vertices[b[edges[found]]]

    def containing(self, point: Array) -> Indices:
        """Return the polygons that hold a point, inside or on an edge."""
        owners, *ends = self.edges
        (ax, ay), (bx, by) = ((self.vertices[end] - point).T for end in ends)
        cross, dot = ax * by - ay * bx, ax * bx + ay * by
        is_on_edge = (np.abs(cross) <= 1e-9 * self.areas[owners]) & (dot <= 1e-9 * self.areas[owners])
        winding = np.abs(np.bincount(owners, np.arctan2(cross, dot)))
        return np.flatnonzero((winding > np.pi) | (np.bincount(owners, is_on_edge) > 0))


class Faces(NamedTuple):
    """The connections of cells. Those between layers come last, with the upper cell first."""

    cells: Indices
    """Shape (2, faces)."""
    positions: Indices
    """Where FLOW-JA-FACE has the flow from the second cell into the first."""
    widths: Array
    """This and the rest describe only the faces within a layer."""
    normals: Array
    """Shape (2, faces), pointing at the second cell."""
    distances: Array
    """Shape (2, faces): from the centre of either cell to the face, along the normal."""


@dataclass(frozen=True, eq=False)
class Grid:
    shape: tuple[int, ...]
    """(layers, rows, columns) or (layers, cells)."""
    origin: Array
    rotation: Array
    """The matrix from the grid's axes to the map's."""
    plan: Plan
    nodes: Indices
    """For each active cell, MODFLOW's number, from 0."""
    top: Array
    bottom: Array
    faces: Faces
    connections: int
    """The length of FLOW-JA-FACE."""

    def __len__(self) -> int:
        return len(self.nodes)

    @cached_property
    def polygons(self) -> Indices:
        return self.nodes % len(self.plan.centres)

    @cached_property
    def cell_of_node(self) -> Indices:
        """The inverse of `nodes`, with -1 for an inactive cell."""
        cells = np.full(np.prod(self.shape), -1)
        cells[self.nodes] = np.arange(len(self))
        return cells

    @cached_property
    def volumes(self) -> Array:
        return self.plan.areas[self.polygons] * (self.top - self.bottom)

    def to_map(self, points: Array) -> Array:
        return self.origin + points @ self.rotation.T

    def describe(self, cell: int | np.integer) -> str:
        """Name a cell as MODFLOW does."""
        return f"cell ({', '.join(str(k + 1) for k in np.unravel_index(self.nodes[cell], self.shape))})"

    def renumbered(self, order: Indices) -> "Grid":
        faces = self.faces._replace(cells=np.argsort(order).astype(np.int32)[self.faces.cells])
        return replace(
            self, nodes=self.nodes[order], top=self.top[order], bottom=self.bottom[order], faces=faces
        )


def read_grid(path: Path) -> Grid:
    from flopy.mf6.utils import MfGrdFile

    try:
        file = MfGrdFile(str(path))
        if file.grid_type not in ("DIS", "DISV"):
            raise unsupported_grid(path, file.grid_type)
        return _grid(file)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # What flopy raises depends on where the damage is.
        raise InputError(
            f"{path}: this grid file is cut short or damaged ({type(error).__name__}). Run MODFLOW again."
        ) from None


def _grid(file: Any) -> Grid:
    plan = _rectangles(file.delr, file.delc) if file.grid_type == "DIS" else _polygons(file)
    if len({len(file.idomain), len(vars(file)["_datadict"].get("ICELLTYPE", file.idomain))}) > 1:
        raise EOFError  # flopy takes what there is of the last array.
    shape, count = tuple(map(int, file.shape)), len(plan.centres)
    nodes = np.flatnonzero(file.idomain.reshape(shape[0] * count) > 0)
    bottom = file.bot.reshape(shape[0] * count)
    top = np.r_[file.top.reshape(count), bottom[:-count]]
    # IA and JA already lead past the cells that water passes through.
    rows, columns = np.arange(len(top)).repeat(np.diff(file.ia)), file.ja
    is_vertical = (columns - rows) % count == 0
    level = np.flatnonzero((rows < columns) & ~is_vertical)
    positions = np.r_[level, np.flatnonzero((rows < columns) & is_vertical)]
    sides = np.array([rows[level], columns[level]]) % count
    start, end = plan.shared_edges(*sides)
    widths = np.hypot(*(end - start).T)
    normals = (end - start)[:, ::-1] * [1, -1] / widths[:, None]
    distances = np.einsum("sfc,fc->sf", start - plan.centres[sides], normals)
    normals *= np.sign(distances[0] - distances[1])[:, None]
    cells = np.searchsorted(nodes, [rows[positions], columns[positions]]).astype(np.int32)
    faces = Faces(cells, positions, widths, normals.T.copy(), np.abs(distances))
    cosine, sine = np.cos(np.radians(file.angrot)), np.sin(np.radians(file.angrot))
    origin, rotation = np.array([file.xorigin, file.yorigin]), np.array([[cosine, -sine], [sine, cosine]])
    return Grid(shape, origin, rotation, plan, nodes, top[nodes], bottom[nodes], faces, len(columns))


def _rectangles(widths: Array, heights: Array) -> Plan:
    """Rows are counted from the top, and the origin is the lower left corner."""
    x, y = np.r_[0, np.cumsum(widths)], np.r_[np.cumsum(heights[::-1])[::-1], 0]
    number = np.arange(len(x) * len(y)).reshape(len(y), len(x))
    corners = np.stack([number[:-1, :-1], number[:-1, 1:], number[1:, 1:], number[1:, :-1]], axis=-1).ravel()
    vertices, centres = (
        np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        for axes in ((x, y), ((x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2))
    )
    return Plan(vertices, corners, np.arange(0, len(corners) + 1, 4), centres)


def _polygons(file: Any) -> Plan:
    """The file repeats the first vertex of each polygon at its end."""
    starts = np.asarray(file.iavert, np.intp)
    corners = np.delete(np.asarray(file.javert, np.intp), starts[1:] - 1)
    vertices = np.asarray(file.verts, float).reshape(-1, 2)
    return Plan(vertices, corners, starts - np.arange(len(starts)), np.asarray(file.cellcenters))
