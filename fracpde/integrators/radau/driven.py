"""A memory term whose modes are driven by more than the changes of u.

Their input v has  v' = u' + k u,  where k is the rate of decay. A term on the flux acts on u itself, so its
input also jumps from 0 to u0 at the start. Collocation takes that jump as a part of the first increments.
"""

import numpy as np

from fracpde.arrays import Array
from fracpde.integrators.radau.history import History
from fracpde.integrators.radau.tableau import Tableau
from fracpde.support.saving import Saved, restore_parts, save_parts
from fracpde.system.terms import MemoryTerm


class DrivenHistory:
    """It offers what a `History` does. `inner` is that of the kernel tempered by k."""

    def __init__(self, inner: History, tableau: Tableau, term: MemoryTerm, initial: Array) -> None:
        self.inner, self._tableau, self._decay = inner, tableau, term.decay
        self._integral = np.linalg.inv(tableau.derivative)
        self._jump = float(term.is_on_flux)
        self._values = np.array([initial, np.zeros_like(initial)])
        """u and its error at the start of the step. Without decay they stay as they were at t = 0."""
        self.nodal_keys = ("values", *(f"inner.{key}" for key in inner.nodal_keys))
        self.resolve, self.require_horizon = inner.resolve, inner.require_horizon

    def modes(self, s: Array) -> Array:
        return self.inner.modes(s) * (1 + self._decay / s)

    def gain(self, s: complex) -> complex:
        return 1 + self._decay / s

    def of_increments(self, size: float) -> Array:
        """Return the matrix from the increments of u to their part in those of v."""
        return np.eye(len(self._integral)) + self._decay * size * self._integral

    def matrix(self, size: float) -> Array:
        return self.inner.matrix(size) @ self.of_increments(size)

    def apply(self, size: float, increments: Array) -> Array:
        return self.inner.apply(size, self.of_increments(size) @ increments if self._decay else increments)

    def past(self, size: float) -> Array:
        past = self.inner.past(size)
        return past + self.inner.apply(size, self._offset(size)) if self._decay or self._jump else past

    def advance(self, size: float, increments: Array) -> None:
        self.inner.advance(size, self._input(size, increments))
        self._jump = 0.0
        if self._decay:
            self._values[0] += increments[-1]

    def error_past(self, size: float, increments: Array | None) -> Array:
        past = self.inner.error_past(size, None if increments is None else self._input(size, increments))
        return past + self.inner.apply(size, self._error_offset(size, increments)) if self._decay else past

    def advance_error(self, size: float, increments: Array | None, error_increments: Array) -> None:
        errors = error_increments
        if self._decay:
            errors = self.of_increments(size) @ errors + self._error_offset(size, increments)
            self._values[1] += error_increments[-1]
        self.inner.advance_error(size, None if increments is None else self._input(size, increments), errors)

    def save(self) -> dict[str, Array]:
        own = {"values": self._values.copy(), "jump": np.array(self._jump)}
        return save_parts({"inner": self.inner}) | own

    def restore(self, saved: Saved) -> None:
        restore_parts({"inner": self.inner}, saved)
        self._values, self._jump = saved["values"].copy(), float(saved["jump"])

    def _input(self, size: float, increments: Array) -> Array:
        if not (self._decay or self._jump):
            return increments
        return self.of_increments(size) @ increments + self._offset(size)

    def _offset(self, size: float) -> Array:
        return np.outer(self._jump + self._decay * size * self._tableau.nodes, self._values[0])

    def _error_offset(self, size: float, increments: Array | None) -> Array:
        """Return k times the integral of the error at the start, and of the defect of this step."""
        tableau = self._tableau
        errors = np.outer(tableau.nodes, self._values[1])
        if increments is not None:
            errors += np.outer(self._integral @ tableau.projected_power, tableau.leading @ increments)
        return self._decay * size * errors
