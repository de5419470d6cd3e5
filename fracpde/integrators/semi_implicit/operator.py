"""One field's equation in discrete time: the parts of its linear system."""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add

import numpy as np
from scipy.sparse import csr_array, diags_array

from fracpde.arrays import Array, Indices, Matrix
from fracpde.backends.serial.product import Product
from fracpde.integrators.constrained import ConstrainedMatrix, MatrixStore
from fracpde.memory.quadrature import Memory, UniformMemory
from fracpde.saving import Saved, restore_parts, save_parts
from fracpde.system import Equation, Support

Kappa = float | Array
"""A number, or for an ODE system a diagonal or a matrix."""

Reacted = tuple[Array, ...]
"""A field's reactions: nothing; their values at the nodes; or these and the integrals of those by region."""


def nodes_of(support: Support | None) -> Indices | slice:
    return slice(None) if support is None else support.nodes


class Field:
    """(Σ leading_j M_j + A + penalty) u = load − Σ M_j past_j + what is taken explicitly."""

    def __init__(
        self,
        equation: Equation,
        memories: Sequence[Memory],
        store: MatrixStore,
        multiplier: Callable[[Matrix], Product],
    ) -> None:
        self.equation, self.memories = equation, memories
        self._store = store
        self._multiply_by_mass = multiplier(equation.mass)
        self._terms = [(term.support, memory) for term, memory in zip(equation.memory, memories, strict=True)]
        self.masses = [self.full_mass(term.support) for term in equation.memory]
        self.capacities = [
            1.0 if mass is equation.mass else mass.diagonal() / equation.mass.diagonal()
            for mass in self.masses
        ]
        self._matrix: ConstrainedMatrix | None = None
        self._matrix_of: tuple[float, object, object] = (np.nan, None, None)

    def full_mass(self, support: Support | None) -> Matrix:
        """The support's mass matrix, with a column for every node."""
        if support is None:
            return self.equation.mass
        size = len(self.equation.initial)
        part = support.mass
        return csr_array((part.data, np.arange(size)[support.nodes][part.indices], part.indptr), (size, size))

    def right_side(self, step: float, load: Array | None, explicit: Reacted = ()) -> Array:
        """All that is known before a step's solve. Destroys `explicit`."""
        nodal = explicit[0] if explicit else None
        weak = list(explicit[1:])
        for support, memory in self._terms:
            past = memory.past(step)
            if support is not None:
                weak.append(-(support.mass @ past))
            elif nodal is None:
                nodal = np.negative(past, out=past)
            else:
                nodal -= past
        if load is not None:
            weak.append(load)
        return self.integrate((np.zeros_like(self.equation.initial) if nodal is None else nodal, *weak))

    def integrate(self, parts: Reacted) -> Array:
        """The mass matrix times the first part, plus the others."""
        total = np.empty_like(self.equation.initial)
        self._multiply_by_mass(parts[0], total)
        for part in parts[1:]:
            total += part
        return total

    def react(self, state: Array, t: float) -> Reacted:
        nodal, weak = [], []
        for reaction in self.equation.reactions:
            if reaction.support is None:
                nodal.append(reaction.evaluate(state, t))
            else:
                weak.append(reaction.support.mass @ reaction.evaluate(state[:, reaction.support.nodes], t))
        if weak:
            return sum(nodal, np.zeros_like(state[0])), reduce(add, weak)
        return (reduce(add, nodal),) if nodal else ()

    def vary(self, state: Array, i: int, t: float) -> list[Array]:
        """A_k(state, t) u for each varying operator; this field is row i of the state."""
        return [
            operator.apply(operator.coefficients(state, t), state[i]) for operator in self.equation.varying
        ]

    def load_at(self, t: float) -> Array | None:
        return None if self.equation.load is None else self.equation.load(t)

    def prescribed_at(self, t: float) -> Array | None:
        values = self.equation.prescribed_values
        return None if values is None else values(t)

    def prescribe(self, u: Array, t: float) -> None:
        values = self.prescribed_at(t)
        u[self.equation.prescribed] = 0 if values is None else values

    def plain_matrix(self, step: float) -> Matrix:
        """The matrix of an implicit step, but for the reactions and the varying operators."""
        terms = (memory.leading(step) * mass for memory, mass in zip(self.memories, self.masses, strict=True))
        return sum(terms, self.equation.stiffness)

    def constant_matrix(self, step: float, kappa: Kappa, ceilings: Sequence[Array]) -> ConstrainedMatrix:
        """The semi-implicit matrix. It is built anew only when given another step or other objects."""
        known_step, known_kappa, known_ceilings = self._matrix_of
        if (
            self._matrix is None
            or step != known_step
            or kappa is not known_kappa
            or ceilings is not known_ceilings
        ):
            self._matrix = None  # Frees the old factor first, unless the store keeps it.
            matrix = self.plain_matrix(step) + self._penalty(kappa)
            for operator, ceiling in zip(self.equation.varying, ceilings, strict=True):
                matrix = matrix + operator.matrix(ceiling)
            self._matrix = self._store.get(csr_array(matrix), self.equation.prescribed)
            self._matrix_of = (step, kappa, ceilings)
        return self._matrix

    def remember(self, u: Array, step: float) -> None:
        for support, memory in self._terms:
            memory.append(u if support is None else u[support.nodes], step)

    def open_with(self, values: Array) -> None:
        for support, memory in self._terms:
            assert isinstance(memory, UniformMemory)
            memory.open_with(values[:, nodes_of(support)])

    def save(self) -> dict[str, Array]:
        return save_parts({f"term{j}": memory for j, memory in enumerate(self.memories)})

    def restore(self, saved: Saved) -> None:
        restore_parts({f"term{j}": memory for j, memory in enumerate(self.memories)}, saved)

    def inertia(self, of_terms: Sequence[float]) -> float | Array:
        """Σ_j value_j M_j at each node, in units of the mass."""
        return sum(value * capacity for value, capacity in zip(of_terms, self.capacities, strict=True))

    def _penalty(self, kappa: Kappa) -> Matrix:
        if np.ndim(kappa) == 0:
            return kappa * self.equation.mass
        return self.equation.mass @ (diags_array(kappa) if np.ndim(kappa) == 1 else csr_array(kappa))
