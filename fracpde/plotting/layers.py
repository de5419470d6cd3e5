"""One layer of a grid of cells, as a flat mesh whose cells each have one colour."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.errors import InputError
from fracpde.frame_files import CellGrid, Grid
from fracpde.mesh.mesh import Mesh
from fracpde.mesh.topology import Facets


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Layer(Mesh):
    """Its triangles share no nodes, so that the values can jump. Node k shows the cell `owners[k]`."""

    number: int
    owners: Indices

    @classmethod
    def of(cls, grid: CellGrid, values: Array, number: int | None) -> "Layer":
        """By default it is the layer in which the values have their largest magnitude."""
        layers = np.asarray(grid.cell_data.get("layer", np.ones(len(values), int)))
        number = int(layers[np.abs(values).argmax()]) if number is None else number
        if not isinstance(number, Integral) or number not in layers:
            raise InputError(f"layer: {number!r} has no active cell. Give {layers.min()} to {layers.max()}.")
        shapes = np.flatnonzero(layers[grid.owners] == number)
        corners = grid.hexahedra[shapes][:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
        is_whole = (corners != np.roll(corners, 1, axis=1)).all(axis=1)
        points = grid.vertices[corners[is_whole].ravel()] * [1, 1, 0]
        owners = grid.owners[shapes].repeat(2)[is_whole].repeat(3)
        return cls(points, "triangle", np.arange(len(points)).reshape(-1, 3), number=number, owners=owners)

    @cached_property
    def outer_facets(self) -> Facets:
        """The edges that no other triangle has. They also trace where a quadtree is refined."""
        _, first, nodes = np.unique(self.points @ [1, 1j, 0], return_index=True, return_inverse=True)
        facets = Mesh(self.points[first], "triangle", nodes[self.cells]).outer_facets
        return Facets(first[facets.nodes], facets.owners)


def drawn_mesh(grid: Grid, values: Callable[[], Array], layer: int | None) -> Mesh:
    """Return a mesh as it is, and of a grid of cells one layer."""
    if isinstance(grid, CellGrid):
        return Layer.of(grid, values(), layer)
    if layer is not None:
        raise InputError("layer: only a MODFLOW model has layers. Leave it out.")
    return grid
