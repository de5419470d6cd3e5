"""Combinations of a few vectors, each as long as a field. Long ones go through compiled kernels."""

import numpy as np

from fracpde.arrays import Array

# From about here on, the linear solver has loaded numba anyway.
_LONG_VECTOR, _COMPILED_SIZE = 16_000, 30_000
_MOST_ROWS = 12


def is_long(vector: Array) -> bool:
    """Tell whether a kernel should work on this vector."""
    return len(vector) >= _LONG_VECTOR and vector.dtype == float


def combine(a: float, x: Array, b: float, y: Array, out: Array, adds: bool = False) -> None:
    """Write a x + b y to `out`, or add it. A long vector takes one pass, where NumPy would take three."""
    if is_long(out) and out.shape == x.shape == y.shape:
        from fracpde.backends.compiled import combinations

        combinations.combine(a, x, b, y, adds, out)
    elif adds:
        out += a * x + b * y
    else:
        np.add(a * x, b * y, out=out)


def dots(rows: Array, vectors: Array) -> Array:
    """Return rows @ vectors.T."""
    if not _is_tall(rows, vectors):
        return rows @ vectors.T
    from fracpde.backends.compiled.combinations import add_dots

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
    from fracpde.backends.compiled.combinations import add_combinations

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
