"""The warning that a limiter hides a mesh that is far too coarse: the result is smooth, but wrong.

A field's variance goes into dispersion, leaves with the water, or stays. What the upwinding takes besides is
lost to the scheme. A sharp front loses little, since only its edge is smeared. A plume that is narrower than
the cells loses most of it, and with it its peak.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from fracpde import ranks
from fracpde.arrays import Array, Matrix
from fracpde.errors import warn
from fracpde.pointdata.upwinding import FluxLimiter
from fracpde.system.equation import Equation

_LARGEST_LOSS = 0.4
"""A share of all the variance. A point source's plume, 70% too low, has 0.58; a sharp front under 0.15."""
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
    ) -> None:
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
        if share > _LARGEST_LOSS:
            worst = int(ranks.own(self._lost).argmax())
            _, where = max(ranks.gathered((self._lost[worst], self._position(worst))))
            warn(
                f"fields.{name}: the mesh is far too coarse for it, above all at {where}. The limiter keeps "
                f"it bounded, but does {share:.0%} of its mixing, so plumes come out too wide and too low. "
                "Refine the mesh there, align it with the flow, or spread a source over several cells."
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
        storage = self._equation.storage
        held = storage.stored(u) - storage.stored(0 * u + mean) if storage else v
        self._largest = max(self._largest, ranks.total(ranks.own(self._storage * held * v).sum()) / 2)
