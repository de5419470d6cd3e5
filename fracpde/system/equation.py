"""The semi-discrete system, where space and time meet.

For each field,

    Σ_j M_j K_j(∂t)(u − u0) + A u + Σ_k A_k(state, t) u + Σ_n N_n(state, t) = Σ_r M_r f_r(state, t) + load(t),

with some entries of u prescribed, or tied to others. A steady field has no memory term, and with nonlinear
storage the memory acts on g(u) − g(u0). A state is an array of shape (fields, nodes).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array

from fracpde import ranks
from fracpde.arrays import Array, Indices, Matrix
from fracpde.system.components import CompartmentNode
from fracpde.system.constraints import Ties
from fracpde.system.terms import (
    MemoryTerm,
    NonlinearStorage,
    NonlinearTerm,
    Reaction,
    Support,
    VaryingOperator,
)
from fracpde.timedata.functional import DataFunctional

LARGEST_SMALL_SYSTEM = 64
"""Up to this size, each unknown of an ODE system is measured on its own scale, as a field is."""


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
    prescribed: Indices = field(default_factory=lambda: np.empty(0, dtype=np.intp))
    prescribed_values: Callable[[float], Array] | None = None
    """None stands for zeros."""
    nonlinear: tuple[NonlinearTerm, ...] = ()
    storage: NonlinearStorage | None = None
    """With this, the states of a run hold w = g(u) in the field's row; see `System.field_values`."""
    ties: Ties | None = None
    """The tied nodes are also among the prescribed ones, where their prescribed values are zero."""
    compartments: Mapping[str, CompartmentNode] = field(default_factory=dict)

    @property
    def reads(self) -> set[int]:
        """The fields that its terms depend on, apart from the constant matrices."""
        terms = (*self.reactions, *self.varying, *self.nonlinear)
        return {row for term in terms for row in term.reads}  # type: ignore[attr-defined]

    def full_mass(self, support: Support | None) -> Matrix:
        """Return the support's mass matrix, with a column for every node."""
        if support is None:
            return self.mass
        size, part = len(self.initial), support.mass
        return csr_array((part.data, np.arange(size)[support.nodes][part.indices], part.indptr), (size, size))

    def load_at(self, t: float) -> Array | None:
        return None if self.load is None else self.load(t)

    def prescribed_at(self, t: float) -> Array | None:
        return None if self.prescribed_values is None else self.prescribed_values(t)


@dataclass(frozen=True)
class System:
    """The equations of fields on one mesh. A reaction at a node reads the fields at that node alone."""

    equations: tuple[Equation, ...]
    data_functionals: tuple[DataFunctional, ...] = ()
    """Cheap scalar functionals of the data that depend on time, which are searched for jumps."""
    numbering: Indices | slice = field(default_factory=lambda: slice(None))
    """For each unknown, the user's number of its node."""

    @property
    def compartments(self) -> dict[str, CompartmentNode]:
        """The compartments of all equations, with their places in the flattened state."""
        return {
            name: CompartmentNode(row * len(equation.initial) + node, share)
            for row, equation in enumerate(self.equations)
            for name, (node, share) in equation.compartments.items()
        }

    @property
    def names(self) -> list[str]:
        """The fields and then the compartments, in the order of the estimates of their errors."""
        return [*(equation.name for equation in self.equations), *self.compartments]

    def initial_state(self) -> Array:
        return np.array([equation.initial for equation in self.equations])

    def field_values(self, state: Array) -> Array:
        """Return the fields for a state of a run, which holds g(u) where storage is nonlinear."""
        if not any(equation.storage for equation in self.equations):
            return state
        pairs = zip(self.equations, state, strict=True)
        return np.array(
            [equation.storage.inverse(row) if equation.storage else row for equation, row in pairs]
        )

    def with_prescribed(self, state: Array, t: float) -> Array:
        """Return a copy of the state that has the prescribed values of the time t, and obeys the ties."""
        state = state.copy()
        for equation, u in zip(self.equations, state, strict=True):
            values = equation.prescribed_at(t)
            u[equation.prescribed] = 0 if values is None else values
            if equation.ties:
                equation.ties.impose(u)
        ranks.update_ghosts(state)  # A rank need not hold the facets that prescribe its outer ghosts.
        return state

    def by_component(self, state: Array) -> Array:
        """Return the state with one row for each component: a group of unknowns that share one scale."""
        return state

    def norms(self, state: Array) -> Array:
        """Return the maximum norm of each component."""
        return ranks.maximum(np.abs(ranks.own(self.by_component(state))).max(axis=1))


@dataclass(frozen=True)
class OdeSystem(System):
    """One equation, whose nodes are the unknowns of an ODE system. Its one reaction reads them all."""

    jacobian: Callable[[Array, float], Matrix] | None = None
    """The reaction's derivative by all the unknowns, if the user has given it."""

    def by_component(self, state: Array) -> Array:
        return state if state.shape[-1] > LARGEST_SMALL_SYSTEM else state.reshape(-1, 1)
