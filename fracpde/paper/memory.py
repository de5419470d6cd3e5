"""A memory term with the paper's correction terms, and with its contours for a history."""

from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from fracpde.arrays import Array
from fracpde.memory.convolution.history import History, is_finite_difference, make_history
from fracpde.memory.convolution.power_defects import PowerDefects
from fracpde.memory.convolution.quadrature import UniformMemory
from fracpde.memory.convolution.weights import Weights
from fracpde.model.options.method import Method
from fracpde.paper.contour import ContourHistory
from fracpde.paper.corrections import StartingWeights


def any_history(weights: Weights, size: int, dtype: DTypeLike, steps: int, method: Method) -> History:
    """The history that `method` asks for."""
    if method.history in ("modes", "direct") or is_finite_difference(weights):
        return make_history(weights, size, dtype, steps, method)
    options = {"base": method.base, "window": method.window, "points": method.contour_points}
    return ContourHistory(weights, size, dtype, contour=method.history, **options)


class CorrectedMemory(UniformMemory):
    _make_history = staticmethod(any_history)

    def past(self) -> Array:
        past = super().past()
        if self._exponents:
            past += self._starting_weights(self._count + 1) @ self._starting_values
        return past

    def starting_equations(self, count: int) -> tuple[Array, Array]:
        """(C, b) with K(∂t)(u − u0) = C @ u + b over the first steps, which the correction terms couple."""
        omega = self._weights.first(count)
        coupling = np.array([np.r_[omega[n::-1], np.zeros(count - n - 1)] for n in range(count)])
        if self._exponents:
            for row, n in zip(coupling, range(1, count + 1), strict=True):
                row[: len(self._exponents)] += self._starting_weights(n)
        constant = -coupling @ np.array([self._baseline(n) for n in range(1, count + 1)])
        if self._rate is not None:
            constant += np.outer([self._drift_at(n) for n in range(1, count + 1)], self._rate)
        return coupling, constant

    def set_starting_values(self, values: Array) -> None:
        """Make u_1 ... u_m known to the correction terms, before they are appended."""
        for j in range(len(self._exponents)):
            self._starting_values[j] = values[j] - self._baseline(j + 1)

    def _starting_weights(self, n: int) -> Array:
        weights, defects = self._corrections
        return weights(defects.at(n))

    @cached_property
    def _corrections(self) -> tuple[StartingWeights, PowerDefects]:
        return StartingWeights(self._exponents), PowerDefects(self._weights, self._exponents)
