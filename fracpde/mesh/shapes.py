"""Built-in meshes of simplices, from the origin to `size`, or in layers between `edges`.

Their boundaries are left and right (x), bottom and top (y), back and front (z). All diagonals run the
same way, so that linear cells with a lumped mass give the usual finite-difference Laplacian.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise, permutations
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.errors import InputError
from fracpde.mesh.cells import CELL_TYPES, CellType
from fracpde.mesh.geometry import require_sane_size
from fracpde.mesh.mesh import Mesh, is_positive, is_whole, require_room
from fracpde.mesh.topology import parts_at, parts_within

PerAxis: TypeAlias = float | Sequence[float]
PerLayer: TypeAlias = float | Sequence[PerAxis]
Edges: TypeAlias = Sequence[PerAxis] | None

# Beside a shorter cell, the rounding of the stiffness matrix would show in the solution.
_SHORTEST_SHARE = 1e-10
SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))


def interval(
    size: PerAxis = 1.0, cells: PerLayer = 100, *, growth: PerLayer = 1.0, edges: Edges = None
) -> Mesh:
    """Mesh the line from 0 to `size`.

    Args:
        size: The length.
        cells: The number of cells.
        growth: Each cell is this many times as long as the one before it.
        edges: In place of `size`, the increasing ends of layers. `cells` and `growth` then hold in each
            layer, or are lists with an entry for each.

    Returns:
        A mesh with the ends "left" and "right".

    Example:
        >>> import fracpde as fp
        >>> fp.interval(7, 3, growth=2).points[:, 0].tolist()
        [0.0, 1.0, 3.0, 7.0]
        >>> fp.interval(edges=[1, 3, 3.5], cells=[2, 1]).points[:, 0].tolist()
        [1.0, 2.0, 3.0, 3.5]
    """
    return _grid(CELL_TYPES["line"], size, cells, growth, edges)


def rectangle(
    size: PerAxis = 1.0, cells: PerLayer = 32, *, growth: PerLayer = 1.0, edges: Edges = None
) -> Mesh:
    """Mesh a rectangle by a grid whose cells are each cut into two triangles.

    Args:
        size: The lengths of the sides. In every argument, one number serves both axes.
        cells: The divisions of each axis.
        growth: Along each axis, a division is this many times as long as the one before it.
        edges: In place of `size`, a list for each axis, as in `interval`.

    Returns:
        A mesh with the boundaries "left", "right", "bottom" and "top".

    Example:
        >>> import fracpde as fp
        >>> len(fp.rectangle([2, 1], [8, 4], growth=[1.2, 1]).cells)
        64
    """
    return _grid(CELL_TYPES["triangle"], size, cells, growth, edges)


def box(size: PerAxis = 1.0, cells: PerLayer = 16, *, growth: PerLayer = 1.0, edges: Edges = None) -> Mesh:
    """Mesh a box by a grid whose cells are each cut into six tetrahedra.

    Args:
        size: The lengths of the sides. In every argument, one number serves all axes.
        cells: The divisions of each axis.
        growth: Along each axis, a division is this many times as long as the one before it.
        edges: In place of `size`, a list for each axis, as in `interval`.

    Returns:
        A mesh with the boundaries "left", "right", "bottom", "top", "back" and "front".

    Example:
        >>> import fracpde as fp
        >>> len(fp.box([2, 1, 1], 2).cells)
        48
    """
    return _grid(CELL_TYPES["tetra"], size, cells, growth, edges)


def _entries(given: object) -> list[Any] | None:
    plain = given.tolist() if isinstance(given, np.ndarray) else given
    return list(plain) if isinstance(plain, list | tuple) else None


def _for_each(
    given: object, count: int, place: str, noun: str, is_valid: Callable[[Any], bool], part: str = "axis"
) -> list[Any]:
    values = [given] * count if (entries := _entries(given)) is None else entries
    if len(values) != count or not all(map(is_valid, values)):
        wanted = f"one {noun}" + (f", or a list of {count}, one for each {part}" if count > 1 else "")
        whole = f"a shape in {count}D" if part == "axis" else f"{count} layer{'s' * (count > 1)}"
        raise InputError(f"{place}: {given!r} does not suit {whole}. Give {wanted}.")
    return values


def _edges(size: object, edges: object, dimension: int) -> list[list[float]]:
    """Return the ends of the layers along each axis."""
    if edges is None:
        lengths = _for_each(size, dimension, "mesh.size", "positive length", is_positive)
        for length in lengths:
            require_sane_size(float(length), "mesh.size")
        return [[0.0, float(length)] for length in lengths]
    if _entries(size) is not None or size != 1:
        raise InputError("mesh.edges: they take the place of size. Give one of the two.")
    axes = [_entries(entry) or [] for entry in _entries(edges) or ()]
    if dimension == 1 and not any(axes):
        axes = [_entries(edges) or []]
    if len(axes) != dimension or not all(len(ends) > 1 and all(map(_is_number, ends)) for ends in axes):
        example = [0, 0.9, 1] if dimension == 1 else [[0, 0.9, 1], [0, 2], [0, 3]][:dimension]
        raise InputError(
            f"mesh.edges: {edges!r} does not suit a shape in {dimension}D. Give the start, the borders "
            f"between layers and the end{' of each axis' * (dimension > 1)}, as in {example}."
        )
    for ends in axes:
        require_sane_size(extent := float(np.abs(ends).max()) or 1.0, "mesh.edges")
        if np.diff(ends).min() < _SHORTEST_SHARE * extent:
            raise InputError(
                f"mesh.edges: {', '.join(f'{end:.12g}' for end in ends)} do not increase, or a layer is "
                f"thinner than {_SHORTEST_SHARE:g} of the largest. Put them in order, each once."
            )
    return [[float(end) for end in ends] for ends in axes]


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and -1e300 < float(value) < 1e300


def _grid(kind: CellType, size: object, cells: object, growth: object, edges: object) -> Mesh:
    dimension = kind.dimension
    ends = _edges(size, edges, dimension)

    def by_layer(given: object, place: str, noun: str, is_valid: Callable[[Any], bool]) -> list[list[Any]]:
        if edges is None:
            return [[value] for value in _for_each(given, dimension, place, noun, is_valid)]
        is_flat = dimension == 1 and not any(map(_entries, _entries(given) or ()))
        axes = [given] if is_flat else _for_each(given, dimension, place, noun, lambda _: True)
        return [
            _for_each(each, len(at) - 1, place, noun, is_valid, "layer")
            for each, at in zip(axes, ends, strict=True)
        ]

    divisions = by_layer(cells, "mesh.cells", "positive integer", lambda n: is_whole(n) and n > 0)
    ratios = by_layer(growth, "mesh.growth", "positive ratio", is_positive)
    counts = [sum(map(int, layers)) for layers in divisions]
    total = math.factorial(dimension) * math.prod(counts)
    require_room(float(min(total, 10**300)), kind.name, "mesh.cells", "Use fewer cells.")

    planes = []
    for axis, at in enumerate(ends):
        layers = [
            start + _divisions(end - start, int(count), float(ratio))[:-1]
            for (start, end), count, ratio in zip(pairwise(at), divisions[axis], ratios[axis], strict=True)
        ]
        planes.append(np.concatenate([*layers, at[-1:]]))
    return on_planes(planes)


def on_planes(planes: Sequence[Array]) -> Mesh:
    """Mesh the grid that has these coordinates along each axis."""
    dimension, shape, counts = len(planes), [len(x) for x in planes], [len(x) - 1 for x in planes]
    kind = CELL_TYPES[("line", "triangle", "tetra")[dimension - 1]]
    index = np.indices(shape[::-1]).reshape(dimension, -1)[::-1]
    points = np.zeros((index.shape[1], 3))
    for axis, x in enumerate(planes):
        points[:, axis] = x[index[axis]]
    origins = np.flatnonzero((index < np.array(counts)[:, None]).all(axis=0))
    simplices = (origins[:, None, None] + _paths(kind, shape)).reshape(-1, kind.corners)
    boundaries = {
        name: parts_at(simplices, kind.facets, parts_within(simplices, kind.facets, index[axis] == end))
        for axis in range(dimension)
        for name, end in zip(SIDES[axis], (0, counts[axis]), strict=True)
    }
    return Mesh(points, kind.name, simplices, boundaries=boundaries)


def _divisions(length: float, count: int, ratio: float) -> Array:
    """Return the coordinates of the grid in one layer, from 0."""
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
