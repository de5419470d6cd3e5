"""Jacobians of cells: their measures, their orientation, and whether they are flat or folded."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.errors import InputError
from fracpde.mesh.cells import CellType
from fracpde.mesh.topology import chunks

FLAT_TOLERANCE = 1e-6
CURVED_TOLERANCE = 1e-3
"""Relative changes of a measure that the user is told of."""

_SAMPLES_A_CHUNK = 2**15
# A cell is degenerate if it is thinner than these shares of its coordinates or of its length.
_COORDINATE_ROUNDING, _LEAST_THICKNESS = 1e-14, 1e-12
# Corners of 180° have a zero Jacobian, which the digits in a file leave a little to either side.
_FOLD = 1e-4
# A mesh counts as flat if its extent across is less than this share of its width.
_NOISE = 1e-5
# Squares of areas must neither overflow nor vanish.
_LENGTHS = (1e-50, 1e50)


def _is_affine(kind: CellType) -> bool:
    return kind.is_simplex and kind.degree == 1


def _measuring_rule(kind: CellType) -> tuple[Array, Array]:
    """The rule is exact for volumes and flat areas. Curved lines and surfaces need more points."""
    if _is_affine(kind):
        return kind.quadrature(1)
    if kind.dimension < 3:
        return kind.quadrature(7)
    return kind.quadrature(3 if kind.is_simplex or kind.degree == 1 else 5)


def _tangents(points: Array, cells: Indices, kind: CellType, X: Array) -> Iterator[tuple[slice, Array]]:
    """Chunks of cells with the derivatives of their maps at X: (dimension, 3, q, cells)."""
    gradients = kind.shape(X)[1].transpose(1, 2, 0)[:, None]
    for rows in chunks(len(cells), _SAMPLES_A_CHUNK // X.shape[1]):
        nodes = np.ascontiguousarray(points.take(cells[rows].T, axis=0).transpose(2, 0, 1))
        # Differences first: coordinates far from the origin would lose their digits in the sum.
        yield rows, gradients @ (nodes - nodes[:, :1])


def cross(a: Array, b: Array) -> Array:
    """Return the cross product of vectors whose components lie along the first axis."""
    return np.array([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])


def dot(a: Array, b: Array) -> Array:
    return np.einsum("i...,i...->...", a, b)


def _norm(vectors: Array) -> Array:
    return np.abs(vectors[0]) if len(vectors) == 1 else np.sqrt(dot(vectors, vectors))


def _element(tangents: Array) -> Array:
    """Return the oriented measure element (a tangent, a normal or a determinant), components first."""
    if len(tangents) == 1:
        return tangents[0]
    if len(tangents) == 2:
        return cross(tangents[0], tangents[1])
    # In a needle all tangents are nearly parallel: without their common part the products do not cancel.
    first = tangents[0]
    square = np.maximum(dot(first, first), np.finfo(float).tiny)
    second, third = (other - first * (dot(first, other) / square) for other in tangents[1:])
    return dot(first, cross(second, third))[None]


def cell_measures(points: Array, cells: Indices, kind: CellType) -> Array:
    """The length, area or volume of each cell; a vertex counts as one."""
    measures = np.ones(len(cells))
    if kind.dimension:
        X, weights = _measuring_rule(kind)
        for rows, tangents in _tangents(points, cells, kind, X):
            measures[rows] = weights @ _norm(_element(tangents))
    return measures


@dataclass(frozen=True)
class CellQuality:
    """The mean tangent, normal or determinant of each cell, and which cells are degenerate or folded."""

    direction: Array
    degenerate: Array
    folded: Array

    def is_negative(self, positive: Array | None) -> Array:
        """Which cells point against `positive_direction`; none if there is no such direction."""
        return np.zeros_like(self.folded) if positive is None else self.direction @ positive < 0


def cell_quality(points: Array, cells: Indices, kind: CellType) -> CellQuality:
    """Sample each Jacobian at the nodes and the Gauss points. No test depends on the unit of length."""
    X, weights = _measuring_rule(kind)
    samples = X if _is_affine(kind) else np.hstack([X, kind.nodes.T])
    weights = np.pad(weights / weights.sum(), (0, samples.shape[1] - len(weights)))
    direction = np.empty((len(cells), 1 if kind.dimension == 3 else 3))
    degenerate, folded = np.empty((2, len(cells)), dtype=bool)
    for rows, tangents in _tangents(points, cells, kind, samples):
        element = _element(tangents)
        mean, size = weights @ element, weights @ _norm(element)
        threshold = _degeneracy_threshold(weights @ np.abs(tangents), points[cells[rows, 0]].T)
        along_mean = dot(element, mean[:, None]).min(axis=0)
        direction[rows] = mean.T
        degenerate[rows] = size <= threshold
        folded[rows] = (along_mean < -(_FOLD * size + threshold) * _norm(mean)) | (_norm(mean) <= threshold)
    return CellQuality(direction, degenerate, folded & ~degenerate)


def _degeneracy_threshold(spans: Array, position: Array) -> Array:
    """The Jacobian of a cell of no real thickness, given the extent of its tangents (dimension, 3, cells)."""
    length = spans.max(axis=(0, 1))
    thickness = np.maximum(_COORDINATE_ROUNDING * np.abs(position).max(axis=0), _LEAST_THICKNESS * length)
    if len(spans) < 3:
        return thickness * length ** (len(spans) - 1)
    return thickness * np.max([_norm(cross(spans[i - 1], spans[i])) for i in range(3)], axis=0)


def positive_direction(points: Array, dimension: int) -> Array | None:
    """Return the direction of a positively oriented cell, or None on a bent line or surface."""
    if dimension == 3:
        return np.ones(1)
    centred = points - points[0]
    axes = np.linalg.eigh(centred.T @ centred)[1]
    across = np.abs(centred @ axes[:, : 3 - dimension]).max()
    if across > 1e-9 * np.abs(centred).max() + _COORDINATE_ROUNDING * np.abs(points).max():
        return None
    direction = axes[:, 2 if dimension == 1 else 0]
    return direction * np.sign(direction[np.abs(direction) > 0.5][0])


def varying_axes(points: Array, dimension: int) -> Array:
    """Mark the axes along which a mesh of this dimension extends by more than the noise of an export."""
    extent = np.ptp(points, axis=0)
    return extent > max(_NOISE * np.sort(extent)[-dimension], _COORDINATE_ROUNDING * extent.max())


def needed_coordinates(points: Array, dimension: int) -> int:
    """Count how many of x, y and z it takes to tell the points of a mesh apart."""
    return int(np.flatnonzero(varying_axes(points, dimension))[-1]) + 1


def radial_weight(radius: Array, power: int) -> Array:
    """Return the length of the circle (power 1) or the area of the sphere (power 2) of each radius."""
    return 2 * power * np.pi * np.maximum(radius, 0) ** power


def require_sane_size(extent: float, place: str) -> None:
    if not _LENGTHS[0] <= extent <= _LENGTHS[1]:
        raise InputError(
            f"{place}: the mesh would reach {extent:.3g} from the origin, and floating point serves only "
            f"from {_LENGTHS[0]:g} to {_LENGTHS[1]:g}. Choose another unit of length."
        )


def position(points: Array) -> str:
    """The centre of some points, for a message."""
    centre = points.reshape(-1, 3).mean(axis=0) + 0.0
    return "(" + ", ".join(f"{x:.10g}" for x in centre) + ")"


def largest_change(before: Mapping[str, float], after: Mapping[str, float], tolerance: float) -> str | None:
    """Describe the measure that changed most, if any changed by more than the tolerance."""
    changes = {name: abs(after.get(name, 0.0) / old - 1) for name, old in before.items() if old}
    name = max(changes, key=changes.__getitem__)
    if changes[name] <= tolerance:
        return None
    return (
        f"changes the measure of {name} from {before[name]:.7g} to {after.get(name, 0.0):.7g} "
        f"(by {100 * changes[name]:.2g}%)"
    )
