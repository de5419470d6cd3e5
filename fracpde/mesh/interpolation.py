"""Nodal values of a mesh at many arbitrary points."""

from functools import cached_property

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.mesh.cells import CELL_TYPES

_CANDIDATES = (1, 6, 40, 400)
"""A point is looked for in so many of the nearest cells, in turn. Slender cells need the most."""
_PAIRS_AT_ONCE, _ITERATIONS = 200_000, 12
_AT_A_NODE, _MARGIN = 1e-5, 0.25


class Interpolator:
    """Evaluates finite-element functions on some cells.

    Args:
        points: The nodes, with shape (nodes, 3).
        cell_type: The name of the cells' type.
        cells: The nodes of each cell.

    Example:
        >>> line = Interpolator(np.array([[0.0, 0, 0], [2, 0, 0]]), "line", np.array([[0, 1]]))
        >>> line(np.array([1.0, 5.0]), np.array([[0.5, 0, 0], [3, 0, 0]]))
        (array([2., 5.]), array([0. , 0.5]))
    """

    def __init__(self, points: Array, cell_type: str, cells: Indices) -> None:
        self._points, self._cell_type, self._cells = points, cell_type, cells

    def __call__(self, values: Array, targets: Array) -> tuple[Array, Array]:
        """Return the values at the targets, and how far each lies outside, in sizes of the nearest cell."""
        from scipy.spatial import KDTree

        distances, nearest = KDTree(self._points).query(targets, 2)
        result, gaps = values[nearest[:, 0]].astype(float), np.full(len(targets), np.inf)
        # Where two nodes coincide, as at a slit, only the cell can tell which one is meant.
        gaps[distances[:, 0] < _AT_A_NODE * distances[:, 1]] = 0
        centres = KDTree(sum(self._boxes) / 2)
        is_near = distances[:, 0] <= np.linalg.norm(self._boxes[1] - self._boxes[0], axis=1).max()
        for count in (min(count, len(self._cells)) for count in _CANDIDATES):
            missing = np.flatnonzero((gaps > 0) & (is_near | (count == 1)))
            for rows in np.array_split(missing, 1 + len(missing) * count // _PAIRS_AT_ONCE):
                cells = centres.query(targets[rows], count)[1].ravel()
                self._try_cells(values, targets, rows.repeat(count), cells, count == 1, result, gaps)
        return result, gaps

    @cached_property
    def _boxes(self) -> tuple[Array, Array]:
        nodes = self._points[self._cells]
        return nodes.min(axis=1), nodes.max(axis=1)

    def _try_cells(
        self,
        values: Array,
        targets: Array,
        rows: Indices,
        cells: Indices,
        always: bool,
        out: Array,
        gaps: Array,
    ) -> None:
        """For each target among `rows`, take the cell that is nearer than any before."""
        low, high = (corner[cells] for corner in self._boxes)
        sizes = np.linalg.norm(high - low, axis=1)
        near = always | (np.maximum(low - targets[rows], targets[rows] - high).max(axis=1) <= _MARGIN * sizes)
        rows, nodes, sizes = rows[near], self._cells[cells[near]], sizes[near]
        if not len(rows):
            return
        offsets = self._points[nodes] - targets[rows, None]
        weights = self._weights_at_origin(offsets)
        distances = np.linalg.norm(np.einsum("km,mkc->mc", weights, offsets), axis=1)
        rounding = 1e-15 * np.abs(targets[rows]).max(axis=1) + 1e-13 * sizes
        found = np.where(distances > rounding, distances / sizes, 0)
        np.minimum.at(gaps, rows, found)
        best = found == gaps[rows]
        out[rows[best]] = np.einsum("km,mk...->m...", weights[:, best], values[nodes[best]])

    def _weights_at_origin(self, nodes: Array) -> Array:
        """Find the origin in each cell by Gauss-Newton, and return the shape functions at or near it."""
        kind = CELL_TYPES[self._cell_type]
        X = np.repeat(kind.nodes.mean(axis=0)[:, None], len(nodes), axis=1)
        for _ in range(_ITERATIONS):
            shapes, slopes = kind.shape(X)
            tangents = np.einsum("kam,mkc->mac", slopes, nodes)
            normal = tangents @ tangents.transpose(0, 2, 1)
            # A collapsed corner, such as a pyramid's apex, has a singular Jacobian.
            normal += 1e-15 * normal.max(axis=(1, 2), keepdims=True) * np.eye(len(X))
            step = np.linalg.solve(normal, tangents @ np.einsum("km,mkc->mc", shapes, nodes)[..., None])
            X, before = np.clip(X - step[..., 0].T, -_MARGIN, 1 + _MARGIN), X
            if np.abs(X - before).max() < 1e-13:
                break
        X, simplex = np.clip(X, 0, 1), slice(kind.family.simplex_axes)
        X[simplex] /= np.maximum(X[simplex].sum(axis=0), 1)
        return kind.shape(X)[0]
