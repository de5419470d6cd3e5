"""The tensor of mechanical dispersion, after Burnett and Frind. The third axis is the vertical one.

With a_ii = a_L, a_xy = a_TH and a_xz = a_yz = a_TV,

    D_ii = Σ_k a_ik q_k² / |q|,    D_ij = (a_L − a_ij) q_i q_j / |q|.

If a_TH = a_TV = a_T, this is  a_T |q| I + (a_L − a_T) q qᵀ / |q|.
"""

from collections.abc import Sequence

import numpy as np

from fracpde.arrays import Array


def dispersion_tensor(flow: Array, dispersivities: Array | Sequence[Array | float]) -> Array:
    """Return the tensor (axes, axes, ...) for the vectors `flow` (axes, ...).

    Args:
        flow: The Darcy flux, with up to three components.
        dispersivities: a_L, a_TH and a_TV, each a number or an array like a component. Of two, the second
            serves for both directions across the flow.

    Example:
        >>> dispersion_tensor(np.array([2.0, 0, 0]), [10, 1, 0.1]).diagonal()
        array([20. ,  2. ,  0.2])
    """
    along, horizontal, vertical = dispersivities[0], dispersivities[1], dispersivities[-1]
    speed = np.sqrt(np.einsum("a...,a...->...", flow, flow))
    direction = flow / np.where(speed > 0, speed, 1)
    squares, tensor = flow * direction, np.empty((len(flow), *flow.shape))
    for i in range(len(flow)):
        tensor[i, i] = along * squares[i]
        for j in range(i):
            across = vertical if i == 2 else horizontal
            tensor[i, j] = tensor[j, i] = (along - across) * flow[i] * direction[j]
            tensor[i, i] += across * squares[j]
            tensor[j, j] += across * squares[i]
    return tensor
