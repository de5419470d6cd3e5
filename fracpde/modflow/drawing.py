"""The cells on the map, as the hexahedra of a frame."""

from functools import cached_property

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.frame_files import CellGrid
from fracpde.model import checks
from fracpde.modflow.grid import Plan
from fracpde.modflow.mesh import ModflowMesh


class DrawnGrid(CellGrid):
    """Its shapes are made when they are first read, which a run without a folder never does."""

    _mesh: ModflowMesh

    def __init__(self, mesh: ModflowMesh) -> None:
        numbers = {
            key: mesh.cell_data[key] for key in ("layer", "row", "column", "cell") if key in mesh.cell_data
        }
        checks.assign(self, _mesh=mesh, points=mesh.points, cell_data=numbers)

    vertices = property(lambda self: self._shapes[0])
    hexahedra = property(lambda self: self._shapes[1])
    owners = property(lambda self: self._shapes[2])

    @cached_property
    def _shapes(self) -> tuple[Array, Indices, Indices]:
        grid = self._mesh.grid
        polygons, quads = _quadrilaterals(grid.plan)
        cells = grid.cell_of_node.reshape(grid.shape[0], -1)[:, polygons]
        owners, quads = cells[cells >= 0], quads[np.nonzero(cells >= 0)[1]]
        # Hexahedra share a vertex where they agree on its elevation.
        levels, level = np.unique(np.c_[grid.bottom, grid.top], return_inverse=True)
        keys = quads[:, None] * len(levels) + level.reshape(-1, 2)[owners, :, None]
        keys, hexahedra = np.unique(keys, return_inverse=True)
        vertices = np.c_[grid.to_map(grid.plan.vertices)[keys // len(levels)], levels[keys % len(levels)]]
        return vertices, hexahedra.reshape(-1, 8), owners


def _quadrilaterals(plan: Plan) -> tuple[Indices, Indices]:
    """Split each polygon as a fan. Return the polygon of each piece, and its vertices, anticlockwise."""
    owners, start, end = plan.edges
    ahead = plan.vertices[end] - plan.vertices[start]
    behind = np.roll(ahead, 1, axis=0)
    behind[plan.starts[:-1]] = ahead[plan.starts[1:] - 1]
    # A vertex within a straight side, as beside the finer cells of a quadtree, is no corner.
    turns = np.abs(ahead[:, 0] * behind[:, 1] - ahead[:, 1] * behind[:, 0])
    is_corner = turns > 1e-6 * np.hypot(*ahead.T) * np.hypot(*behind.T)
    corners, counts = start[is_corner], np.bincount(owners[is_corner])
    pieces = (counts - 1) // 2
    polygons = np.arange(len(counts)).repeat(pieces)
    piece = np.arange(len(polygons)) - (np.cumsum(pieces) - pieces)[polygons]
    local = np.minimum(2 * piece[:, None] + [0, 3, 2, 1], counts[polygons, None] - 1) * [0, 1, 1, 1]
    return polygons, corners[(np.cumsum(counts) - counts)[polygons, None] + local]
