"""The compiled loops of a time step: triangular sweeps and sparse products.

A unit triangular factor is stored in panels of one to four adjacent columns, which share one list of
rows. Panel p has the columns `columns[p]:columns[p + 1]` and the rows `rows[starts[p]:stops[p]]`, whose
number is a multiple of four. From `offsets[p]` on, `values` holds its small triangle row by row, and then
tiles of four rows, each column by column. So a sweep reads memory as one stream, four rows at a time, and
keeps the panel's unknowns in registers.

`values` may be in single precision. The diagonal is then 1 / (1 + `excess`), where otherwise that is None.

Indices are unsigned, which spares numba's test for negative ones at every access.
"""

from numpy import uint64 as unsigned

from fracpde.arrays import Array, Indices
from fracpde.backends.compiled.jit import inlined, kernel
from fracpde.backends.compiled.simd import (
    add_product,
    broadcast,
    four_indices,
    gather,
    load,
    sum_lanes,
    unpack,
    zeros,
)


@inlined
def _divided(value: float, excess: Array | None, column: int) -> float:
    """Divide by the column's diagonal entry."""
    if excess is None:
        return value
    return value + value * excess[unsigned(column)]


@inlined
def _forward_panel(
    width: int,
    column: int,
    rows: Indices,
    start: int,
    stop: int,
    values: Array,
    at: int,
    excess: Array | None,
    x: Array,
) -> None:
    """`at` is where the panel's values begin."""
    a = x[unsigned(column)] = _divided(x[unsigned(column)], excess, column)
    b = c = d = 0.0
    if width > 1:
        b = _divided(x[unsigned(column + 1)] - values[unsigned(at)] * a, excess, column + 1)
        x[unsigned(column + 1)] = b
    if width > 2:
        c = x[unsigned(column + 2)] - values[unsigned(at + 1)] * a - values[unsigned(at + 2)] * b
        x[unsigned(column + 2)] = c = _divided(c, excess, column + 2)
    if width > 3:
        d = x[unsigned(column + 3)] - values[unsigned(at + 3)] * a - values[unsigned(at + 4)] * b
        d -= values[unsigned(at + 5)] * c
        x[unsigned(column + 3)] = d = _divided(d, excess, column + 3)
    at += width * (width - 1) // 2
    while start < stop:
        p, q, r, s = four_indices(rows, start)
        entries = add_product(gather(x, rows, start), load(values, at), broadcast(-a))
        if width > 1:
            entries = add_product(entries, load(values, at + 4), broadcast(-b))
        if width > 2:
            entries = add_product(entries, load(values, at + 8), broadcast(-c))
        if width > 3:
            entries = add_product(entries, load(values, at + 12), broadcast(-d))
        x[p], x[q], x[r], x[s] = unpack(entries)
        start, at = start + 4, at + 4 * width


@inlined
def _backward_panel(
    width: int,
    column: int,
    rows: Indices,
    start: int,
    stop: int,
    values: Array,
    at: int,
    excess: Array | None,
    scale: Array,
    x: Array,
) -> None:
    """`at` is where the panel's values end."""
    first = second = third = fourth = zeros(x)
    while start < stop:
        stop, at = stop - 4, at - 4 * width
        known = gather(x, rows, stop)
        first = add_product(first, load(values, at), known)
        if width > 1:
            second = add_product(second, load(values, at + 4), known)
        if width > 2:
            third = add_product(third, load(values, at + 8), known)
        if width > 3:
            fourth = add_product(fourth, load(values, at + 12), known)
    a, b, c, d = sum_lanes(first), sum_lanes(second), sum_lanes(third), sum_lanes(fourth)
    at -= width * (width - 1) // 2
    if width > 3:
        d = x[unsigned(column + 3)] * scale[unsigned(column + 3)] - d
        x[unsigned(column + 3)] = d = _divided(d, excess, column + 3)
        a += values[unsigned(at + 3)] * d
        b += values[unsigned(at + 4)] * d
        c += values[unsigned(at + 5)] * d
    if width > 2:
        c = x[unsigned(column + 2)] * scale[unsigned(column + 2)] - c
        x[unsigned(column + 2)] = c = _divided(c, excess, column + 2)
        a += values[unsigned(at + 1)] * c
        b += values[unsigned(at + 2)] * c
    if width > 1:
        b = x[unsigned(column + 1)] * scale[unsigned(column + 1)] - b
        x[unsigned(column + 1)] = b = _divided(b, excess, column + 1)
        a += values[unsigned(at)] * b
    x[unsigned(column)] = _divided(x[unsigned(column)] * scale[unsigned(column)] - a, excess, column)


