"""The compiled form of closing a block of real modes, for long real vectors.

BLAS is slow at such thin products, and would pass over the modes four times. Here all the work on one
cache line of every row is done at once, while later lines are being fetched.
"""

import numpy as np
from numpy import uint64 as unsigned

from fracpde.arrays import Array
from fracpde.backends.serial.jit import inlined, kernel
from fracpde.backends.serial.simd import Quad, add_product, load, prefetch, repeat, store

_LINE = 8
"""Floats in a cache line."""
_AHEAD = 4 * _LINE


def lined_rows(count: int, size: int) -> Array:
    """Zeros, in rows that begin on cache lines and are padded to whole ones."""
    # With an odd number of lines in a row, the lines of one column do not compete for a place in the cache.
    stride = _LINE * (-(-size // _LINE) | 1)
    space = np.zeros(count * stride + _LINE)
    first = -space.ctypes.data // space.itemsize % _LINE
    return space[first : first + count * stride].reshape(count, stride)


class BlockCloser:
    """Does to `lined_rows` [modes | window | block] what `ModalHistory` does with NumPy."""

    def __init__(self, decay: Array, intake: Array, outlook: Array, window: int, rows: Array) -> None:
        # Rows are updated four at a time. Those past the last mode are given what they hold.
        spare = -len(decay) % 4
        kept = np.pad(decay.ravel(), (0, spare), constant_values=1)
        self._arguments = (rows, len(decay), window, kept, np.pad(intake, ((0, spare), (0, 0))), outlook)

    def __call__(self) -> None:
        _close_lines(*self._arguments)


@inlined
def _line(rows: Array, at: int) -> tuple[Quad, Quad]:
    return load(rows, at), load(rows, at + 4)


@inlined
def _put(rows: Array, at: int, line: tuple[Quad, Quad]) -> None:
    store(rows, at, line[0])
    store(rows, at + 4, line[1])


@inlined
def _plus(total: tuple[Quad, Quad], factor: float, line: tuple[Quad, Quad]) -> tuple[Quad, Quad]:
    return add_product(total[0], repeat(factor), line[0]), add_product(total[1], repeat(factor), line[1])


@inlined
def _update(rows: Array, target: int, kept: Array | None, matrix: Array, source: int) -> None:
    """The lines from `target` down become kept · themselves + matrix @ the lines from `source` down."""
    stride, zero = rows.shape[1], (repeat(0.0), repeat(0.0))
    for i in range(0, len(matrix), 4):
        at = target + i * stride
        p, q, r, s = unsigned(i), unsigned(i + 1), unsigned(i + 2), unsigned(i + 3)
        a = b = c = d = zero
        for k in range(4):
            prefetch(rows, at + k * stride + _AHEAD)
        if kept is not None:
            a = _plus(a, kept[p], _line(rows, at))
            b = _plus(b, kept[q], _line(rows, at + stride))
            c = _plus(c, kept[r], _line(rows, at + 2 * stride))
            d = _plus(d, kept[s], _line(rows, at + 3 * stride))
        for k in range(matrix.shape[1]):
            line, j = _line(rows, source + k * stride), unsigned(k)
            a, b = _plus(a, matrix[p, j], line), _plus(b, matrix[q, j], line)
            c, d = _plus(c, matrix[r, j], line), _plus(d, matrix[s, j], line)
        _put(rows, at, a)
        _put(rows, at + stride, b)
        _put(rows, at + 2 * stride, c)
        _put(rows, at + 3 * stride, d)


@kernel
def _close_lines(rows: Array, modes: int, window: int, decay: Array, intake: Array, outlook: Array) -> None:
    stride, block = rows.shape[1], len(outlook)
    for column in range(0, stride, _LINE):
        oldest = column + modes * stride
        _update(rows, column, decay, intake, oldest)
        for at in range(oldest, oldest + window * stride, stride):
            prefetch(rows, at + _AHEAD)
            _put(rows, at, _line(rows, at + block * stride))
        _update(rows, oldest + window * stride, None, outlook, column)
