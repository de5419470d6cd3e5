"""Zalesak's flux limiter, in NumPy for small meshes and compiled for large ones.

The flux f_ij = d_ij ((u_i − u_j)/3 + 2 g · (x_i − x_j)/3) undoes the diffusion d, where g is the gradient at
the upwind node. On a uniform line that gives the upwind-biased scheme of third order. Unlike d_ij (u_i − u_j)
alone, it leaves the shortest waves damped, so that iterations on it converge and extrapolation is stable.

Each flux is scaled down, equally for both its nodes, until the fluxes into node i sum to at most
SLOPE_RATIO · Σ_j d_ij · (max_j u_j − u_i),  and likewise for those out of it. So a local extreme cannot grow,
and a smooth monotone field is not limited at all.
"""

from typing import NamedTuple

import numpy as np

from fracpde.arrays import Array, Indices

SLOPE_RATIO = 2.0
"""A linear field passes unlimited if its nodes are no more than this far from symmetric about each other."""
GRADIENT_SHARE = 2 / 3

_COMPILED_FROM = 2000
"""Below this number of nodes, loading the compiler takes longer than it saves in a usual run."""


class Stencil(NamedTuple):
    """The neighbours of each node, in compressed rows, of which none is empty."""

    starts: Indices
    columns: Indices
    weights: Array
    """Shape (entries, 2 or 3). The gradient at node i is Σ_j weights_ij (u_j − u_i)."""


class Edges(NamedTuple):
    """The pairs of nodes that have added diffusion, in compressed rows by their upwind node.

    A pair of which neither is clearly upwind stands in both rows, with a share of the diffusion in each.
    """

    starts: Indices
    downwind: Indices
    diffusion: Array
    offsets: Array
    """x_upwind − x_downwind, with shape (edges, 2 or 3)."""
    totals: Array
    """Σ_j d_ij at each node."""


def limited_fluxes(stencil: Stencil, edges: Edges, u: Array, unlimited: Indices) -> Array:
    """Return the sum of the limited fluxes into each node.

    Args:
        stencil: The neighbours of the nodes.
        edges: The diffusion that is to be undone.
        u: The values at the nodes.
        unlimited: The nodes that have prescribed values, and so can take any flux.

    Example:
        >>> stencil = Stencil(np.array([0, 2, 4]), np.array([0, 1, 0, 1]), np.outer([0, 1, -1, 0], [1.0, 0]))
        >>> edge = Edges(*map(np.array, ([0, 1, 1], [1], [1.0], [[-1, 0]], [1.0, 1.0])))
        >>> limited_fluxes(stencil, edge, np.array([3.0, 0]), np.array([0, 1]))
        array([ 3., -3.])
    """
    if len(u) < _COMPILED_FROM:
        return _in_numpy(stencil, edges, u, unlimited)
    from fracpde.backends.serial.limiter_kernels import limit

    out = np.empty(len(u))
    limit(*stencil, *edges, np.ascontiguousarray(u), unlimited, SLOPE_RATIO, GRADIENT_SHARE, out)
    return out


def _in_numpy(stencil: Stencil, edges: Edges, u: Array, unlimited: Indices) -> Array:
    starts, size = stencil.starts[:-1], len(u)
    first, second = np.arange(size).repeat(np.diff(edges.starts)), edges.downwind
    rises = u[stencil.columns] - u.repeat(np.diff(stencil.starts))
    gradients = np.add.reduceat(stencil.weights * rises[:, None], starts)
    along = np.einsum("ec,ec->e", gradients[first], edges.offsets)
    fluxes = edges.diffusion * ((1 - GRADIENT_SHARE) * (u[first] - u[second]) + GRADIENT_SHARE * along)
    takers, givers = np.where(fluxes > 0, first, second), np.where(fluxes > 0, second, first)
    fluxes = limited = np.abs(fluxes)
    for nodes, room in ((takers, rises), (givers, -rises)):
        wanted = np.bincount(nodes, fluxes, size)
        allowed = SLOPE_RATIO * edges.totals * np.maximum(np.maximum.reduceat(room, starts), 0)
        ratios = np.divide(allowed, wanted, out=np.ones(size), where=wanted > allowed)
        ratios[unlimited] = 1
        limited = np.minimum(limited, fluxes * ratios[nodes])
    return np.subtract(np.bincount(takers, limited, size), np.bincount(givers, limited, size), dtype=float)
