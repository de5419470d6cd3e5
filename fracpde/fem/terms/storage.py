"""Storage with memory: capacity · K(∂t)(u − u0)."""

from functools import partial

import numpy as np

from fracpde.arrays import Array, Indices, Matrix
from fracpde.expressions.formula import Formula
from fracpde.fem.assembly import mass_matrix, tidy, total
from fracpde.fem.balance import Balance
from fracpde.fem.basis import Basis
from fracpde.fem.data.coefficients import data_degree, locator, uniform_value
from fracpde.fem.data.sampling import evaluate, refusal
from fracpde.fem.equation import EquationBuilder
from fracpde.fem.space import common_cells
from fracpde.fem.terms.interface import Term
from fracpde.memory.kernel import Kernel, Power
from fracpde.model.resolved import Piece
from fracpde.system import MemoryTerm, Support


class Storage(Term):
    """A uniform capacity scales the kernel, so that fields can share one mass matrix."""

    def add_to(self, equation: EquationBuilder) -> None:
        space, capacity = self.space, uniform_value(self.model.capacity)
        for memory in self.model.memory:
            kernel = Kernel(tuple(Power(*power) for power in memory.powers))
            cells = space.cells(memory.cells)
            if capacity is not None and capacity > 0:
                kernel = kernel.scaled(capacity)
                if memory.cells is None:
                    equation.memory.append(MemoryTerm(kernel))
                    continue
                mass = mass_matrix(cells)
            else:
                mass = total((self._mass(piece, memory.cells) for piece in self.model.capacity), space.size)
            unknowns = slice(None) if memory.cells is None else np.unique(cells.unknowns)
            equation.memory.append(MemoryTerm(kernel, Support(unknowns, tidy(mass[:, unknowns]))))

    def add_to_balance(self, balance: Balance) -> None:
        if uniform_value(self.model.capacity) is None:
            weights = [self._mass(piece, None).sum(axis=0) for piece in self.model.capacity]
            balance.integrals["stored"] = np.sum(weights, axis=0)

    def _mass(self, capacity: Piece, cells: Indices | None) -> Matrix:
        elements = self.space.cells(common_cells(capacity.cells, cells))
        order = elements.order(values=2, data=data_degree(capacity.entries))
        return mass_matrix(elements, partial(_capacity, capacity.entries[0]), order)


def _capacity(formula: Formula, basis: Basis) -> Array:
    values = evaluate(formula, basis)
    if values.min() <= 0:
        finding = f"is {values.min():.6g} at {locator(basis)(int(values.argmin()))}"
        raise refusal(formula.place, finding, None, "A capacity must be positive.")
    return values
