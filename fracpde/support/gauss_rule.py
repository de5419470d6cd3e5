"""The Gauss rule of a discrete measure, which replaces many points by a few."""

import numpy as np

from fracpde.arrays import Array


def compressed_rule(points: Array, masses: Array, count: int) -> tuple[Array, Array]:
    """Return `count` nodes and weights, from the Jacobi matrix that Lanczos's method gives."""
    basis = np.sqrt(masses / masses.sum())[None]
    while len(basis) < count:
        vector = points * basis[-1]
        for _ in range(2):
            vector -= (basis @ vector) @ basis
        basis = np.vstack([basis, vector / np.linalg.norm(vector)])
    nodes, vectors = np.linalg.eigh((basis * points) @ basis.T)
    return nodes, masses.sum() * vectors[0] ** 2
