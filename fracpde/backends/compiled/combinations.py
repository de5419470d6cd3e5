"""Combinations of long vectors. A product of a few rows with a basis reads the basis once.

BLAS first copies the large operand, and so takes three times as long. Here a strip of the few rows stays in
the cache while the same strip of four vectors at a time passes by.
"""

from fracpde.arrays import Array
from fracpde.backends.compiled.jit import kernel
from fracpde.backends.compiled.simd import add_product, broadcast, load, store, sum_lanes, zeros

_STRIP = 2048


@kernel
def add_dots(rows: Array, vectors: Array, stop: int, out: Array) -> None:
    """out += rows[:, :stop] @ vectors[:, :stop].T. `stop` and the count of vectors are multiples of 4."""
    size = rows.shape[1]
    for start in range(0, stop, _STRIP):
        for j in range(0, len(vectors), 4):
            for k in range(len(rows)):
                a = b = c = d = zeros(rows)
                for i in range(start, min(start + _STRIP, stop), 4):
                    row, at = load(rows, k * size + i), j * size + i
                    a = add_product(a, row, load(vectors, at))
                    b = add_product(b, row, load(vectors, at + size))
                    c = add_product(c, row, load(vectors, at + 2 * size))
                    d = add_product(d, row, load(vectors, at + 3 * size))
                out[k, j] += sum_lanes(a)
                out[k, j + 1] += sum_lanes(b)
                out[k, j + 2] += sum_lanes(c)
                out[k, j + 3] += sum_lanes(d)


@kernel
def add_combinations(factors: Array, vectors: Array, stop: int, out: Array) -> None:
    """out[:, :stop] += factors @ vectors[:, :stop], with the same multiples of 4."""
    size = out.shape[1]
    for start in range(0, stop, _STRIP):
        for j in range(0, len(vectors), 4):
            for k in range(len(out)):
                a, b = broadcast(factors[k, j]), broadcast(factors[k, j + 1])
                c, d = broadcast(factors[k, j + 2]), broadcast(factors[k, j + 3])
                for i in range(start, min(start + _STRIP, stop), 4):
                    at = j * size + i
                    total = add_product(load(out, k * size + i), a, load(vectors, at))
                    total = add_product(total, b, load(vectors, at + size))
                    total = add_product(total, c, load(vectors, at + 2 * size))
                    store(out, k * size + i, add_product(total, d, load(vectors, at + 3 * size)))


@kernel
def combine(a: float, x: Array, b: float, y: Array, adds: bool, out: Array) -> None:
    """out ← a x + b y, or `out` plus that."""
    if adds:
        for i in range(len(out)):
            out[i] += a * x[i] + b * y[i]
    else:
        for i in range(len(out)):
            out[i] = a * x[i] + b * y[i]
