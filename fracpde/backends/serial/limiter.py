"""Zalesak's flux limiter, in NumPy for small meshes and compiled for large ones.

The fluxes f_ij = d_ij (u_i − u_j) undo the diffusion d. Each is scaled down, equally for both its nodes,
until the fluxes into node i sum to at most  SLOPE_RATIO · Σ_j d_ij · (max_j u_j − u_i),  and likewise for
those out of it. So a local extreme cannot grow, and a smooth monotone field is not limited at all.
"""

import numpy as np

from fracpde.arrays import Array, Indices, Matrix

SLOPE_RATIO = 2.0
"""A linear field passes unlimited if its nodes are no more than this far from symmetric about each other."""

_COMPILED_FROM = 2000
"""Below this number of nodes, loading the compiler takes longer than it saves in a usual run."""


def limited_fluxes(diffusion: Matrix, u: Array, unlimited: Indices) -> Array:
    """Return the sum of the limited fluxes into each node.

    `diffusion` has a stored entry, which may be zero, for each node with itself and with each neighbour.
    The nodes `unlimited` have prescribed values, so they can take any flux.
    """
    if len(u) >= _COMPILED_FROM:
        from fracpde.backends.serial.limiter_kernels import limit

        out, starts, columns = np.empty(len(u)), diffusion.indptr, diffusion.indices
        starts, columns = (part.astype(np.int32, copy=False).view(np.uint32) for part in (starts, columns))
        limit(starts, columns, diffusion.data, np.ascontiguousarray(u), unlimited, SLOPE_RATIO, out)
        return out
    fluxes, factors = limiter_factors(diffusion, u, unlimited)
    return np.add.reduceat(factors * fluxes, diffusion.indptr[:-1])


def limiter_factors(diffusion: Matrix, u: Array, unlimited: Indices) -> tuple[Array, Array]:
    """Return the flux of each stored entry, and the factor between 0 and 1 that limits it."""
    starts, counts, columns = diffusion.indptr[:-1], np.diff(diffusion.indptr), diffusion.indices
    differences = u.repeat(counts) - u[columns]
    fluxes = diffusion.data * differences
    scale = SLOPE_RATIO * np.add.reduceat(diffusion.data, starts)
    ratios = []
    for sign in (1, -1):
        wanted = np.add.reduceat(np.maximum(sign * fluxes, 0), starts)
        allowed = scale * np.maximum.reduceat(-sign * differences, starts)
        ratios.append(np.divide(allowed, wanted, out=np.ones(len(u)), where=wanted > allowed))
        ratios[-1][unlimited] = 1
    gain, loss = ratios
    inward, outward = (
        np.minimum(gain.repeat(counts), loss[columns]),
        np.minimum(loss.repeat(counts), gain[columns]),
    )
    return fluxes, np.where(fluxes > 0, inward, outward)