@kernel
def forward(
    columns: Indices,
    offsets: Indices,
    starts: Indices,
    stops: Indices,
    rows: Indices,
    values: Array,
    excess: Array | None,
    x: Array,
) -> None:
    """x ← L⁻¹ x, for the given panels of L."""
    for p in range(len(starts)):
        column, width = columns[p], columns[p + 1] - columns[p]
        start, stop, at = starts[p], stops[p], offsets[p]
        if width == 4:
            _forward_panel(4, column, rows, start, stop, values, at, excess, x)
        elif width == 1:
            _forward_panel(1, column, rows, start, stop, values, at, excess, x)
        elif width == 2:
            _forward_panel(2, column, rows, start, stop, values, at, excess, x)
        else:
            _forward_panel(3, column, rows, start, stop, values, at, excess, x)


@kernel
def backward(
    columns: Indices,
    offsets: Indices,
    starts: Indices,
    stops: Indices,
    rows: Indices,
    values: Array,
    excess: Array | None,
    scale: Array,
    x: Array,
) -> None:
    """x ← L⁻ᵀ (scale · x), for the given panels of L."""
    for p in range(len(starts) - 1, -1, -1):
        column, width = columns[p], columns[p + 1] - columns[p]
        start, stop, at = starts[p], stops[p], offsets[p + 1]
        if width == 4:
            _backward_panel(4, column, rows, start, stop, values, at, excess, scale, x)
        elif width == 1:
            _backward_panel(1, column, rows, start, stop, values, at, excess, scale, x)
        elif width == 2:
            _backward_panel(2, column, rows, start, stop, values, at, excess, scale, x)
        else:
            _backward_panel(3, column, rows, start, stop, values, at, excess, scale, x)


@kernel
def round_panels(columns: Indices, offsets: Indices, values: Array, rounded: Array, excess: Array) -> None:
    """Round the values, and choose the diagonal so that each column keeps its sum. `excess` comes as 0."""
    for p in range(len(offsets) - 1):
        column, width, at = columns[p], columns[p + 1] - columns[p], offsets[p]
        for k in range(at, offsets[p + 1]):
            rounded[unsigned(k)] = values[unsigned(k)]
        for i in range(1, width):
            for j in range(i):
                excess[column + j] += rounded[at] - values[at]
                at += 1
        for j in range(width):
            total = 0.0
            for k in range(at + 4 * j, offsets[p + 1], 4 * width):
                total += sum_lanes(add_product(load(rounded, k), load(values, k), broadcast(-1.0)))
            excess[column + j] += total


@inlined
def _row_product(indptr: Indices, indices: Indices, data: Array, x: Array, row: int) -> float:
    k, stop, sums = int(indptr[row]), int(indptr[row + 1]), zeros(x)
    while k + 4 <= stop:
        sums = add_product(sums, load(data, k), gather(x, indices, k))
        k += 4
    result = sum_lanes(sums)
    for rest in range(3):
        if k + rest < stop:
            result += data[unsigned(k + rest)] * x[indices[unsigned(k + rest)]]
    return result


@kernel
def multiply(indptr: Indices, indices: Indices, data: Array, x: Array, out: Array) -> None:
    """out ← A x, for A in compressed rows with unsigned indices."""
    for row in range(len(indptr) - 1):
        out[row] = _row_product(indptr, indices, data, x, row)


@kernel
def residual(indptr: Indices, indices: Indices, data: Array, x: Array, rhs: Array, out: Array) -> None:
    """out ← rhs − A x, likewise."""
    for row in range(len(indptr) - 1):
        out[row] = rhs[row] - _row_product(indptr, indices, data, x, row)
