"""Polygons, strips and chains of lines, as the cells that a mesh can hold."""

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.errors import InputError
from fracpde.mesh.formats.common.elements import add_cells, check_nodes
from fracpde.mesh.formats.common.text import damaged
from fracpde.mesh.raw import Block, RawMesh

Pieces = list[tuple[Block, Indices]]
"""New blocks, each with the rows of the input that its cells came from."""

_LEAST_TURN = 1e-10


def add_pieces(mesh: RawMesh, kind: str, cells: Indices) -> Pieces:
    """Append cells of the kind "polygon", "strip", "polyline" or "polyvertex", split as needed."""
    if kind == "polygon":
        return _add_polygons(mesh, cells)
    shape, width = {"polyvertex": ("vertex", 1), "polyline": ("line", 2), "strip": ("triangle", 3)}[kind]
    if cells.shape[1] < width:
        raise damaged(f"a {kind} has only {cells.shape[1]} nodes")
    windows = np.lib.stride_tricks.sliding_window_view(cells, width, axis=1)
    pieces, rows = windows.reshape(-1, width), np.repeat(np.arange(len(cells)), windows.shape[1])
    # Strips repeat a node to turn a corner.
    real = (np.diff(np.sort(pieces), axis=1) != 0).all(axis=1) | (kind != "strip")
    return [(add_cells(mesh, shape, pieces[real]), rows[real])]


def _add_polygons(mesh: RawMesh, cells: Indices) -> Pieces:
    count, rows = cells.shape[1], np.arange(len(cells))
    if count <= 3:
        return [(add_cells(mesh, "triangle", cells), rows)]
    check_nodes(mesh, cells)
    plane = _flatten(mesh.points[cells])
    convex = (_turn(np.roll(plane, 1, axis=1), plane, np.roll(plane, -1, axis=1)) > _LEAST_TURN).all(axis=1)
    pieces: Pieces = []
    if convex.any() and count == 4:
        pieces.append((add_cells(mesh, "quad", cells[convex]), rows[convex]))
    elif convex.any():
        fan = [(0, corner, corner + 1) for corner in range(1, count - 1)]
        triangles = cells[convex][:, fan].reshape(-1, 3)
        pieces.append((add_cells(mesh, "triangle", triangles), np.repeat(rows[convex], count - 2)))
    if not convex.all():
        clipped = [cells[row][_clip_ears(plane[row])] for row in rows[~convex]]
        origins = np.repeat(rows[~convex], list(map(len, clipped)))
        pieces.append((add_cells(mesh, "triangle", np.concatenate(clipped)), origins))
    return pieces


def _flatten(corners: Array) -> Array:
    """Each polygon in its own plane as complex numbers: anticlockwise, and of a size near 1."""
    corners = np.pad(corners - corners[:, :1], [(0, 0), (0, 0), (0, 3 - corners.shape[2])]).astype(float)
    normal = np.cross(corners, np.roll(corners, -1, axis=1)).sum(axis=1)
    across = corners[np.arange(len(corners)), (corners**2).sum(axis=2).argmax(axis=1)]
    up = np.cross(normal / np.linalg.norm(normal, axis=1, keepdims=True), across)
    return np.einsum("pcx,px->pc", corners, across + 1j * up) / (across**2).sum(axis=1, keepdims=True)


def _turn(first: Array, second: Array, third: Array) -> Array:
    """Twice the signed area of a triangle."""
    return ((second - first).conj() * (third - first)).imag


def _clip_ears(plane: Array) -> Indices:
    """Triangles that fill a polygon with hollows or straight corners."""
    left = np.flatnonzero(plane != np.roll(plane, 1))
    triangles: list[Indices] = []
    while len(left) > 2 or not triangles:
        ears = (np.take(left, [i - 1, i, i + 1], mode="wrap") for i in range(len(left)))
        ear = next((ear for ear in ears if _is_ear(plane[ear], plane[left])), None)
        if ear is None:
            raise InputError("a polygon has no area, or crosses itself. Triangulate the surface and save it.")
        triangles.append(ear)
        left = left[left != ear[1]]
    return np.array(triangles)


def _is_ear(triangle: Array, others: Array) -> bool:
    first, second, third = triangle
    others = others[(others[:, None] != triangle).all(axis=1), None]
    covered = (_turn(triangle, np.roll(triangle, -1), others) >= -_LEAST_TURN).all(axis=1)
    return bool(_turn(first, second, third) > _LEAST_TURN and not covered.any())
