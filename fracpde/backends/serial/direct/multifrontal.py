"""The multifrontal factorisation A = L D Vᵀ without pivoting, for real and complex matrices.

A front is a run of adjacent panels that is eliminated as one dense matrix: its own columns, then the rows
of its last panel. It sums the matrix's entries and its children's Schur complements, which wait on a
stack. Its columns of the factor go straight into the panels of `kernels`.

Only lower triangles are stored, column by column. A symmetric matrix has one of them, and V = L. Any
other has two, for A and for Aᵀ, and each is updated with the other's columns.
"""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address
from numpy import uint64 as unsigned
from scipy.sparse import csr_array

from fracpde.arrays import Array, Indices, Matrix
from fracpde.backends.compiled.jit import inlined, kernel
from fracpde.backends.serial.direct.dissection import Layout

# So many columns are eliminated between matrix products, each of which updates a strip of this width.
_BLOCK, _STRIP = 32, 128
_Gemm = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 13)


def factorise_fronts(matrix: Matrix, layout: Layout, symmetric: bool) -> tuple[Array, Array] | None:
    """The panels of L (and of V, in a second row) and the diagonal D of a canonical matrix.

    The result is None if the matrix has an entry outside the fronts. A zero pivot leaves it not finite.
    """
    columns, offsets, starts, stops, rows = layout.panels
    fronts, dtype, size = layout.fronts, matrix.dtype, matrix.shape[0]
    # The rows of Aᵀ are the columns of A.
    sides = [matrix] if symmetric else [csr_array(matrix.T), matrix]
    stack = np.empty((len(sides), fronts.stack_size), dtype)
    front = np.empty((len(sides), fronts.largest**2), dtype)
    values, pivots = np.empty((len(sides), offsets[-1]), dtype), np.empty(size, dtype)
    first_entries = np.cumsum([0, matrix.nnz])
    gemm = get_cython_function_address("scipy.linalg.cython_blas", "dgemm" if dtype.kind == "f" else "zgemm")
    arguments: tuple[Any, ...] = (
        *(columns, offsets, starts, stops, layout.unknown_at.astype(np.uint32)[rows]),
        *(fronts.panels, fronts.heights),
        np.array([side.indptr + first for side, first in zip(sides, first_entries, strict=False)]),
        np.concatenate([side.indices for side in sides]),
        np.concatenate([side.data for side in sides]),
        *(np.full(size, -1), *np.empty((3, size), np.int64)),
        *(stack, front, np.empty((len(sides), _BLOCK * fronts.largest), dtype), values, pivots),
        *(_Gemm(gemm), np.array([ord("N"), ord("T"), 0, 0, 0, 0], np.int64), np.array([-1, 1], dtype)),
    )
    fits = _factorise(*arguments)
    return (values, pivots) if fits else None


@inlined
def _eliminate(
    front: Array,
    size: int,
    width: int,
    scaled: Array,
    gemm: Callable[..., None],
    integers: Indices,
    signs: Array,
) -> None:
    """Turn the first `width` columns into those of L D, and the rest into their Schur complement.

    `scaled` is room for a block of columns of L. Fortran takes its scalars from `integers` and `signs`.
    """
    sides, item = len(front), front.itemsize
    scalars, minus_one = integers.ctypes.data, signs.ctypes.data
    for first in range(0, width, _BLOCK):
        last = min(first + _BLOCK, width)
        for j in range(first, last):
            for side in range(sides):
                for k in range(first, j):
                    factor = scaled[sides - 1 - side, (k - first) * size + j]
                    for i in range(j, size):
                        front[side, unsigned(j * size + i)] -= factor * front[side, unsigned(k * size + i)]
                pivot = front[0, j * size + j]
                inverse = 1 / pivot if pivot != 0 else np.nan
                for i in range(j, size):
                    scaled[side, unsigned((j - first) * size + i)] = (
                        inverse * front[side, unsigned(j * size + i)]
                    )
        for j in range(last, size, _STRIP):
            integers[2], integers[3] = size - j, min(_STRIP, size - j)
            integers[4], integers[5] = last - first, size
            for side in range(sides):
                own = front.ctypes.data + unsigned(side * front.strides[0])
                other = scaled.ctypes.data + unsigned((sides - 1 - side) * scaled.strides[0])
                stride = scalars + unsigned(40)
                gemm(
                    scalars,
                    scalars + unsigned(8),
                    scalars + unsigned(16),
                    scalars + unsigned(24),
                    scalars + unsigned(32),
                    minus_one,
                    own + unsigned((first * size + j) * item),
                    stride,
                    other + unsigned(j * item),
                    stride,
                    minus_one + unsigned(item),
                    own + unsigned((j * size + j) * item),
                    stride,
                )


