"""The vectors onto which one field is projected."""

import numpy as np
from scipy.linalg.blas import daxpy

from fracpde import ranks
from fracpde.arrays import Array
from fracpde.backends.vectors import add_combination, dots

# Less than this share of a vector is what rounding leaves of one that the basis holds already.
_DEPENDENCE_LIMIT = 1e-13
_MOST_BYTES = 3e9


def vectors_that_fit(size: int) -> int:
    """Return how many vectors of its own `size` every rank may keep."""
    return int(ranks.minimum(_MOST_BYTES // (8 * size)))


class Basis:
    """Vectors that are orthonormal under the positive `weights`, and as many nodes that determine them.

    The nodes are those of discrete empirical interpolation: each is where its vector differs most from its
    interpolant at the earlier ones. So the values there stand for the maximum norm of any combination.
    The first vectors and the first nodes are a basis too.
    """

    def __init__(self, weights: Array, capacity: int) -> None:
        self._weights = ranks.without_ghosts(weights)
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
        return ranks.total(dots(vectors * self._weights, self.vectors))

    def extend(self, vectors: Array) -> None:
        """Add what is new in each row, as far as there is room. This overwrites the rows."""
        peaks = ranks.maximum(np.maximum(vectors.max(axis=1), -vectors.min(axis=1)))
        vectors /= np.where(peaks > 0, peaks, 1)[:, None]
        new, old = np.ascontiguousarray(vectors), self.vectors
        # The first pass may lose most digits of a vector, so a second one follows.
        for least in (_DEPENDENCE_LIMIT, 0.1):
            weighted = new * self._weights
            lengths = np.sqrt(ranks.total(np.array([a @ b for a, b in zip(new, weighted, strict=True)])))
            add_combination(-ranks.total(dots(weighted, old)), old, new)
            new = self._orthonormal(new, least * lengths, weighted)
        new = new[: len(self._rows) - len(self)]
        self._rows[len(old) : len(old) + len(new)] = misfits = new
        at_nodes = [ranks.at(rows, self.nodes).T for rows in (old, new)]
        add_combination(-np.linalg.solve(*at_nodes).T, old, misfits)
        for k, misfit in enumerate(misfits):
            self.nodes.append(ranks.peak(misfit))
            pivot, *heights = ranks.at(misfits[k:], self.nodes[-1:])[:, 0]
            for later, height in zip(misfits[k + 1 :], heights, strict=True):
                daxpy(misfit, later, a=-height / pivot)

    def _orthonormal(self, rows: Array, shortest: Array, weighted: Array) -> Array:
        """Apply Gram-Schmidt to the rows in place, and drop those of which too little is left."""
        count = 0
        for row, least in zip(rows, shortest, strict=True):
            for earlier, weights in zip(rows[:count], weighted, strict=False):
                daxpy(earlier, row, a=-ranks.total(weights @ row))
            np.multiply(row, self._weights, out=weighted[count])
            if (length := np.sqrt(ranks.total(row @ weighted[count]))) > least:
                np.multiply(row, 1 / length, out=rows[count])
                weighted[count] *= 1 / length
                count += 1
        return rows[:count]
