"""The compiled update of the modal history at the end of a block of steps, for long real vectors.

BLAS is slow at such thin products, and would pass over the modes four times. Here all the work on one
cache line of every row is done at once, while later lines are being fetched.
"""

import numpy as np
from numpy import uint64 as unsigned

from fracpde.arrays import Array
from fracpde.backends.compiled.jit import inlined, kernel
from fracpde.backends.compiled.simd import Vector, add_product, broadcast, load, prefetch, store

Line = tuple[Vector, Vector]
_LINE = 8
"""A cache line holds this many floats."""
_PREFETCH_DISTANCE = 4 * _LINE


def lined_rows(count: int, size: int) -> Array:
    """Zeros, in rows that begin on cache lines and are padded to whole ones."""
    # With an odd number of lines in a row, the lines of one column do not compete for a place in the cache.
    stride = _LINE * (-(-size // _LINE) | 1)
    space = np.zeros(count * stride + _LINE)
    first = -space.ctypes.data // space.itemsize % _LINE
    return space[first : first + count * stride].reshape(count, stride)


class BlockCloser:
    """Updates the aligned rows [modes | window | block] as `ExponentialSumHistory` does with NumPy."""

    def __init__(self, decay: Array, intake: Array, outlook: Array, window: int, rows: Array) -> None:
        # Rows are updated four at a time. The padding leaves those past the last mode unchanged.
        spare = -len(decay) % 4
        kept = np.pad(decay.ravel(), (0, spare), constant_values=1)
        self._arguments = (rows, len(decay), window, kept, np.pad(intake, ((0, spare), (0, 0))), outlook)

    def __call__(self) -> None:
        _close_lines(*self._arguments)


@inlined
def _load_line(rows: Array, at: int) -> Line:
    return load(rows, at), load(rows, at + 4)


@inlined
def _store_line(rows: Array, at: int, line: Line) -> None:
    store(rows, at, line[0])
    store(rows, at + 4, line[1])


@inlined
def _add_scaled(total: Line, factor: float, line: Line) -> Line:
    return add_product(total[0], broadcast(factor), line[0]), add_product(
        total[1], broadcast(factor), line[1]
    )


@inlined
def _update(rows: Array, target: int, kept: Array | None, matrix: Array, source: int) -> None:
    """The lines from `target` down become kept · themselves + matrix @ the lines from `source` down."""
    stride, zero = rows.shape[1], (broadcast(0.0), broadcast(0.0))
    for i in range(0, len(matrix), 4):
        at = target + i * stride
        p, q, r, s = unsigned(i), unsigned(i + 1), unsigned(i + 2), unsigned(i + 3)
        a = b = c = d = zero
        for k in range(4):
            prefetch(rows, at + k * stride + _PREFETCH_DISTANCE)
        if kept is not None:
            a = _add_scaled(a, kept[p], _load_line(rows, at))
            b = _add_scaled(b, kept[q], _load_line(rows, at + stride))
            c = _add_scaled(c, kept[r], _load_line(rows, at + 2 * stride))
            d = _add_scaled(d, kept[s], _load_line(rows, at + 3 * stride))
        for k in range(matrix.shape[1]):
            line, j = _load_line(rows, source + k * stride), unsigned(k)
            a, b = _add_scaled(a, matrix[p, j], line), _add_scaled(b, matrix[q, j], line)
            c, d = _add_scaled(c, matrix[r, j], line), _add_scaled(d, matrix[s, j], line)
        _store_line(rows, at, a)
        _store_line(rows, at + stride, b)
        _store_line(rows, at + 2 * stride, c)
        _store_line(rows, at + 3 * stride, d)


@kernel
def subtract_rows(weights: Array, rows: Array, factor: float, vector: Array, out: Array) -> None:
    """out += factor · vector − weights @ the first rows, which may be longer than `out`."""
    stride, stop = rows.shape[1], len(out) - len(out) % _LINE
    for column in range(0, stop, _LINE):
        line = _add_scaled(_load_line(out, column), factor, _load_line(vector, column))
        for k in range(len(weights)):
            prefetch(rows, k * stride + column + 2 * _PREFETCH_DISTANCE)
            line = _add_scaled(line, -weights[unsigned(k)], _load_line(rows, k * stride + column))
        _store_line(out, column, line)
    for column in range(stop, len(out)):
        out[column] += factor * vector[column]
        for k in range(len(weights)):
            out[column] -= weights[k] * rows[k, column]


@kernel
def _close_lines(rows: Array, modes: int, window: int, decay: Array, intake: Array, outlook: Array) -> None:
    stride, block = rows.shape[1], len(outlook)
    for column in range(0, stride, _LINE):
        oldest = column + modes * stride
        _update(rows, column, decay, intake, oldest)
        for at in range(oldest, oldest + window * stride, stride):
            prefetch(rows, at + _PREFETCH_DISTANCE)
            _store_line(rows, at, _load_line(rows, at + block * stride))
        _update(rows, oldest + window * stride, None, outlook, column)
