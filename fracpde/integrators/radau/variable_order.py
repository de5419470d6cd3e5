"""A memory term whose order changes with time, under collocation. Each stage weighs the modes anew."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import block_array, csr_array, diags_array

from fracpde.arrays import Array, Indices, Matrix
from fracpde.integrators.radau.history import Band, CollocationHistory
from fracpde.integrators.radau.tableau import Tableau
from fracpde.memory.kernel import Kernel
from fracpde.memory.spectrum import Modes
from fracpde.memory.variable_order import SharedModes, VariableOrder


class VariableOrderHistory(CollocationHistory):
    """Its modes have unit weights. The last axis of its true weights has one entry, or one for each node."""

    def __init__(self, law: VariableOrder, tableau: Tableau, band: Band, like: Array) -> None:
        self.law = law
        super().__init__(Kernel.of_order(0.5), tableau, band, like)

    def begin(self, size: float, times: Sequence[float]) -> None:
        """Set the weights for a step with these times of the stages. All that follows is for that step."""
        shared = SharedModes(self.law.tempering, *self._band)
        self._weights, slopes = map(
            np.array, zip(*(shared.weights(*self.law.at(t)) for t in times), strict=True)
        )
        self._matrix = self._coefficients(size).responses.transpose(1, 2, 0) @ self._weights
        self._matrix += self._tableau.derivative[:, :, None] * slopes[:, None] / size

    def apply(self, size: float, increments: Array) -> Array:
        return (self._matrix * increments).sum(axis=1)

    def all_stages(self, mass: Matrix, columns: Indices | slice) -> Matrix:
        """Return the matrix of `apply` and then `mass`, of which these columns belong to the term's nodes."""
        entries = np.zeros((*self._matrix.shape[:2], mass.shape[1]))
        entries[..., columns] = self._matrix
        return csr_array(block_array([[mass @ diags_array(diagonal) for diagonal in row] for row in entries]))

    def past(self, size: float) -> Array:
        return self._weighted(self._coefficients(size).past, self._values)

    def error_past(self, size: float, increments: Array | None) -> Array:
        step = self._coefficients(size)
        if self._errors is None:
            self._errors = np.zeros_like(self._values)
        past = self._weighted(step.past, self._errors)
        if increments is not None:
            past += self._weighted(step.defect_past, self._values)
            past += self._weighted(step.to_term, step.of_increments @ increments)
        return past

    def _weighted(self, factors: Array, values: Array) -> Array:
        if self._weights.shape[-1] == 1:
            return (factors * self._weights[..., 0]) @ values
        return np.array(
            [row @ (weights * values) for row, weights in zip(factors, self._weights, strict=True)]
        )

    def _modes_for(self, band: Band) -> Modes:
        rates = SharedModes(self.law.tempering, *band).rates
        return Modes(rates, np.ones(len(rates)))
