"""The compiled form of `limiter.limited_fluxes`."""

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.backends.serial.jit import kernel


@kernel
def limit(
    starts: Indices,
    columns: Indices,
    diffusion: Array,
    u: Array,
    unlimited: Indices,
    ratio: float,
    out: Array,
) -> None:
    factors = np.empty((len(u), 2))  # These limit what each node gains, and what it loses.
    for i in range(len(u)):
        gain = loss = above = below = total = 0.0
        for k in range(starts[i], starts[i + 1]):
            difference = u[i] - u[columns[k]]
            flux = diffusion[k] * difference
            gain += max(flux, 0.0)
            loss += max(-flux, 0.0)
            above, below = max(above, -difference), max(below, difference)
            total += diffusion[k]
        above, below = ratio * total * above, ratio * total * below
        factors[i, 0] = above / gain if gain > above else 1.0
        factors[i, 1] = below / loss if loss > below else 1.0
    for i in unlimited:
        factors[i, 0] = factors[i, 1] = 1.0
    for i in range(len(u)):
        total = 0.0
        for k in range(starts[i], starts[i + 1]):
            j = columns[k]
            flux = diffusion[k] * (u[i] - u[j])
            total += max(flux, 0.0) * min(factors[i, 0], factors[j, 1])
            total += min(flux, 0.0) * min(factors[i, 1], factors[j, 0])
        out[i] = total
