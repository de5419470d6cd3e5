"""Algebraic flux correction: it undoes as much of the upwinding's diffusion as makes no new extreme."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from fracpde.arrays import Array, Indices, Matrix
from fracpde.backends.serial.limiter import Edges, Stencil, limited_fluxes
from fracpde.pointdata.pattern import Pattern


class Upwinding(NamedTuple):
    stencil: Stencil
    edges: Edges


def discrete_upwinding(pattern: Pattern, entries: Array) -> Array:
    """Return d_ij = max(a_ij, a_ji, 0), the least diffusion that leaves no coupling positive."""
    upwinding = np.maximum(np.maximum(entries, entries[pattern.transposed]), 0)
    upwinding[pattern.diagonal] = 0
    return upwinding


class EdgeGeometry:
    """The gradients at the nodes, and the vectors between neighbours.

    `leaders` has for each unknown the one that stands for all its equals. The limiter must see the neighbours
    beyond a periodic side, or it takes each node there for a peak.

    These vectors only choose the flux that is limited, so single precision serves.
    """

    def __init__(self, pattern: Pattern, weights: Array, offsets: Array, leaders: Indices) -> None:
        """`weights` and `offsets` have the shape (2 or 3, pairs): those of a `Stencil`, and x_i − x_j."""
        self._pattern = pattern
        self._rows, self._columns = (
            leaders[ends].astype(np.uint32) for ends in (pattern.rows, pattern.columns)
        )
        rows, columns = self._rows.copy(), self._columns.copy()
        is_kept = rows != columns
        # A node without neighbours stands as its own, since no row may be empty.
        alone = np.flatnonzero(np.bincount(rows[is_kept], minlength=pattern.size) == 0)
        own = pattern.diagonal[alone]
        rows[own], columns[own], is_kept[own] = alone, alone, True
        self._order = order = np.flatnonzero(is_kept)[np.argsort(rows[is_kept], kind="stable")]
        starts = np.searchsorted(rows[order], np.arange(pattern.size + 1)).astype(np.uint32)
        self._stencil = Stencil(starts, columns[order], np.ascontiguousarray(weights.T[order], np.float32))
        self._offsets = np.ascontiguousarray(offsets.T, np.float32)

    def upwinding(self, added: Array, entries: Array) -> Upwinding:
        """Describe the diffusion that was `added` to the matrix with these `entries`."""
        pattern = self._pattern
        pairs = self._order[((added > 0) & (self._rows != self._columns))[self._order]]
        # The row of the upwind node has the larger coupling.
        excess = (entries[pairs] - entries[pattern.transposed[pairs]]) / (2 * added[pairs])
        pairs, shares = pairs[excess > -1], (1 + np.minimum(excess[excess > -1], 1)) / 2
        edges = Edges(
            np.searchsorted(self._rows[pairs], np.arange(pattern.size + 1)).astype(np.uint32),
            self._columns[pairs],
            shares * added[pairs],
            self._offsets[pairs],
            np.bincount(self._rows, added, pattern.size),
        )
        return Upwinding(self._stencil, edges)


class FluxLimiter:
    """A `FluxCorrection` for the field in `row`. `upwinding(state, t)` is None where none is needed."""

    def __init__(
        self,
        row: int,
        prescribed: Indices,
        upwinding: Callable[[Array, float], Upwinding | None],
        reads: tuple[int, ...] = (),
        *,
        is_complete: bool = True,
    ) -> None:
        self.is_complete = is_complete
        self.row, self._prescribed, self.upwinding = row, prescribed, upwinding
        self.reads = tuple(sorted({row, *reads}))

    def residual(self, state: Array, t: float) -> Array:
        if (upwinding := self.upwinding(state, t)) is None:
            return np.zeros_like(state[0])
        return -limited_fluxes(*upwinding, state[self.row], self._prescribed)

    def exchange_rates(self, state: Array, t: float) -> Array:
        upwinding = self.upwinding(state, t)
        return np.zeros_like(state[0]) if upwinding is None else upwinding.edges.totals

    def jacobian(self, state: Array, t: float) -> Mapping[int, Matrix]:
        return {}
