"""The compiled update of relaxation modes over one step, for long real vectors.

NumPy would pass over the modes three to five times, and BLAS is slow at such thin products.
"""

from numpy import uint64 as unsigned

from fracpde.arrays import Array
from fracpde.backends.compiled.jit import kernel

# The inputs of this many columns stay in the first-level cache while all the modes pass.
_COLUMNS = 512


@kernel
def relax(modes: Array, decay: Array, intake: Array, inputs: tuple[Array, ...], others: Array | None) -> None:
    """modes ← decay[:, 0] · modes + decay[:, 1] · others + intake @ inputs, without `others` if it is None.

    The inputs are a tuple of rows, whose known length lets the compiler unroll their sum.
    """
    for start in range(0, modes.shape[1], _COLUMNS):
        first, last = unsigned(start), unsigned(min(start + _COLUMNS, modes.shape[1]))
        for k in range(len(modes)):
            row, shares, kept, mixed = modes[k], intake[k].copy(), decay[k, 0], decay[k, -1]
            for j in range(first, last):
                value = kept * row[j]
                if others is not None:
                    value += mixed * others[k, j]
                for i in range(len(inputs)):
                    value += shares[i] * inputs[i][j]
                row[j] = value
