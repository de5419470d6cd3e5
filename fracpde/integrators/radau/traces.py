"""Unknowns of an ODE system that hold mere traces of their neighbours.

Each unknown is measured on its own scale, whatever its units. But ahead of a front in a discretised PDE, the
values fall to 1e-200 and below, and a node of a standing wave holds only rounding. To follow those would take
thousands of steps. Where ∂f_i/∂y_j is about as large as ∂f_i/∂y_i, as in diffusion or advection, the two
unknowns are of one kind. One that starts as a trace among its kind is measured against a share of them.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from fracpde.arrays import Array
from fracpde.system.derivatives.jacobian import jacobian
from fracpde.system.equation import System

_TRACE = 1e-6
_LARGEST_RATIO = 10.0


class Traces:
    def __init__(self, system: System, t: float) -> None:
        initial, size = system.initial_state(), system.nodes
        slopes = abs(jacobian(system, initial, t) - system.equations[0].stiffness).tocoo()
        own = slopes.diagonal()[slopes.row]
        alike = (slopes.data * _LARGEST_RATIO > own) & (slopes.data < _LARGEST_RATIO * own)
        graph = csr_array((slopes.data[alike], (slopes.row[alike], slopes.col[alike])), (size, size))
        self._count, self._kinds = connected_components(graph, directed=False)
        has_kin = np.bincount(self._kinds)[self._kinds] > 1
        self._shares = _TRACE * (has_kin & (np.abs(initial[0]) <= _TRACE * self._largest(np.abs(initial[0]))))

    @classmethod
    def of(cls, system: System, t: float) -> "Traces | None":
        """Return None unless the system has such unknowns."""
        sizes = np.abs(system.initial_state())
        if (
            len(system.components) != sizes.size
            or system.has_only_matrices
            or sizes.min() > _TRACE * sizes.max()
        ):
            return None
        traces = cls(system, t)
        return traces if traces._shares.any() else None

    def raised(self, scales: Array) -> Array:
        return np.maximum(scales, self._shares * self._largest(scales))

    def _largest(self, sizes: Array) -> Array:
        """Return for each unknown the largest size among its kind."""
        largest = np.zeros(self._count)
        np.maximum.at(largest, self._kinds, sizes)
        return largest[self._kinds]
