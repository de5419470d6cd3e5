"""Flux correction on cells: the diffusion that makes the matrix monotone is undone as far as is safe.

What central advection needs is undone by the limiter of the finite elements, which makes no new extreme. The
cross terms of dispersion need some even where the cells resolve the plume, and that limiter would flatten its
peak. Their share is therefore undone in full, unless a cell would leave the range of the field's data.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array, triu

from fracpde.arrays import Array, Indices, Matrix
from fracpde.modflow.cells import Cells
from fracpde.pointdata.pattern import Pattern
from fracpde.pointdata.upwinding import EdgeGeometry, FluxLimiter, Upwinding, discrete_upwinding

_LEAST_SHARE = 1e-6
_ROOM = 4.0
"""A cell may take this multiple of its added diffusion times its distance from the bound."""


class AddedDiffusion(NamedTuple):
    of_advection: Upwinding | None
    of_cross_terms: coo_array
    """The upper triangle."""
    totals: Array
    """Its sum for each cell."""


def monotone(near: Matrix, cross: Matrix, cells: Cells, number: int) -> tuple[Matrix, AddedDiffusion | None]:
    """Add a flow's matrix between neighbours, its cross terms, and the diffusion that they need."""
    geometry, upwinding = cells.geometry, None
    pattern = Pattern(geometry.neighbours)
    entries = pattern.entries(near)
    if (
        added := _significant(discrete_upwinding(pattern, entries), entries[pattern.diagonal], pattern.rows)
    ).any():
        weights = np.array([pattern.entries(each) for each in cells.derivatives(number).gradient], np.float32)
        offsets = geometry.offsets(pattern.rows, pattern.columns, cells.flow(number).saturation)
        upwinding = EdgeGeometry(pattern, weights, offsets, np.arange(cells.size)).upwinding(added, entries)
        near = near + _laplacian(pattern.matrix(added))
    matrix = near + cross
    upper = triu(matrix, 1, "csr").maximum(triu(matrix.T, 1, "csr")).tocoo()
    upper.data = _significant(upper.data, matrix.diagonal(), upper.row)
    upper.eliminate_zeros()
    diffusion = _laplacian(upper + upper.T)
    is_added = upwinding or upper.nnz
    return matrix + diffusion, AddedDiffusion(upwinding, upper, diffusion.diagonal()) if is_added else None


def _significant(diffusion: Array, diagonal: Array, rows: Indices) -> Array:
    """What the flow solver leaves must not make a problem nonlinear."""
    return np.where(diffusion > _LEAST_SHARE * np.abs(diagonal[rows]), diffusion, 0)


def _laplacian(weights: Matrix) -> Matrix:
    return csr_array(diags_array(weights.sum(axis=1)) - weights)


class CellLimiter(FluxLimiter):
    """`at(t)` gives the added diffusion, and the factors of the rows. `bounds` is the range of the data."""

    def __init__(
        self,
        row: int,
        held: Indices,
        at: Callable[[float], tuple[AddedDiffusion | None, Array]],
        bounds: tuple[float, float],
    ) -> None:
        self._at, self._held, self._bounds = at, held, bounds
        super().__init__(row, held, lambda _, t: (added := at(t)[0]) and added.of_advection)

    def residual(self, state: Array, t: float) -> Array:
        (added, scale), result = self._at(t), super().residual(state, t)
        if added and added.of_cross_terms.nnz:
            result -= self._within_bounds(added, state[self.row])
        return scale * result

    def exchange_rates(self, state: Array, t: float) -> Array:
        added, scale = self._at(t)
        return scale * (super().exchange_rates(state, t) + (added.totals if added else 0))

    def _within_bounds(self, added: AddedDiffusion, u: Array) -> Array:
        """Return the sum of the fluxes into each cell, by Zalesak's limiter with the same bounds for all."""
        (first, second), size = added.of_cross_terms.coords, len(u)
        fluxes = added.of_cross_terms.data * (u[first] - u[second])
        takers, givers = np.where(fluxes > 0, first, second), np.where(fluxes > 0, second, first)
        fluxes, shares = np.abs(fluxes), np.ones(len(fluxes))
        low, high = min(self._bounds[0], u.min()), max(self._bounds[1], u.max())
        for cells, room in ((givers, u - low), (takers, high - u))[: 2 if high < np.inf else 1]:
            wanted, allowed = np.bincount(cells, fluxes, size), _ROOM * added.totals * room
            ratios = np.divide(allowed, wanted, out=np.ones(size), where=wanted > allowed)
            ratios[self._held] = 1
            np.minimum(shares, ratios[cells], out=shares)
        fluxes *= shares
        return np.bincount(takers, fluxes, size) - np.bincount(givers, fluxes, size)
