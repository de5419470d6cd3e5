"""Built-in meshes of simplices, from the origin to `size`.

Their boundaries are left and right (x), bottom and top (y), back and front (z). All diagonals run the
same way, so that linear cells with a lumped mass give the usual finite-difference Laplacian.
"""

import math
from collections.abc import Callable, Sequence
from itertools import permutations
from typing import Any

import numpy as np

from fracpde.arrays import Indices
from fracpde.errors import InputError
from fracpde.mesh.cells import CELL_TYPES, CellType
from fracpde.mesh.geometry import require_sane_size
from fracpde.mesh.mesh import Mesh, is_positive, is_whole, require_room
from fracpde.mesh.topology import parts_at, parts_within

_SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))


def interval(size: float | Sequence[float] = 1.0, cells: int | Sequence[int] = 100) -> Mesh:
    """The line from 0 to `size`, with the ends "left" and "right"."""
    return _grid(CELL_TYPES["line"], size, cells)


def rectangle(size: float | Sequence[float] = 1.0, cells: int | Sequence[int] = 32) -> Mesh:
    """A grid of `cells` = [nx, ny] rectangles, each cut into two triangles. One number serves both axes."""
    return _grid(CELL_TYPES["triangle"], size, cells)


def box(size: float | Sequence[float] = 1.0, cells: int | Sequence[int] = 16) -> Mesh:
    """A grid of `cells` = [nx, ny, nz] bricks, each cut into six tetrahedra. One number serves all axes."""
    return _grid(CELL_TYPES["tetra"], size, cells)


def _for_each_axis(
    given: object, dimension: int, place: str, noun: str, is_valid: Callable[[Any], bool]
) -> list[Any]:
    plain = given.tolist() if isinstance(given, np.ndarray) else given
    values = list(plain) if isinstance(plain, list | tuple) else [plain] * dimension
    if len(values) != dimension or not all(map(is_valid, values)):
        wanted = f"one {noun}" + (f", or a list of {dimension}, one for each axis" if dimension > 1 else "")
        raise InputError(f"{place}: {given!r} does not suit a shape in {dimension}D. Give {wanted}.")
    return values


def _grid(kind: CellType, size: object, cells: object) -> Mesh:
    dimension = kind.dimension
    lengths = _for_each_axis(size, dimension, "mesh.size", "positive length", is_positive)
    counts = _for_each_axis(
        cells, dimension, "mesh.cells", "positive integer", lambda n: is_whole(n) and n > 0
    )
    for length in lengths:
        require_sane_size(float(length), "mesh.size")
    total = math.factorial(dimension) * math.prod(map(int, counts))
    require_room(float(min(total, 10**300)), kind.name, "mesh.cells", "Use fewer cells.")

    shape = [int(count) + 1 for count in counts]
    index = np.indices(shape[::-1]).reshape(dimension, -1)[::-1]
    points = np.zeros((index.shape[1], 3))
    for axis, length in enumerate(lengths):
        points[:, axis] = np.linspace(0.0, float(length), shape[axis])[index[axis]]
    origins = np.flatnonzero((index < np.array(counts)[:, None]).all(axis=0))
    simplices = (origins[:, None, None] + _paths(kind, shape)).reshape(-1, kind.corners)
    boundaries = {
        name: parts_at(simplices, kind.facets, parts_within(simplices, kind.facets, index[axis] == end))
        for axis in range(dimension)
        for name, end in zip(_SIDES[axis], (0, counts[axis]), strict=True)
    }
    return Mesh(points, kind.name, simplices, boundaries=boundaries)


def _paths(kind: CellType, shape: list[int]) -> Indices:
    """Kuhn's simplices as offsets of nodes: one for each way along edges to a brick's far corner."""
    strides = np.cumprod([1, *shape[:-1]])
    paths = []
    for axes in map(list, permutations(range(kind.dimension))):
        path = np.cumsum([0, *strides[axes]])
        paths.append(path if np.linalg.det(np.eye(kind.dimension)[axes]) > 0 else path[kind.mirror])
    return np.array(paths)
