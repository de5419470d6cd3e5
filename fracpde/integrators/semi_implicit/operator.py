"""One field's equation in discrete time: the matrix and the known part of its linear system."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array, diags_array

from fracpde.arrays import Array, Indices, Matrix
from fracpde.backends.interface import Backend
from fracpde.integrators.semi_implicit.impulses import ImpulseLoad
from fracpde.integrators.semi_implicit.varying import CoefficientBounds
from fracpde.memory.convolution.quadrature import Memory, UniformMemory
from fracpde.support.saving import Places, Savable, Saved, prefixed, restore_parts, save_parts
from fracpde.system.constrained_matrix import ConstrainedMatrix, MatrixStore
from fracpde.system.differences import DifferenceForm, needs_differences, row_sums
from fracpde.system.right_side import ReactionValues, RightSide
from fracpde.system.terms import nodes_of

Kappa = float | Array
"""A number, or for an ODE system a diagonal or a matrix."""


def kappa_key(kappa: Kappa) -> float | bytes:
    """Return a value that is equal for equal κ."""
    return kappa.tobytes() if isinstance(kappa, np.ndarray) else kappa


def times_kappa(kappa: Kappa, u: Array) -> Array:
    return kappa @ u if isinstance(kappa, np.ndarray) and kappa.ndim == 2 else kappa * u


class FieldOperator:
    """(Σ leading_j M_j + A + κ M) u = load − Σ M_j past_j + the explicit terms.

    The sums include the terms on the flux, which come last in `memories`. The attribute has only the others.
    """

    def __init__(
        self,
        right_side: RightSide,
        memories: Sequence[Memory],
        impulses: Sequence[ImpulseLoad],
        store: MatrixStore,
        backend: Backend,
    ) -> None:
        self.needs_differences = needs_differences(right_side.equation)
        self._exact: DifferenceForm | None = None
        self.right_side, self._impulses, self._store = right_side, impulses, store
        self.equation = equation = right_side.equation
        self.memories = memories[: len(equation.memory)]
        supports = [term.support for term in equation.terms_with_memory]
        self._terms = list(zip(supports, memories, strict=True))
        self._products = {
            j: backend.multiplier(support.mass)
            for j, (support, memory) in enumerate(self._terms)
            if j >= len(self.memories)
            and support
            and support.mass.shape[1] == len(equation.initial)
            and isinstance(memory, UniformMemory)
        }
        self._parts: dict[str, Savable] = {f"term{j}": memory for j, memory in enumerate(memories)}
        self._parts |= {f"impulses{j}": each for j, each in enumerate(impulses)}
        self.masses = [equation.full_mass(term.support) for term in equation.memory]
        self._capacities = [
            1.0 if term.support is None else mass.diagonal() / equation.mass.diagonal()
            for term, mass in zip(equation.memory, self.masses, strict=True)
        ]
        self._matrix: ConstrainedMatrix | None = None
        self._matrix_key: tuple[object, ...] = ()

    def known_part(self, load: Array | None, explicit: ReactionValues = ()) -> Array:
        """Return the right side of a step's linear system. This overwrites `explicit`."""
        nodal = explicit[0] if explicit else None
        weak = list(explicit[1:])
        for j, (support, memory) in enumerate(self._terms):
            if j in self._products:  # As the one large term beside the mass matrix, it takes the fast paths.
                past, product = np.zeros((2, len(self.equation.initial)))
                assert isinstance(memory, UniformMemory)
                memory.subtract_past(past)
                self._products[j](past, product)
                weak.append(product)
            elif support is not None:
                weak.append(-(support.mass @ memory.past()))
            elif nodal is None:
                nodal = memory.past()
                np.negative(nodal, out=nodal)
            elif isinstance(memory, UniformMemory):
                memory.subtract_past(nodal)
            else:
                nodal -= memory.past()
        if load is not None:
            weak.append(load)
        if nodal is None:
            nodal = np.zeros_like(self.equation.initial)
        return self.right_side.integrate((nodal, *weak))

    def linear_matrix(self) -> Matrix:
        """Return the matrix of an implicit step without the terms that depend on the state."""
        terms = (memory.leading * self.equation.full_mass(support) for support, memory in self._terms)
        return sum(terms, self.equation.stiffness)

    def linear_row_sums(self) -> Array:
        """Return those of `linear_matrix`, term by term, since its own are swamped by rounding."""
        terms = (memory.leading * row_sums(self.equation.full_mass(part)) for part, memory in self._terms)
        return sum(terms, row_sums(self.equation.stiffness, self.equation.leakage))

    def solve(
        self, matrix: ConstrainedMatrix, rhs: Array, values: Array | None, last: Array, out: Array
    ) -> Array:
        """Solve with the `constant_matrix`; if its rounding would matter, for the change from `last`."""
        if self._exact is None:
            return matrix.solve(rhs, values, out)
        self.equation.constraints.impose(start := last.copy(), values)
        out -= start
        residuals = matrix.solve(rhs - self._exact @ start, None, out)
        out += start
        return residuals

    def constant_matrix(self, kappa: Kappa, bounds: CoefficientBounds) -> ConstrainedMatrix:
        """Return the factorised matrix of a semi-implicit step."""
        key = (kappa_key(kappa), bounds.serial_number)
        if self._matrix is None or key != self._matrix_key:
            self._matrix = None  # This frees the old factor first.
            pairs = zip(self.equation.varying, bounds.values, strict=True)
            parts = [self._penalty(kappa), *(operator.matrix(bound) for operator, bound in pairs)]
            matrix = csr_array(sum(parts, self.linear_matrix()))
            if self.needs_differences:
                self._exact = DifferenceForm(matrix.copy(), sum(map(row_sums, parts), self.linear_row_sums()))
            del parts
            self._matrix = self._store.get(matrix, self.equation.constraints)
            self._matrix_key = key
        return self._matrix

    def append(self, u: Array) -> None:
        """Add an accepted step to the histories."""
        for support, memory in self._terms:
            memory.append(u if support is None else u[support.nodes])
        for impulses in self._impulses:
            impulses.append()

    @property
    def places(self) -> Places:
        nodes, places = np.arange(len(self.equation.initial)), dict[str, Sequence[Indices] | None]()
        for j, (support, memory) in enumerate(self._terms):
            places |= prefixed(f"term{j}", dict.fromkeys(memory.nodal_keys, (nodes[nodes_of(support)],)))
        return places

    def inertia(self, of_terms: Sequence[float]) -> float | Array:
        """Return the diagonal of Σ_j value_j M_j in units of that of the mass matrix."""
        return sum(value * capacity for value, capacity in zip(of_terms, self._capacities, strict=True))

    def save(self) -> dict[str, Array]:
        return save_parts(self._parts)

    def restore(self, saved: Saved) -> None:
        restore_parts(self._parts, saved)

    def _penalty(self, kappa: Kappa) -> Matrix:
        if np.ndim(kappa) == 0:
            return kappa * self.equation.mass
        return self.equation.mass @ (diags_array(kappa) if np.ndim(kappa) == 1 else csr_array(kappa))
