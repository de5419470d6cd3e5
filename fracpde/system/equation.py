"""The semi-discrete system, where space and time meet.

For each field,

    Σ_j M_j K_j(∂t)(u − u0) + A u + Σ_k A_k(state, t) u + Σ_n N_n(state, t) = Σ_r M_r f_r(state, t) + load(t),

with some entries of u prescribed, or tied to others. A steady field has no memory term, and with nonlinear
storage the memory acts on g(u) − g(u0). Memory on the flux adds  Σ_j A_j R_j(∂t) u  to the left side. A state
is an array of shape (fields, nodes).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.sparse import csr_array

from fracpde import ranks
from fracpde.arrays import Array, Indices, Matrix
from fracpde.system.components import Components, SingleNode
from fracpde.system.constraints import Constraints
from fracpde.system.terms import (
    Coupling,
    Impulses,
    MemoryTerm,
    NonlinearStorage,
    NonlinearTerm,
    Reaction,
    Support,
    VaryingOperator,
)
from fracpde.timedata.functional import DataFunctional

LARGEST_SMALL_SYSTEM = 64
"""Up to this size, each unknown of an ODE system has its own stiffness estimated, as a field has."""


@dataclass(frozen=True)
class Equation:
    """One field's equation. The matrices keep their prescribed rows and columns."""

    name: str
    mass: Matrix
    memory: tuple[MemoryTerm, ...]
    stiffness: Matrix
    initial: Array
    initial_rate: Array | None = None
    reactions: tuple[Reaction, ...] = ()
    varying: tuple[VaryingOperator, ...] = ()
    load: Callable[[float], Array] | None = None
    """Its result is read, never written to."""
    constraints: Constraints = field(default_factory=Constraints)
    nonlinear: tuple[NonlinearTerm, ...] = ()
    storage: NonlinearStorage | None = None
    """With this, the states of a run hold w = g(u) in the field's row; see `System.field_values`."""
    singles: Mapping[str, SingleNode] = field(default_factory=dict)
    flux_memory: tuple[MemoryTerm, ...] = ()
    impulses: tuple[Impulses, ...] = ()
    leakage: Array | float = 0.0
    """The row sums of the stiffness that walls cause, without the rounding that diffusion adds to them."""
    knows_total: bool = True
    """Whether `mass` gives the amount that a closed steady field keeps."""

    @property
    def terms_with_memory(self) -> tuple[MemoryTerm, ...]:
        return self.memory + self.flux_memory

    @property
    def prescribed(self) -> Indices:
        """The rows whose residuals tell what flows in."""
        return self.constraints.nodes

    @property
    def reads(self) -> set[int]:
        """The fields that its terms depend on, apart from the constant matrices."""
        changing = (term.changing for term in self.flux_memory if term.changing)
        terms = (*self.reactions, *self.varying, *self.nonlinear, *changing)
        return {row for term in terms for row in term.reads}  # type: ignore[attr-defined]

    @property
    def is_linear(self) -> bool:
        """Whether its terms are linear, with coefficients that never change."""
        return (
            not (self.varying or self.storage)
            and not any(term.kernel.variable or term.changing for term in self.terms_with_memory)
            and all(isinstance(term, Coupling) for term in self.nonlinear)
            and all(reaction.linear_parts() for reaction in self.reactions)
        )

    @property
    def has_only_matrices(self) -> bool:
        """Whether it is linear, and its own matrices are all that acts on the state."""
        return not (self.reactions or self.nonlinear) and self.is_linear

    def full_mass(self, support: Support | None) -> Matrix:
        """Return the support's mass matrix, with a column for every node."""
        if support is None:
            return self.mass
        size, part = len(self.initial), support.mass
        return csr_array((part.data, np.arange(size)[support.nodes][part.indices], part.indptr), (size, size))

    def with_masses(self, change: Callable[[Support], Support]) -> "Equation":
        """Return the equation with this change made to each of its mass matrices."""
        memory = tuple(replace(term, support=term.support and change(term.support)) for term in self.memory)
        rates = tuple(replace(term, support=term.support and change(term.support)) for term in self.reactions)
        whole = change(Support(slice(None), self.mass))
        return replace(self, mass=whole.mass, memory=memory, reactions=rates)

    def load_at(self, t: float) -> Array | None:
        return None if self.load is None else self.load(t)


@dataclass(frozen=True)
class System:
    """The equations of fields on one mesh. A reaction at a node reads the fields at that node alone."""

    equations: tuple[Equation, ...]
    data_functionals: tuple[DataFunctional, ...] = ()
    """Cheap scalar functionals of the data that depend on time, which are searched for jumps."""
    numbering: Indices | slice = field(default_factory=lambda: slice(None))
    """For each unknown, the user's number of its node."""

    is_on_mesh: ClassVar[bool] = True
    """Otherwise its matrices may be any, and its one reaction reads all unknowns."""

    @cached_property
    def blocks(self) -> Components:
        """The groups of unknowns whose stiffness is judged together: the fields."""
        return Components(len(self.equations) * self.nodes, len(self.equations))

    @cached_property
    def components(self) -> Components:
        """The groups of unknowns that share an error scale: the blocks, and then the single nodes."""
        singles = {
            name: SingleNode(row * self.nodes + node, share)
            for row, equation in enumerate(self.equations)
            for name, (node, share) in equation.singles.items()
        }
        return Components(self.blocks.size, self.blocks.blocks, singles)

    @cached_property
    def constraints(self) -> Constraints:
        """Those of the flattened state."""
        return Constraints.stacked([equation.constraints for equation in self.equations], self.nodes)

    @cached_property
    def has_only_matrices(self) -> bool:
        return all(equation.has_only_matrices for equation in self.equations)

    @property
    def nodes(self) -> int:
        return len(self.equations[0].initial)

    @property
    def total_nodes(self) -> int:
        """The number of nodes on all ranks together."""
        return int(ranks.total(ranks.current().owned or self.nodes))

    @property
    def names(self) -> list[str]:
        """Those of the components."""
        return [*(equation.name for equation in self.equations), *self.components.singles]

    def initial_state(self) -> Array:
        return np.array([equation.initial for equation in self.equations])

    def field_values(self, state: Array) -> Array:
        """Return the fields for a state of a run, which holds g(u) where storage is nonlinear."""
        if not any(equation.storage for equation in self.equations):
            return state
        fields = state.copy()
        storages = [(row, each.storage) for row, each in enumerate(self.equations) if each.storage]
        for row, storage in sorted(storages, key=lambda pair: bool(pair[1].reads)):
            fields[row] = storage.given(fields).inverse(state[row])
        return fields

    def with_prescribed(self, state: Array, t: float) -> Array:
        """Return a copy of the state that has the prescribed values of the time t, and obeys the ties."""
        state = state.copy()
        for equation, u in zip(self.equations, state, strict=True):
            equation.constraints.impose(u, equation.constraints.at(t))
        return state


@dataclass(frozen=True)
class OdeSystem(System):
    """One equation, whose nodes are the unknowns of an ODE system. Its one reaction reads them all."""

    jacobian: Callable[[Array, float], Matrix] | None = None
    """The reaction's derivative by all the unknowns, if the user has given it."""

    is_on_mesh: ClassVar[bool] = False

    @cached_property
    def blocks(self) -> Components:
        return Components(self.nodes, 1 if self.nodes > LARGEST_SMALL_SYSTEM else self.nodes)

    @cached_property
    def components(self) -> Components:
        return Components(self.nodes, self.nodes)
