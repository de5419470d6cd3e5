"""The compiled loops of a time step: triangular sweeps and the sparse product.

A unit triangular factor is stored in panels of one to four adjacent columns, which share one list of
rows. Panel p has the columns `columns[p]:columns[p + 1]` and the rows `rows[starts[p]:stops[p]]` below
them. From `offsets[p]` on, `values` holds its small triangle and then those rows, all row by row. So a
sweep reads memory as one stream, and keeps the panel's unknowns in registers.

Indices are unsigned, which spares numba's test for negative ones at every access.
"""

from numpy import uint64 as unsigned

from fracpde.arrays import Array, Indices
from fracpde.linalg.jit import inlined, kernel


@inlined
def _forward_panel(width: int, column: int, rows: Indices, values: Array, x: Array) -> None:
    a = x[unsigned(column)]
    b = c = d = 0.0
    if width > 1:
        b = x[unsigned(column + 1)] - values[0] * a
        x[unsigned(column + 1)] = b
    if width > 2:
        c = x[unsigned(column + 2)] - values[1] * a - values[2] * b
        x[unsigned(column + 2)] = c
    if width > 3:
        d = x[unsigned(column + 3)] - values[3] * a - values[4] * b - values[5] * c
        x[unsigned(column + 3)] = d
    at = width * (width - 1) // 2
    for k in range(len(rows)):
        row = rows[unsigned(k)]
        entry = x[row] - values[unsigned(at)] * a
        if width > 1:
            entry -= values[unsigned(at + 1)] * b
        if width > 2:
            entry -= values[unsigned(at + 2)] * c
        if width > 3:
            entry -= values[unsigned(at + 3)] * d
        x[row] = entry
        at += width


@inlined
def _backward_panel(width: int, column: int, rows: Indices, values: Array, scale: Array, x: Array) -> None:
    a = b = c = d = 0.0
    at = len(values)
    for k in range(len(rows) - 1, -1, -1):
        at -= width
        known = x[rows[unsigned(k)]]
        a += values[unsigned(at)] * known
        if width > 1:
            b += values[unsigned(at + 1)] * known
        if width > 2:
            c += values[unsigned(at + 2)] * known
        if width > 3:
            d += values[unsigned(at + 3)] * known
    if width > 3:
        d = x[unsigned(column + 3)] * scale[unsigned(column + 3)] - d
        x[unsigned(column + 3)] = d
        a, b, c = a + values[3] * d, b + values[4] * d, c + values[5] * d
    if width > 2:
        c = x[unsigned(column + 2)] * scale[unsigned(column + 2)] - c
        x[unsigned(column + 2)] = c
        a, b = a + values[1] * c, b + values[2] * c
    if width > 1:
        b = x[unsigned(column + 1)] * scale[unsigned(column + 1)] - b
        x[unsigned(column + 1)] = b
        a += values[0] * b
    x[unsigned(column)] = x[unsigned(column)] * scale[unsigned(column)] - a


@kernel
def forward(
    columns: Indices,
    offsets: Indices,
    starts: Indices,
    stops: Indices,
    rows: Indices,
    values: Array,
    x: Array,
) -> None:
    """x ← L⁻¹ x, for the given panels of L."""
    for p in range(len(starts)):
        column, width = columns[p], columns[p + 1] - columns[p]
        below, entries = rows[starts[p] : stops[p]], values[offsets[p] : offsets[p + 1]]
        if width == 4:
            _forward_panel(4, column, below, entries, x)
        elif width == 1:
            _forward_panel(1, column, below, entries, x)
        elif width == 2:
            _forward_panel(2, column, below, entries, x)
        else:
            _forward_panel(3, column, below, entries, x)


@kernel
def backward(
    columns: Indices,
    offsets: Indices,
    starts: Indices,
    stops: Indices,
    rows: Indices,
    values: Array,
    scale: Array,
    x: Array,
) -> None:
    """x ← L⁻ᵀ (scale · x), for the given panels of L."""
    for p in range(len(starts) - 1, -1, -1):
        column, width = columns[p], columns[p + 1] - columns[p]
        below, entries = rows[starts[p] : stops[p]], values[offsets[p] : offsets[p + 1]]
        if width == 4:
            _backward_panel(4, column, below, entries, scale, x)
        elif width == 1:
            _backward_panel(1, column, below, entries, scale, x)
        elif width == 2:
            _backward_panel(2, column, below, entries, scale, x)
        else:
            _backward_panel(3, column, below, entries, scale, x)


@kernel
def multiply(indptr: Indices, indices: Indices, data: Array, x: Array, out: Array) -> None:
    """out ← A x, for A in compressed rows with unsigned indices."""
    for row in range(len(indptr) - 1):
        total = 0.0
        for k in range(indptr[row], indptr[row + 1]):
            total += data[k] * x[indices[k]]
        out[row] = total
