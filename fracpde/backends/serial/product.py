"""Products of one fixed matrix with many vectors."""

import numpy as np

from fracpde.arrays import Array, Indices, Matrix
from fracpde.backends.interface import Product
from fracpde.backends.serial.matrices import is_diagonal

# Up to this size SciPy's dispatch costs more than multiplying the zeros.
_DENSE_SIZE = 64
_LONG_VECTOR = 12_000


def multiplier(matrix: Matrix) -> Product:
    """The product with any real or complex matrix, without compiling anything."""
    if is_diagonal(matrix):
        diagonal = matrix.diagonal()

        def product(x: Array, out: Array) -> None:
            np.multiply(diagonal, x, out)

    else:
        operator = matrix.toarray() if max(matrix.shape) <= _DENSE_SIZE else matrix

        def product(x: Array, out: Array) -> None:
            out[...] = operator.dot(x)

    return product


def unsigned_indices(matrix: Matrix) -> list[Indices]:
    """The starts of the rows and the columns of the entries, as the kernels take them."""
    return [part.astype(np.int32, copy=False).view(np.uint32) for part in (matrix.indptr, matrix.indices)]


def is_long(vector: Array) -> bool:
    """Tell whether a kernel should work on this vector. From about here on, the solver has loaded numba."""
    return len(vector) >= _LONG_VECTOR and vector.dtype == float


def combine(a: float, x: Array, b: float, y: Array, out: Array, adds: bool = False) -> None:
    """Write a x + b y to `out`, or add it. A long vector takes one pass, where NumPy would take three."""
    if is_long(out) and out.shape == x.shape == y.shape:
        from fracpde.backends.serial import kernels

        kernels.combine(a, x, b, y, adds, out)
    elif adds:
        out += a * x + b * y
    else:
        np.add(a * x, b * y, out=out)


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
