"""Products of one fixed matrix with many vectors."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from fracpde.arrays import Array, Matrix

Product: TypeAlias = Callable[[Array, Array], None]
"""`product(x, out)` sets `out` to the matrix times `x`. The two must not overlap."""

# Up to this size SciPy's dispatch costs more than multiplying the zeros.
DENSE_SIZE = 64


def is_diagonal(matrix: Matrix) -> bool:
    """Whether the matrix is square and holds only zeros off its diagonal."""
    rows, columns = matrix.shape
    return rows == columns and np.count_nonzero(matrix.data) == np.count_nonzero(matrix.diagonal())


def multiplier(matrix: Matrix) -> Product:
    """The product with any real or complex matrix, without compiling anything."""
    if is_diagonal(matrix):
        diagonal = matrix.diagonal()

        def product(x: Array, out: Array) -> None:
            np.multiply(diagonal, x, out)

    else:
        operator = matrix.toarray() if max(matrix.shape) <= DENSE_SIZE else matrix

        def product(x: Array, out: Array) -> None:
            out[...] = operator.dot(x)

    return product
