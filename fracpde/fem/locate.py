"""Find wells and probes in the mesh."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.errors import InputError
from fracpde.fem.basis import Basis, at_centres, centre, dual_basis
from fracpde.fem.data.sampling import position
from fracpde.fem.space import Elements, Space
from fracpde.mesh.cells import CELL_TYPES, CellType
from fracpde.mesh.geometry import needed_coordinates

_CURVED_GAP = 0.25
"""How far a curved wall or surface may be from its cell, relative to the cell's size."""

_FLAT_GAP = 1e-3
"""The same for a flat one: coordinates are typed with a few digits."""

_SHARP_EDGE = np.sin(np.radians(50))


class Locator:
    def __init__(self, space: Space) -> None:
        self._space = space

    def __call__(self, given: Sequence[float] | Array, place: str) -> Basis:
        """The shape functions of the nearest cell, at the point."""
        space = self._space
        point = self._complete(given, place)
        candidates = space.cells(self._candidates(point))
        geometry = candidates.geometry()
        best, distance, weights = _nearest(geometry.kind, space.mesh.points[geometry.nodes] - point)
        cell = candidates[best : best + 1]
        allowed = _FLAT_GAP * _size(cell) + self._noise(point, _size(cell))
        if distance > allowed and distance > self._gap_to_curved_wall(point, candidates):
            low, high = space.coordinates.min(axis=1), space.coordinates.max(axis=1)
            shown = max(space.span, len(np.trim_zeros(np.abs(point) + np.abs(low), "b")))
            extent = ", ".join(
                f"{'xyz'[axis]} from {low[axis]:.9g} to {high[axis]:.9g}" for axis in range(shown)
            )
            raise InputError(
                f"{place}: the point {position(point)} lies outside the mesh, about {distance:.3g} away. "
                f"The mesh has {extent}. Move the point, and give it in the mesh's units after any scale."
            )
        return Basis(cell, (weights @ geometry.kind.nodes)[:, None])

    def _complete(self, given: Sequence[float] | Array, place: str) -> Array:
        span = self._axes
        if not span <= len(given) <= 3 or not np.isfinite(given).all():
            raise InputError(
                f"{place}: the mesh extends along {', '.join('xyz'[:span])}, "
                f"so a point needs {span} finite coordinates."
            )
        return np.concatenate([given, self._space.coordinates[len(given) :, 0]])

    @cached_property
    def _axes(self) -> int:
        return needed_coordinates(self._space.mesh.points, self._space.mesh.dimension)

    def _noise(self, point: Array, cell_size: float) -> float:
        """Return how far an export may have moved the mesh: off its plane, and by single precision."""
        rounding = float(np.finfo(np.float32).eps * np.linalg.norm(point))
        return min(rounding, cell_size) + float(self._space.extent[self._axes :].sum())

    @cached_property
    def _boxes(self) -> tuple[Array, Array]:
        """The lower and upper corners, (3, cells), of a generous box around each cell."""
        low, high = np.empty((2, 3, len(self._space.mesh.cells)))
        for batch in self._space.cells().geometry().batches(1):
            corners = np.take(self._space.coordinates, batch.nodes.T, axis=1)
            lowest, highest = corners.min(axis=1), corners.max(axis=1)
            margin = _CURVED_GAP * (highest - lowest).max(axis=0)
            these = slice(batch.owners[0], batch.owners[-1] + 1)
            low[:, these], high[:, these] = lowest - margin, highest + margin
        return low, high

    def _candidates(self, point: Array) -> Indices:
        low, high = self._boxes
        cells = np.flatnonzero((low[0] <= point[0]) & (point[0] <= high[0]))
        cells = cells[((point >= low[:, cells].T) & (point <= high[:, cells].T)).all(axis=1)]
        if len(cells):
            return cells
        node = np.abs(self._space.mesh.points - point).sum(axis=1).argmin()
        return np.flatnonzero((self._space.mesh.cells == node).any(axis=1))

    def _gap_to_curved_wall(self, point: Array, nearby: Elements) -> float:
        """How far the true shape may be from the mesh, judged by the angles between neighbouring facets."""
        space, mesh = self._space, self._space.mesh
        outer = space.facets(mesh.outer_facets.nodes, mesh.outer_facets.owners)
        gap = 0.0
        for shell in (outer, space.cells()):
            close = shell[np.flatnonzero(np.isin(shell.owners, nearby.owners))].straight()
            if len(close) and 0 < shell.kind.dimension < space.span:
                best, _, _ = _nearest(close.kind, mesh.points[close.nodes] - point)
                own = close[best : best + 1]
                neighbours = shell[np.flatnonzero(np.isin(shell.nodes, own.nodes).any(axis=1))]
                sines = np.linalg.norm(_projectors(neighbours) - _projectors(own), axis=(1, 2)) / np.sqrt(2)
                gap = max(gap, _CURVED_GAP * _size(own) * sines[sines < _SHARP_EDGE].max())
        return gap


def _size(element: Elements) -> float:
    return float(np.linalg.norm(np.ptp(element.space.mesh.points[element.nodes[0]], axis=0)))


def _projectors(elements: Elements) -> Array:
    """Onto each element's tangent space."""
    basis = at_centres(elements.straight())
    return np.einsum("acqm,adqm->mcd", basis.tangents, basis.metric[0])


def _nearest(kind: CellType, nodes: Array) -> tuple[int, float, Array]:
    """Of the cells with these nodes (cells, k, 3): the nearest to the origin, its distance, and the
    weights of its nodes at the nearest point. That point lies inside the cell or else on a facet."""
    weights, inside = _project(kind, nodes) if kind.dimension else (np.ones((len(nodes), 1)), True)
    distances = np.where(inside, np.linalg.norm(np.einsum("mk,mkc->mc", weights, nodes), axis=1), np.inf)
    best = int(distances.argmin())
    if kind.dimension and distances[best] > 1e-12 * np.abs(nodes[best]).max():
        facets = kind.facets
        facet_type = CELL_TYPES[kind.facet_type]
        number, distance, on_facet = _nearest(facet_type, nodes[:, facets].reshape(-1, facets.shape[1], 3))
        if distance <= distances[best]:
            cell, facet = divmod(number, len(facets))
            return cell, distance, np.bincount(facets[facet], on_facet, minlength=nodes.shape[1])
    return best, float(distances[best]), weights[best]


def _project(kind: CellType, nodes: Array) -> tuple[Array, Array]:
    """The origin's foot on each cell, by Gauss-Newton: the weights of the nodes, and if it is inside."""
    X = np.repeat(centre(kind), len(nodes), axis=1)
    for _ in range(20):
        values, slopes = kind.shape(X)
        dual, _ = dual_basis(np.einsum("kam,mkc->acm", slopes, nodes))
        step = np.nan_to_num(np.einsum("acm,km,mkc->am", dual, values, nodes))
        X, previous = np.clip(X - step, -0.25, 1.25), X
        if np.abs(X - previous).max() < 1e-13:
            break
    upper = X.sum(axis=0) if kind.is_simplex else X.max(axis=0)
    return kind.shape(X)[0].T, (X.min(axis=0) >= 0) & (upper <= 1)
