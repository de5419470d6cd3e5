"""Built-in meshes of simplices, from the origin to `size`.

Their boundaries are left and right (x), bottom and top (y), back and front (z). All diagonals run the
same way, so that linear cells with a lumped mass give the usual finite-difference Laplacian.
"""

import math
from collections.abc import Callable, Sequence
from itertools import permutations
from typing import Any, TypeAlias

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.errors import InputError
from fracpde.mesh.cells import CELL_TYPES, CellType
from fracpde.mesh.geometry import require_sane_size
from fracpde.mesh.mesh import Mesh, is_positive, is_whole, require_room
from fracpde.mesh.topology import parts_at, parts_within

PerAxis: TypeAlias = float | Sequence[float]

# Beside a shorter cell, the rounding of the stiffness matrix would show in the solution.
_SHORTEST_SHARE = 1e-10
_SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))


def interval(size: PerAxis = 1.0, cells: int | Sequence[int] = 100, *, growth: PerAxis = 1.0) -> Mesh:
    """Mesh the line from 0 to `size`.

    Args:
        size: The length.
        cells: The number of cells.
        growth: Each cell is this many times as long as the one before it.

    Returns:
        A mesh with the ends "left" and "right".

    Example:
        >>> import fracpde as fp
        >>> fp.interval(7, 3, growth=2).points[:, 0].tolist()
        [0.0, 1.0, 3.0, 7.0]
    """
    return _grid(CELL_TYPES["line"], size, cells, growth)


def rectangle(size: PerAxis = 1.0, cells: int | Sequence[int] = 32, *, growth: PerAxis = 1.0) -> Mesh:
    """Mesh a rectangle by a grid whose cells are each cut into two triangles.

    Args:
        size: The lengths of the sides. In every argument, one number serves both axes.
        cells: The divisions of each axis.
        growth: Along each axis, a division is this many times as long as the one before it.

    Returns:
        A mesh with the boundaries "left", "right", "bottom" and "top".

    Example:
        >>> import fracpde as fp
        >>> len(fp.rectangle([2, 1], [8, 4], growth=[1.2, 1]).cells)
        64
    """
    return _grid(CELL_TYPES["triangle"], size, cells, growth)


def box(size: PerAxis = 1.0, cells: int | Sequence[int] = 16, *, growth: PerAxis = 1.0) -> Mesh:
    """Mesh a box by a grid whose cells are each cut into six tetrahedra.

    Args:
        size: The lengths of the sides. In every argument, one number serves all axes.
        cells: The divisions of each axis.
        growth: Along each axis, a division is this many times as long as the one before it.

    Returns:
        A mesh with the boundaries "left", "right", "bottom", "top", "back" and "front".

    Example:
        >>> import fracpde as fp
        >>> len(fp.box([2, 1, 1], 2).cells)
        48
    """
    return _grid(CELL_TYPES["tetra"], size, cells, growth)


def _for_each_axis(
    given: object, dimension: int, place: str, noun: str, is_valid: Callable[[Any], bool]
) -> list[Any]:
    plain = given.tolist() if isinstance(given, np.ndarray) else given
    values = list(plain) if isinstance(plain, list | tuple) else [plain] * dimension
    if len(values) != dimension or not all(map(is_valid, values)):
        wanted = f"one {noun}" + (f", or a list of {dimension}, one for each axis" if dimension > 1 else "")
        raise InputError(f"{place}: {given!r} does not suit a shape in {dimension}D. Give {wanted}.")
    return values


def _grid(kind: CellType, size: object, cells: object, growth: object) -> Mesh:
    dimension = kind.dimension
    lengths = _for_each_axis(size, dimension, "mesh.size", "positive length", is_positive)
    counts = _for_each_axis(
        cells, dimension, "mesh.cells", "positive integer", lambda n: is_whole(n) and n > 0
    )
    ratios = _for_each_axis(growth, dimension, "mesh.growth", "positive ratio", is_positive)
    for length in lengths:
        require_sane_size(float(length), "mesh.size")
    total = math.factorial(dimension) * math.prod(map(int, counts))
    require_room(float(min(total, 10**300)), kind.name, "mesh.cells", "Use fewer cells.")

    shape = [int(count) + 1 for count in counts]
    index = np.indices(shape[::-1]).reshape(dimension, -1)[::-1]
    points = np.zeros((index.shape[1], 3))
    for axis, length in enumerate(lengths):
        points[:, axis] = _divisions(float(length), int(counts[axis]), float(ratios[axis]))[index[axis]]
    origins = np.flatnonzero((index < np.array(counts)[:, None]).all(axis=0))
    simplices = (origins[:, None, None] + _paths(kind, shape)).reshape(-1, kind.corners)
    boundaries = {
        name: parts_at(simplices, kind.facets, parts_within(simplices, kind.facets, index[axis] == end))
        for axis in range(dimension)
        for name, end in zip(_SIDES[axis], (0, counts[axis]), strict=True)
    }
    return Mesh(points, kind.name, simplices, boundaries=boundaries)


def _divisions(length: float, count: int, ratio: float) -> Array:
    """Return the coordinates of the grid along one axis."""
    if ratio == 1:
        return np.linspace(0.0, length, count + 1)
    # Products and sums in sequence, unlike powers, round alike on all platforms, as resuming requires.
    widths = np.cumprod(np.r_[1.0, np.full(count - 1, min(ratio, 1 / ratio))])
    if widths[-1] < _SHORTEST_SHARE * widths.sum():
        raise InputError(
            f"mesh.growth: with {count} cells that grow by {ratio:g}, the shortest is less than "
            f"{_SHORTEST_SHARE:g} of the size. Use fewer cells, or a growth closer to 1."
        )
    ends = np.cumsum(widths[::-1] if ratio > 1 else widths)
    return np.r_[0.0, ends[:-1] * (length / ends[-1]), length]


def _paths(kind: CellType, shape: list[int]) -> Indices:
    """Kuhn's simplices as offsets of nodes: one for each way along edges to a brick's far corner."""
    strides = np.cumprod([1, *shape[:-1]])
    paths = []
    for axes in map(list, permutations(range(kind.dimension))):
        path = np.cumsum([0, *strides[axes]])
        paths.append(path if np.linalg.det(np.eye(kind.dimension)[axes]) > 0 else path[kind.mirror])
    return np.array(paths)
