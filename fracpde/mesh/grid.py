"""Meshes that are grids, as the built-in shapes are. They can be refined along one axis alone."""

import math

import numpy as np

from fracpde.arrays import Array
from fracpde.mesh.mesh import Mesh
from fracpde.mesh.shapes import SIDES, on_planes
from fracpde.mesh.subdivision import Subdivision

# Nodes of one plane differ by no more than this share of the coordinates, after a refinement.
_PLANE_WIDTH = 1e-14


def planes_of(mesh: Mesh) -> list[Array] | None:
    """Return the coordinates along each axis, if `on_planes` would state the same body with all its data."""
    dimension = mesh.dimension
    sides = [name for pair in SIDES[:dimension] for name in pair]
    has_more = mesh.regions or mesh.node_groups or mesh.point_data or mesh.cell_data
    if has_more or list(mesh.boundaries) != sides or mesh.points[:, dimension:].any():
        return None
    planes = [distinct_coordinates(x) for x in mesh.points.T[:dimension]]
    bricks = math.prod(len(x) - 1 for x in planes)
    if mesh.cells.shape != (math.factorial(dimension) * bricks, dimension + 1):
        return None
    for number, facets in enumerate(mesh.boundaries.values()):
        x = planes[number // 2]
        is_whole = len(facets) == math.factorial(dimension - 1) * bricks // (len(x) - 1)
        if not is_whole or (mesh.points[facets.nodes, number // 2] != x[-(number % 2)]).any():
            return None
    return planes


def distinct_coordinates(x: Array) -> Array:
    x = np.unique(x)
    return np.asarray(x[np.diff(x, prepend=-np.inf) > _PLANE_WIDTH * np.abs(x).max(initial=0)])


def divided(x: Array, pieces: Array) -> Array:
    """Divide each interval between these coordinates into so many equal ones."""
    return np.interp(np.arange(pieces.sum() + 1), np.r_[0, np.cumsum(pieces)], x)


def coarsened(mesh: Mesh, planes: list[Array]) -> tuple[Mesh, Subdivision]:
    """Return the grid on every other plane, and the mesh as its subdivision."""
    planes, dimension = [np.append(x[:-1:2], x[-1]) for x in planes], mesh.dimension
    corners = mesh.points[mesh.cells][..., :dimension]
    centres = corners.mean(axis=1)
    index = [np.searchsorted(x, centres[:, axis]) - 1 for axis, x in enumerate(planes)]
    bricks = np.ravel_multi_index(index[::-1], [len(x) - 1 for x in planes[::-1]])
    coarse, count = on_planes(planes), math.factorial(dimension)
    origins = coarse.points[coarse.cells[:, :1], :dimension]
    inverses = np.linalg.inv(coarse.points[coarse.cells[:, 1:], :dimension] - origins)
    depths = []
    for cells in (bricks * count + k for k in range(count)):
        X = ((centres[:, None] - origins[cells]) @ inverses[cells])[:, 0]
        depths.append(np.minimum(X.min(axis=1), 1 - X.sum(axis=1)))
    parents = bricks * count + np.argmax(depths, axis=0)
    return coarse, Subdivision(mesh, parents, (corners - origins[parents]) @ inverses[parents])
