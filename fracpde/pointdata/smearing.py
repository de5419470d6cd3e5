"""The warning that a limiter hides a mesh that is far too coarse: the result is smooth, but wrong.

A field's variance goes into dispersion, leaves with the water, or stays. What the upwinding takes besides is
lost to the scheme. A sharp front loses little, since only its edge is smeared. A plume that is narrower than
the cells loses most of it, and with it its peak. A shock loses variance on any mesh, so the check is
not for nonlinear waves.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from fracpde import ranks
from fracpde.arrays import Array, Matrix
from fracpde.errors import warn
from fracpde.pointdata.upwinding import FluxLimiter
from fracpde.system.equation import Equation

_LARGEST_LOSS = 0.25
"""A share of all the variance. At 0.3, the plumes of point sources were 20 to 45% too low."""
_LARGEST_LOSS_WITH_INJECTION = 0.4
"""The front round a well starts within one cell on any mesh, but its water keeps the plume at full height."""
_SAMPLES = 16


class SmearingCheck:
    """Samples a run up to `end`. `matrix(state, t)` is the field's whole operator, with the upwinding."""

    def __init__(
        self,
        equation: Equation,
        limiter: FluxLimiter,
        matrix: Callable[[Array, float], Matrix],
        end: float,
        position: Callable[[int], str],
        *,
        injects: bool = False,
    ) -> None:
        self._largest_loss = _LARGEST_LOSS_WITH_INJECTION if injects else _LARGEST_LOSS
        self._equation, self._limiter, self._matrix, self._position = equation, limiter, matrix, position
        self._interval, self._time = end / _SAMPLES, 0.0
        self._volumes = ranks.without_ghosts(equation.mass.sum(axis=0))
        rates = (
            float(t.kernel(1 / end).real) * equation.full_mass(t.support).sum(axis=1) for t in equation.memory
        )
        self._storage = sum(rates, np.zeros(len(self._volumes)))
        self._lost, self._kept, self._largest, self._count = np.zeros(len(self._volumes)), 0.0, 0.0, 0

    def sample(self, state: Array, t: float) -> None:
        if self._interval and t >= self._time + self._interval:
            self._add(state, t)

    def report(self, state: Array, t: float) -> None:
        if t < (_SAMPLES - 1) * self._interval:  # A run that is left early may still be within one cell.
            return
        self._add(state, t)
        lost, name = ranks.total(ranks.own(self._lost).sum()), self._equation.name
        share = lost / ((lost + self._kept + self._count * self._largest) or 1.0)
        if share > self._largest_loss:
            worst = int(ranks.own(self._lost).argmax())
            _, where = max(ranks.gathered((self._lost[worst], self._position(worst))))
            warn(
                f"fields.{name}: the mesh is far too coarse for it, above all at {where}. The limiter keeps "
                f"it bounded, but does {share:.0%} of its mixing, so plumes come out too wide and too low. "
                "Refine the mesh along them, until several cells lie across each."
            )

    def _add(self, state: Array, t: float) -> None:
        self._time, self._count, u = t, self._count + 1, state[self._limiter.row]
        mean = ranks.total(self._volumes @ u) / ranks.total(self._volumes.sum())
        v, matrix = u - mean, csr_array(self._matrix(state, t))
        if ranks.maximum(np.abs(v).max()) <= 1e-6 * abs(mean):  # It is uniform, but for the errors of steps.
            return
        added = np.zeros(len(u))
        if upwinding := self._limiter.upwinding(state, t):
            edges = upwinding.edges
            rows = np.arange(len(u)).repeat(np.diff(edges.starts))
            added += np.bincount(rows, edges.diffusion * (v[rows] - v[edges.downwind]) ** 2, len(u))
        self._lost += added + v * self._limiter.residual(state, t)
        rows = np.arange(len(u)).repeat(np.diff(matrix.indptr))
        mixing = np.bincount(rows, -matrix.data * (v[rows] - v[matrix.indices]) ** 2 / 2, len(u))
        leaving = np.abs(matrix.sum(axis=0)) * v**2 / 2
        self._kept += ranks.total(ranks.own(mixing - added + leaving).sum())
        self._largest = max(self._largest, ranks.total(ranks.own(self._storage * v**2).sum()) / 2)
