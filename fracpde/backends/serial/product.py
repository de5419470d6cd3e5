"""Products of one fixed matrix with many vectors."""

from functools import partial

import numpy as np

from fracpde.arrays import Array, Indices, Matrix
from fracpde.backends.interface import Product
from fracpde.backends.matrices import is_diagonal

# Up to this size SciPy's dispatch costs more than multiplying the zeros.
_DENSE_SIZE = 64


def multiplier(matrix: Matrix) -> Product:
    """The product with any real or complex matrix, without compiling anything."""
    if is_diagonal(matrix):
        return partial(np.multiply, matrix.diagonal())
    operator = matrix.toarray() if max(matrix.shape) <= _DENSE_SIZE else matrix

    def product(x: Array, out: Array) -> None:
        out[...] = operator @ x

    return product


def unsigned_indices(matrix: Matrix) -> list[Indices]:
    """The starts of the rows and the columns of the entries, as the kernels take them."""
    return [part.astype(np.int32, copy=False).view(np.uint32) for part in (matrix.indptr, matrix.indices)]


def compiled_multiplier(matrix: Matrix) -> Product:
    """The product by a compiled kernel, which holds the GIL for only a microsecond."""
    from fracpde.backends.serial.kernels import multiply

    if is_diagonal(matrix):
        return multiplier(matrix)
    indptr, indices = unsigned_indices(matrix)
    data, shape = np.ascontiguousarray(matrix.data, np.result_type(matrix.dtype, float)), matrix.shape

    def product(x: Array, out: Array) -> None:
        if (len(out), len(x)) != shape:  # The kernel checks no bounds.
            raise ValueError(f"a matrix of shape {shape} cannot map {len(x)} numbers to {len(out)}")
        if x.dtype == data.dtype:
            multiply(indptr, indices, data, x, out)
        elif x.dtype.kind == "c":
            multiply(indptr, indices, data, x.real, out.real)
            multiply(indptr, indices, data, x.imag, out.imag)
        else:
            multiply(indptr, indices, data, x.astype(data.dtype), out)

    return product
