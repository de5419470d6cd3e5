"""The factors of the sizes of step that were used last."""

from dataclasses import dataclass

import numpy as np

from fracpde.arrays import Array, Matrix
from fracpde.backends.interface import Backend
from fracpde.integrators.radau.equations import StageEquations
from fracpde.integrators.radau.solvers.matrices import StageMatrix, prefers_coupling, stage_matrix
from fracpde.support.saving import Saved
from fracpde.system.derivatives.jacobian import jacobian
from fracpde.timedata.functional import is_same_regime

_MOST_BYTES = 2**30
_LARGEST_DRIFT = 0.6
"""How far a row of the Jacobian may have moved, in the 1-norm, over the diagonal of Newton's matrix."""


@dataclass
class _Entry:
    point: Array
    time: float
    """Where and when the Jacobian was taken. A resumed run makes the same factors from them."""
    is_coupled: bool
    matrix: StageMatrix | None = None
    slopes: Matrix | None = None
    """The Jacobian, once `discard_if_outdated` has needed it."""


class MatrixCache:
    """Keeps Newton's matrices for up to `capacity` sizes of step, each with the Jacobian of its own time."""

    def __init__(self, equations: StageEquations, backend: Backend, capacity: int) -> None:
        self.factorisations = 0
        """The real and the complex matrices of one size count once together."""
        self.is_coupled = prefers_coupling(equations)
        self._equations, self._backend, self._capacity = equations, backend, capacity
        self._entries: dict[float, _Entry] = {}
        self._bytes_each = 1

    def get(self, size: float, time: float | None = None) -> StageMatrix | None:
        data = self._equations.system.data_functionals
        for old in [
            key for key, each in self._entries.items() if time and not is_same_regime(data, each.time, time)
        ]:
            self.discard(old)
        if (entry := self._entries.pop(size, None)) is None:
            return None
        self._entries[size] = entry
        return entry.matrix or self._factorise(size, entry)

    def renew(self, size: float, point: Array, time: float) -> StageMatrix:
        """Factorise with the Jacobian at this point. Older factors are freed first."""
        self.discard(size)
        room = max(1, min(self._capacity, _MOST_BYTES // self._bytes_each))
        for oldest in list(self._entries)[: max(0, len(self._entries) + 1 - room)]:
            del self._entries[oldest]
        entry = _Entry(point[:0] if self._equations.is_linear else point.copy(), time, self.is_coupled)
        matrix = self._factorise(size, entry)
        self._entries[size], self._bytes_each = entry, max(matrix.nbytes, 1)
        self.factorisations += 1
        return matrix

    def discard(self, size: float) -> None:
        self._entries.pop(size, None)

    def discard_if_outdated(self, size: float, point: Array, time: float) -> None:
        """Discard the matrix of this size if a plain iteration with it might diverge at this point."""
        if (entry := self._entries.get(size)) is None:
            return
        equations, system = self._equations, self._equations.system
        if entry.slopes is None:
            entry.slopes = jacobian(system, entry.point.reshape(equations.shape), entry.time)
        drift = abs(jacobian(system, point.reshape(equations.shape), time) - entry.slopes).sum(axis=1)
        own = [equations.field_matrix(i, 1 / size).diagonal() for i in range(len(equations.fields))]
        ratios = drift / np.abs(np.concatenate(own) - entry.slopes.diagonal())
        ratios[equations.prescribed] = 0
        if system.blocks.norms(ratios).max() > _LARGEST_DRIFT:
            self.discard(size)

    def save(self) -> dict[str, Array]:
        entries = self._entries.items()
        return {
            "entries": np.array([(size, entry.time, entry.is_coupled) for size, entry in entries]),
            "points": np.array([entry.point for _, entry in entries]),
            "counts": np.array([self.factorisations, self.is_coupled, self._bytes_each]),
        }

    def restore(self, saved: Saved) -> None:
        self.factorisations, is_coupled, self._bytes_each = saved["counts"].tolist()
        self.is_coupled = bool(is_coupled)
        self._entries = {
            size: _Entry(point, time, bool(coupled))
            for (size, time, coupled), point in zip(saved["entries"].tolist(), saved["points"], strict=True)
        }

    def _factorise(self, size: float, entry: _Entry) -> StageMatrix:
        equations, slopes = self._equations, None
        if not equations.is_linear:
            slopes = jacobian(equations.system, entry.point.reshape(equations.shape), entry.time)
        equations.matrix_time = entry.time
        entry.matrix = stage_matrix(equations, self._backend, size, slopes, entry.is_coupled)
        return entry.matrix
