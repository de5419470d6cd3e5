"""Parts of elements, which are halved again and again."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.mesh.cells import CellType

_INSET = 1e-9
"""A box is this much smaller than its piece, so that data which jump along a face count as smooth."""

# Each corner of a child is the midpoint of two corners. In this order the tetrahedra do not degenerate.
_SIMPLEX_CHILDREN = {
    2: "00 01 02, 01 11 12, 02 12 22, 01 02 12",
    3: "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33, "
    "01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23",
}


@dataclass(frozen=True)
class Pieces:
    """Affine images of the reference cell `kind` within the reference cells of some elements.

    Every quantity that the elements interpolate is again a polynomial of this kind on a piece, so its values
    at the piece's nodes describe it exactly.
    """

    kind: CellType
    nodal: Array
    """The values of each quantity, with the shape (quantities, nodes, pieces)."""
    element: Indices
    share: Array
    """The fraction of the reference cell that each stands for."""
    depth: Indices

    def __len__(self) -> int:
        return len(self.element)

    def __getitem__(self, which: Array | Indices | slice) -> "Pieces":
        return Pieces(
            self.kind, self.nodal[:, :, which], self.element[which], self.share[which], self.depth[which]
        )

    @classmethod
    def joined(cls, parts: Sequence["Pieces"]) -> "Pieces":
        columns = zip(*((part.nodal, part.element, part.share, part.depth) for part in parts), strict=True)
        return cls(parts[0].kind, *(np.concatenate(column, axis=-1) for column in columns))

    def halved(self) -> "Pieces":
        """Return the 2^dimension children of each."""
        nodal = np.concatenate([weights @ self.nodal for weights in _child_weights(self.kind)], axis=-1)
        count = 2**self.kind.dimension
        element, share, depth = (
            np.tile(a, count) for a in (self.element, self.share / count, self.depth + 1)
        )
        return Pieces(self.kind, nodal, element, share, depth)

    def at(self, X: Array) -> Array:
        """Return the quantities (quantities, points, pieces) at X, (dimension, points[, pieces])."""
        if X.ndim == 2:
            return self.kind.values(X).T @ self.nodal
        values = self.kind.values(X.reshape(len(X), -1)).reshape(-1, *X.shape[1:])
        return np.einsum("kqn,vkn->vqn", values, self.nodal)

    def random_points(self, rng: np.random.Generator) -> Array:
        """Draw a uniformly distributed point in each child of each piece: (dimension, children, pieces)."""
        kind = self.kind
        X = rng.random((kind.dimension, 2**kind.dimension, len(self)))
        if kind.is_simplex:
            X = np.diff(np.sort(X, axis=0), axis=0, prepend=0)
        weights = kind.with_degree(1).values(X.reshape(len(X), -1)).reshape(-1, *X.shape[1:])
        return np.einsum("kcn,cka->acn", weights, _child_corners(kind))


def enclosure(kind: CellType, nodal: Array) -> tuple[Array, Array]:
    """Bound polynomials of this kind from their values (..., nodes, pieces), just inside the pieces."""
    low, high = nodal.min(axis=-2), nodal.max(axis=-2)
    margin = -_INSET * (high - low)
    if kind.degree == 2:
        straight = kind.with_degree(1).values(kind.nodes.T).T @ nodal[..., : kind.corners, :]
        margin += np.abs(nodal - straight).max(axis=-2)
    return low - margin, high + margin


@cache
def _child_corners(kind: CellType) -> Array:
    """Return the reference coordinates of the children's corners: (children, corners, dimension)."""
    corners = kind.with_degree(1).nodes
    if not kind.is_simplex or kind.dimension == 1:
        return np.array([(corners + shift) / 2 for shift in product((0, 1), repeat=kind.dimension)])
    children = _SIMPLEX_CHILDREN[kind.dimension].split(",")
    return corners[[[list(map(int, ends)) for ends in child.split()] for child in children]].mean(axis=2)


@cache
def _child_weights(kind: CellType) -> Array:
    """Return the matrices from the values at a piece's nodes to those at each child's nodes."""
    nodes = kind.with_degree(1).values(kind.nodes.T).T @ _child_corners(kind)
    return np.array([kind.values(X.T).T for X in nodes])
