"""Products with the rows of an array that has few of them, each as long as a field."""

import numpy as np

from fracpde.arrays import Array

# From about here on, the linear solver has loaded numba anyway.
_COMPILED_SIZE = 30_000
_MOST_ROWS = 12


def dots(rows: Array, vectors: Array) -> Array:
    """Return rows @ vectors.T."""
    if not _is_tall(rows, vectors):
        return rows @ vectors.T
    from fracpde.integrators.projection.tall_kernels import add_dots

    count, stop = (size - size % 4 for size in vectors.shape)
    out = rows[:, stop:] @ vectors[:, stop:].T
    add_dots(np.ascontiguousarray(rows), vectors[:count], stop, out)
    for j in range(count, len(vectors)):
        out[:, j] = rows @ vectors[j]
    return out


def add_combination(factors: Array, vectors: Array, out: Array) -> None:
    """Add factors @ vectors to `out`, whose rows follow each other in memory."""
    if not _is_tall(factors, vectors):
        out += factors @ vectors
        return
    from fracpde.integrators.projection.tall_kernels import add_combinations

    stop, spare = vectors.shape[1] - vectors.shape[1] % 4, len(vectors) % 4
    assert out.flags.c_contiguous
    assert out.shape == (len(factors), vectors.shape[1])
    add_combinations(np.ascontiguousarray(factors[:, spare:]), vectors[spare:], stop, out)
    if spare:  # The first four vectors take their turn, with zeros for those that have had it.
        add_combinations(np.pad(factors[:, :spare], ((0, 0), (0, 4 - spare))), vectors[:4], stop, out)
    out[:, stop:] += factors @ vectors[:, stop:]


def _is_tall(rows: Array, vectors: Array) -> bool:
    is_large = len(vectors) >= 4 and vectors.shape[1] >= _COMPILED_SIZE
    return is_large and rows.ndim == 2 and len(rows) <= _MOST_ROWS and vectors.flags.c_contiguous
