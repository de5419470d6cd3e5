"""The matrix of all fields at one real point of the Laplace domain, factorised."""

from collections.abc import Sequence
from functools import partial
from graphlib import TopologicalSorter

import numpy as np
from scipy.sparse import block_array, csr_array
from scipy.sparse.csgraph import connected_components

from fracpde.arrays import Array
from fracpde.backends.interface import Backend
from fracpde.integrators.projection.linear import LinearField
from fracpde.system.constrained_matrix import ConstrainedMatrix
from fracpde.system.constraints import Constraints

_KRYLOV_ACCURACY = 1e-8
"""What an iterative solve leaves is part of the next residual, but removing it there takes more vectors."""


class PoleFactor:
    """Solves with  Σ_j K_j(s) M_j + A.  Only fields that act on each other share a factor."""

    def __init__(self, fields: Sequence[LinearField], s: float, backend: Backend) -> None:
        self._fields, self._factors = fields, []
        size = len(fields[0].equation.initial)
        for group in _groups(fields):
            blocks = [
                [fields[i].matrix(i, s) if i == k else fields[i].blocks.get(k) for k in group] for i in group
            ]
            factorise = backend.factorise if len(group) == 1 else backend.factorise_coupled
            factor = ConstrainedMatrix(
                csr_array(block_array(blocks)) if len(group) > 1 else blocks[0][0],
                Constraints.stacked([fields[i].constraints for i in group], size),
                partial(factorise, accuracy=_KRYLOV_ACCURACY),
            )
            self._factors.append((group, factor))

    def solve(self, residual: Array) -> Array:
        """Return the correction of a state with this residual. It is zero where values are prescribed."""
        correction = np.zeros_like(residual)
        for group, factor in self._factors:
            rhs, out = residual[group], np.zeros(len(group) * residual.shape[1])
            for i, row in zip(group, rhs, strict=True):
                for k, block in self._fields[i].blocks.items():
                    if k not in group:
                        row -= block @ correction[k]
            factor.solve(rhs.ravel(), None, out)
            correction[group] = out.reshape(rhs.shape)
        return correction


def _groups(fields: Sequence[LinearField]) -> list[list[int]]:
    """Return the groups of fields that act on each other, each after those that it reads."""
    reads = np.array([[k in field.blocks for k in range(len(fields))] for field in fields])
    count, labels = connected_components(reads, connection="strong")
    earlier = {
        group: {*labels[reads[labels == group].any(axis=0)].tolist()} - {group} for group in range(count)
    }
    return [np.flatnonzero(labels == group).tolist() for group in TopologicalSorter(earlier).static_order()]
