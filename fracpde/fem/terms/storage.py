"""Storage with memory: capacity · K(∂t)(u − u0)."""

from functools import partial

import numpy as np

from fracpde.arrays import Array, Indices, Matrix
from fracpde.errors import InputError
from fracpde.expressions.formula import Formula
from fracpde.fem.assembly import Density, mass_matrix, tidy, total
from fracpde.fem.basis import Basis
from fracpde.fem.data.adaptive.resolution import check_coefficient
from fracpde.fem.data.coefficients import data_degree, locator, uniform_value
from fracpde.fem.data.sampling import evaluate, refusal
from fracpde.fem.data.varying_law import at_points, constant_orders, variable_kernel
from fracpde.fem.equation import EquationBuilder
from fracpde.fem.observables.balance import Balance
from fracpde.fem.space import Elements, common_cells
from fracpde.fem.terms.interface import Term
from fracpde.memory.kernel import Kernel
from fracpde.model.resolved import MemoryPiece, Piece
from fracpde.system.terms import MemoryTerm, Support


class Storage(Term):
    """A uniform capacity scales the kernel, so that fields can share one mass matrix."""

    def add_to(self, equation: EquationBuilder) -> None:
        for memory in self.model.memory:
            cells = self.space.cells(memory.cells)
            if memory.powers or memory.symbols:
                equation.memory.append(
                    self._constant(Kernel.of_terms(memory.powers, memory.symbols), memory.cells)
                )
            for term in memory.varying:
                if term.place_in_time:
                    equation.depends_on([term.order, term.weight], cells)
                    unknowns = np.unique(cells.unknowns)
                    support = self._support(memory.cells, unknowns)
                    equation.memory.append(MemoryTerm(variable_kernel(term, cells, unknowns), support))
                    continue
                for order, numbers, density in constant_orders(term, cells, self._quadrature):
                    support = self._support(numbers, np.unique(self.space.cells(numbers).unknowns), density)
                    equation.memory.append(
                        MemoryTerm(Kernel.of_terms([(order, 1.0, term.tempering)]), support)
                    )
            if memory.varying:
                self._check_varying(memory, cells)

    def _constant(self, kernel: Kernel, numbers: Indices | None) -> MemoryTerm:
        capacity, cells = uniform_value(self.model.capacity), self.space.cells(numbers)
        unknowns = slice(None) if numbers is None else np.unique(cells.unknowns)
        if capacity is None or capacity <= 0:
            return MemoryTerm(kernel, self._support(numbers, unknowns))
        support = None if numbers is None else Support(unknowns, tidy(mass_matrix(cells)[:, unknowns]))
        return MemoryTerm(kernel.scaled(capacity), support)

    def _support(
        self, cells: Indices | None, unknowns: Indices | slice, density: Density | None = None
    ) -> Support:
        mass = total((self._mass(piece, cells, density) for piece in self.model.capacity), self.space.size)
        if not isinstance(unknowns, slice) and len(unknowns) == self.space.size:
            unknowns = slice(None)
        return Support(unknowns, tidy(mass[:, unknowns]))

    @property
    def _quadrature(self) -> int:
        return self.space.cells().order(values=2, data=1)

    def _check_varying(self, memory: MemoryPiece, cells: Elements) -> None:
        terms = [term for term in memory.varying if not term.place_in_time]
        for formula in (formula for term in memory.varying for formula in term[:2] if formula.names):
            check_coefficient(formula, cells)
        if len(terms) == len(memory.varying) and not (memory.powers or memory.symbols):
            weights = sum(at_points(term.weight, cells, self._quadrature, is_order=False) for term in terms)
            if not np.all(weights):
                raise InputError(
                    f"{terms[0].weight.place}: in some cells all weights are zero, so nothing is stored "
                    "there. Keep one of them positive, or add a term."
                )

    def add_to_balance(self, balance: Balance) -> None:
        if uniform_value(self.model.capacity) is None:
            weights = [self._mass(piece, None).sum(axis=0) for piece in self.model.capacity]
            balance.integrals["stored"] = np.sum(weights, axis=0)

    def _mass(self, capacity: Piece, cells: Indices | None, density: Density | None = None) -> Matrix:
        elements = self.space.cells(common_cells(capacity.cells, cells))
        at_basis = partial(self._capacity, capacity.entries[0])
        if density:
            return mass_matrix(elements, lambda basis: density(basis) * at_basis(basis), self._quadrature)
        order = elements.order(values=2, data=data_degree(capacity.entries))
        return mass_matrix(elements, at_basis, order)

    def _capacity(self, formula: Formula, basis: Basis) -> Array:
        values = evaluate(formula, basis, self.domain.constant_heads)
        if values.min() <= 0:
            finding = f"is {values.min():.6g} at {locator(basis)(int(values.argmin()))}"
            raise refusal(formula.place, finding, None, "A capacity must be positive.")
        return values
