"""The vectors onto which one field is projected."""

import numpy as np

from fracpde.arrays import Array

# Less than this share of a vector is what rounding leaves of one that the basis holds already.
_DEPENDENT = 1e-13


class Basis:
    """Vectors that are orthonormal under the positive `weights`, and as many nodes that determine them.

    The nodes are those of discrete empirical interpolation: each is where its vector differs most from its
    interpolant at the earlier ones. So the values there stand for the maximum norm of any combination.
    The first vectors and the first nodes are a basis too.
    """

    def __init__(self, weights: Array, capacity: int) -> None:
        self._weights = weights
        # The system provides the memory of a row only when it is written to.
        self._rows = np.empty((capacity, len(weights)))
        self.nodes: list[int] = []

    def __len__(self) -> int:
        return len(self.nodes)

    @property
    def vectors(self) -> Array:
        return self._rows[: len(self)]

    def copy(self, capacity: int) -> "Basis":
        other = Basis(self._weights, max(capacity, len(self)))
        other._rows[: len(self)], other.nodes = self.vectors, list(self.nodes)
        return other

    def coefficients(self, vectors: Array) -> Array:
        """Return the coefficients of the best approximation of each row."""
        return (vectors * self._weights) @ self.vectors.T

    def extend(self, vectors: Array) -> None:
        """Add what is new in each row, as far as there is room."""
        peaks = np.abs(vectors).max(axis=1)
        new = vectors[peaks > 0] / peaks[peaks > 0, None]
        # The first pass may lose most digits of a vector, so a second one follows.
        for least in (_DEPENDENT, 0.1):
            lengths = np.sqrt(new**2 @ self._weights)
            new -= self.coefficients(new) @ self.vectors
            new = self._orthonormal(new, least * lengths)
        new, old = new[: len(self._rows) - len(self)], self.vectors
        misfits = new - np.linalg.solve(old[:, self.nodes].T, new[:, self.nodes].T).T @ old
        self._rows[len(old) : len(old) + len(new)] = new
        for k, misfit in enumerate(misfits):
            node = int(np.abs(misfit).argmax())
            self.nodes.append(node)
            misfits[k + 1 :] -= np.outer(misfits[k + 1 :, node] / misfit[node], misfit)

    def _orthonormal(self, rows: Array, shortest: Array) -> Array:
        """Apply Gram-Schmidt to the rows in place, and drop those of which too little is left."""
        count = 0
        for row, least in zip(rows, shortest, strict=True):
            if count:
                row -= (rows[:count] @ (row * self._weights)) @ rows[:count]
            if (length := np.sqrt(row**2 @ self._weights)) > least:
                np.divide(row, length, out=rows[count])
                count += 1
        return rows[:count]
