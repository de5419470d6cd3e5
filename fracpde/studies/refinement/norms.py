"""Integrals and gradients of finite-element functions, cell by cell."""

from functools import cached_property

import numpy as np

from fracpde.arrays import Array
from fracpde.mesh.cells import CELL_TYPES
from fracpde.mesh.geometry import radial_weight
from fracpde.mesh.mesh import Mesh


class Norms:
    """The Jacobian of each cell is taken as constant, which is close enough for the norm of an error."""

    def __init__(self, mesh: Mesh, radial_power: int = 0) -> None:
        self.mesh, self._kind = mesh, CELL_TYPES[mesh.cell_type]
        places, weights = self._kind.quadrature(2 * mesh.degree)
        self._shapes = self._kind.values(places)
        self._weights = np.outer(mesh.cell_measures, weights / weights.sum())
        if radial_power:
            self._weights *= radial_weight(mesh.points[mesh.cells, 0] @ self._shapes, radial_power)
        self.volumes: Array = self._weights.sum(axis=1)

    def squares(self, values: Array) -> Array:
        """Return ∫ u² over each cell."""
        at_points = values[self.mesh.cells] @ self._shapes
        return np.asarray(np.einsum("cq,cq,cq->c", self._weights, at_points, at_points))

    def l2(self, values: Array) -> float:
        largest = float(np.abs(values).max()) or 1.0  # Squares must neither overflow nor vanish.
        return largest * float(np.sqrt(self.squares(values / largest).sum()))

    def gradients(self, values: Array) -> Array:
        """Return the gradients at a few points of each cell, with the shape (cells, points, 3)."""
        slopes, dual = self._derivatives
        local = values[self.mesh.cells] @ slopes.transpose(0, 2, 1).reshape(len(slopes), -1)
        return np.asarray(local.reshape(len(dual), -1, dual.shape[1]) @ dual)

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        slopes = self._kind.shape(self._kind.quadrature(self.mesh.degree)[0])[1]
        nodes = self.mesh.points[self.mesh.cells]
        tangents = slopes.mean(axis=2).T @ (nodes - nodes[:, :1])
        if tangents[..., self.mesh.dimension :].any():
            return slopes, np.linalg.solve(tangents @ tangents.transpose(0, 2, 1), tangents)
        # The normal equations would square the condition of a slender cell.
        dual = np.zeros_like(tangents)
        dual[..., : dual.shape[1]] = np.linalg.inv(tangents[..., : dual.shape[1]]).transpose(0, 2, 1)
        return slopes, dual