@inlined
def _extend_add(front: Array, size: int, places: Indices, height: int, stack: Array, at: int) -> None:
    """Add the packed triangle that begins at `at` to the rows and columns `places` of the front."""
    for j in range(height):
        column = places[j] * size
        for side in range(len(front)):
            for i in range(j, height):
                front[side, unsigned(column + places[unsigned(i)])] += stack[side, unsigned(at + i - j)]
        at += height - j


@inlined
def _push(front: Array, size: int, width: int, stack: Array, at: int) -> int:
    """Pack the Schur complement on to the stack from `at` on, and return where it ends."""
    for j in range(width, size):
        for side in range(len(front)):
            for i in range(size - j):
                stack[side, unsigned(at + i)] = front[side, unsigned(j * size + j + i)]
        at += size - j
    return at


@inlined
def _store_panel(
    front: Array,
    size: int,
    place: Indices,
    first: int,
    width: int,
    rows: Indices,
    start: int,
    stop: int,
    values: Array,
    at: int,
    pivots: Array,
) -> None:
    """Copy the columns from `first` on, divided by their pivots, into the panel that begins at `at`."""
    tiles = at + width * (width - 1) // 2
    for j in range(width):
        own = place[first + j]
        pivot = pivots[first + j] = front[0, own * size + own]
        inverse = 1 / pivot if pivot != 0 else np.nan
        for side in range(len(front)):
            for i in range(j + 1, width):
                values[side, at + i * (i - 1) // 2 + j] = inverse * front[side, own * size + own + i - j]
            for i in range(stop - start):
                row = rows[unsigned(start + i)]
                is_padding = row < first + width
                entry = 0.0 if is_padding else inverse * front[side, unsigned(own * size + place[row])]
                values[side, unsigned(tiles + (i & ~3) * width + 4 * j + (i & 3))] = entry


@kernel
def _factorise(
    columns: Indices,
    offsets: Indices,
    starts: Indices,
    stops: Indices,
    rows: Indices,
    panels: Indices,
    heights: Indices,
    indptr: Indices,
    indices: Indices,
    data: Array,
    owner: Indices,
    place: Indices,
    places: Indices,
    waiting: Indices,
    stack: Array,
    front: Array,
    scaled: Array,
    values: Array,
    pivots: Array,
    gemm: Callable[..., None],
    integers: Indices,
    signs: Array,
) -> bool:
    """A row is at `place` in the front that is its `owner`. `waiting` lists the fronts on the stack."""
    count = top = 0
    for f in range(len(heights)):
        first, last, stop = columns[panels[f]], columns[panels[f + 1]], stops[panels[f + 1] - 1]
        width = last - first
        size = width + heights[f]
        for i in range(size):
            row = first + i if i < width else np.int64(rows[stop - size + i])
            owner[row], place[row] = f, i
        for side in range(len(front)):
            for i in range(size * size):
                front[side, unsigned(i)] = 0
            for j in range(first, last):
                for k in range(indptr[side, j], indptr[side, j + 1]):
                    if indices[k] >= j:
                        if owner[indices[k]] != f:
                            return False
                        front[side, (j - first) * size + place[indices[k]]] = data[k]
        while count:
            child = waiting[count - 1]
            height = heights[child]
            start = stops[panels[child + 1] - 1] - height
            if rows[start] >= last:  # Its parent comes later.
                break
            for i in range(height):
                places[i] = place[rows[start + i]]
            count, top = count - 1, top - height * (height + 1) // 2
            _extend_add(front, size, places, height, stack, top)
        _eliminate(front, size, width, scaled, gemm, integers, signs)
        for p in range(panels[f], panels[f + 1]):
            column, wide = columns[p], columns[p + 1] - columns[p]
            _store_panel(
                front, size, place, column, wide, rows, starts[p], stops[p], values, offsets[p], pivots
            )
        if heights[f]:
            waiting[count] = f
            count, top = count + 1, _push(front, size, width, stack, top)
    return True
