"""The compiled form of closing a block of real modes, for long real vectors.

BLAS is slow at such thin products, and would pass over the modes four times. Here a narrow tile of all
rows is copied into the first-level cache, both products are taken there, and it is copied back.
"""

import numpy as np
from numpy import uint64 as unsigned

from fracpde.arrays import Array
from fracpde.linalg.jit import inlined, kernel

TILE = 128
_CACHE_LINE = 64


class BlockCloser:
    """Does to rows [modes | window | block] what `ModalHistory` does with NumPy."""

    def __init__(self, decay: Array, intake: Array, outlook: Array, window: int) -> None:
        padded = [np.pad(matrix, [(0, -size % 4) for size in matrix.shape]) for matrix in (intake, outlook)]
        size = 3 * max(*padded[0].shape, *padded[1].shape) * TILE
        # A load that straddles two cache lines takes twice as long.
        space = np.zeros(size + _CACHE_LINE)
        tiles = space[-space.ctypes.data % _CACHE_LINE // space.itemsize :][:size].reshape(3, -1)
        self._arguments = (decay.ravel(), padded[0], padded[1], window, tiles)

    def __call__(self, rows: Array) -> None:
        _close_tiles(rows, *self._arguments)


@inlined
def _add_product(matrix: Array, source: Array, target: Array) -> None:
    """target += matrix @ source for flat tiles, four rows by four at a time; `matrix` is padded to suit."""
    for i in range(0, matrix.shape[0], 4):
        out = target[i * TILE : (i + 4) * TILE]
        for k in range(0, matrix.shape[1], 4):
            rows = source[k * TILE : (k + 4) * TILE]
            a0, a1, a2, a3 = matrix[i, k], matrix[i, k + 1], matrix[i, k + 2], matrix[i, k + 3]
            b0, b1, b2, b3 = (
                matrix[i + 1, k],
                matrix[i + 1, k + 1],
                matrix[i + 1, k + 2],
                matrix[i + 1, k + 3],
            )
            c0, c1, c2, c3 = (
                matrix[i + 2, k],
                matrix[i + 2, k + 1],
                matrix[i + 2, k + 2],
                matrix[i + 2, k + 3],
            )
            d0, d1, d2, d3 = (
                matrix[i + 3, k],
                matrix[i + 3, k + 1],
                matrix[i + 3, k + 2],
                matrix[i + 3, k + 3],
            )
            for j in range(TILE):
                p, q, r, s = unsigned(j), unsigned(j + TILE), unsigned(j + 2 * TILE), unsigned(j + 3 * TILE)
                w, x, y, z = rows[p], rows[q], rows[r], rows[s]
                out[p] = out[p] + a0 * w + a1 * x + a2 * y + a3 * z
                out[q] = out[q] + b0 * w + b1 * x + b2 * y + b3 * z
                out[r] = out[r] + c0 * w + c1 * x + c2 * y + c3 * z
                out[s] = out[s] + d0 * w + d1 * x + d2 * y + d3 * z


@inlined
def _copy(factor: float, source: Array, target: Array, count: int) -> None:
    for j in range(count):
        target[unsigned(j)] = factor * source[unsigned(j)]


@kernel
def _close_tiles(rows: Array, decay: Array, intake: Array, outlook: Array, window: int, tiles: Array) -> None:
    count, total = len(decay), len(rows)
    block = total - count - window
    kept, entering, ahead = tiles[0], tiles[1], tiles[2]
    for start in range(0, rows.shape[1], TILE):
        width = min(TILE, rows.shape[1] - start)
        for i in range(count):
            _copy(decay[i], rows[i, start:], kept[i * TILE :], width)
        for i in range(block + 1):
            _copy(1.0, rows[count + i, start:], entering[i * TILE :], width)
        _add_product(intake, entering, kept)
        for i in range(window):
            _copy(1.0, rows[total - window + i, start:], kept[(count + i) * TILE :], width)
        for j in range(block * TILE):
            ahead[unsigned(j)] = 0.0
        _add_product(outlook, kept, ahead)
        for i in range(count + window):
            _copy(1.0, kept[i * TILE :], rows[i, start:], width)
        for i in range(block):
            _copy(1.0, ahead[i * TILE :], rows[count + window + i, start:], width)
