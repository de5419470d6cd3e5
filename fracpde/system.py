"""The semi-discrete system, where space and time meet.

For each field,

    Σ_j M_j K_j(∂t)(u − u0) + A u + Σ_k A_k(state, t) u + Σ_n N_n(state, t) = Σ_r M_r f_r(state, t) + load(t),

with some entries of u prescribed, or tied to others. A steady field has no memory term, and with nonlinear
storage the memory acts on g(u) − g(u0). A state is an array of shape (fields, nodes).
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from scipy.sparse import csr_array

from fracpde import ranks
from fracpde.arrays import Array, Indices, Matrix
from fracpde.memory.kernel import Kernel
from fracpde.projected import Combination, LinearReaction
from fracpde.timedata.functional import DataFunctional, TimeAverage

LARGEST_SMALL_SYSTEM = 64
"""Up to this size, each unknown of an ODE system is measured on its own scale, as a field is."""


@dataclass(frozen=True)
class Support:
    """Where a term acts, if not everywhere with the field's own mass matrix."""

    nodes: Indices | slice
    mass: Matrix
    """Shape (all nodes, these nodes)."""


def nodes_of(support: Support | None) -> Indices | slice:
    return slice(None) if support is None else support.nodes


@dataclass(frozen=True)
class MemoryTerm:
    kernel: Kernel
    support: Support | None = None


@dataclass(frozen=True)
class Reaction:
    evaluate: Callable[[Array, float], Array]
    """Maps the state at the support's nodes, and t, to a new array with one value for each of these nodes."""
    reads: tuple[int, ...]
    """The fields that it depends on."""
    support: Support | None = None
    derivatives: Callable[[Array, float], Array] | None = None
    """Like `evaluate`, with a row for the exact derivative by each field that it reads.

    Differences must stand in if this is None, and wherever a value is not finite.
    """
    linear_parts: Callable[[], LinearReaction | None] = lambda: None
    """Gives None unless it is linear, with slopes that never change."""


class VaryingOperator(Protocol):
    """A symmetric, positive semi-definite matrix, linear in coefficients that change during the run."""

    reads: tuple[int, ...]

    def coefficients(self, state: Array, t: float) -> Array:
        """Their values now. Raises `ComputationError` if they are clearly negative or not finite."""

    def upper_bound(self, state: Array, t: float) -> Array:
        """Coefficients no smaller than those now, that will serve for as long as possible."""

    def excess(self, coefficients: Array, bound: Array) -> float:
        """The smallest r for which r · bound is nowhere below the coefficients (0/0 counts as 0)."""

    def apply(self, coefficients: Array, u: Array) -> Array:
        """matrix(coefficients) @ u, without assembling."""

    def matrix(self, coefficients: Array) -> Matrix: ...


class NonlinearTerm(Protocol):
    """Any other term N(state, t) on the left side, in weak form. A fixed step treats it implicitly."""

    @property
    def reads(self) -> tuple[int, ...]:
        """The fields that it depends on."""

    def residual(self, state: Array, t: float) -> Array:
        """Return its value in each row. Raise `ComputationError` if the state makes no sense."""

    def jacobian(self, state: Array, t: float) -> Mapping[int, Matrix]:
        """Return its derivative by each field that it reads. An approximation only slows the iteration."""


@dataclass(frozen=True)
class Coupling:
    """The `NonlinearTerm` Σ_j blocks[j] u_j, which is linear in other fields with constant matrices."""

    blocks: Mapping[int, Matrix]

    @property
    def reads(self) -> tuple[int, ...]:
        return tuple(self.blocks)

    def residual(self, state: Array, t: float) -> Array:
        return np.sum([block @ state[row] for row, block in self.blocks.items()], axis=0)

    def jacobian(self, state: Array, t: float) -> Mapping[int, Matrix]:
        return self.blocks


@runtime_checkable
class FluxCorrection(NonlinearTerm, Protocol):
    """Limited fluxes that undo the diffusion of upwinding. A fixed step takes them explicitly."""

    def exchange_rates(self, state: Array, t: float) -> Array:
        """Return the volume that passes each node in unit time, which gives its Courant number."""


class NonlinearStorage(Protocol):
    """An increasing function w = g(u) at each node. The results are read, never written to."""

    def stored(self, u: Array) -> Array: ...

    def inverse(self, w: Array) -> Array: ...

    def inverse_slope(self, w: Array) -> Array:
        """Return du/dw."""

    def check(self, w: Array, t: float) -> None:
        """Raise `ComputationError` if an accepted state lies where the stated function does not increase."""


class Ties(NamedTuple):
    """The constraints that u/scale is the same at each of `nodes` as at its master, which is free.

    The equation of a tied node is added to that of its master, so that what leaves one enters the other.
    """

    nodes: Indices
    masters: Indices
    scale: Array
    """A positive number at every node, such that diffusion is symmetric in u/scale."""

    @classmethod
    def stacked(cls, parts: Sequence["Ties | None"], size: int) -> "Ties | None":
        """Return the ties of several vectors of this size that stand one after the other."""
        if not any(parts):
            return None
        none = cls(np.empty(0, np.intp), np.empty(0, np.intp), np.ones(size))
        pairs = enumerate(part or none for part in parts)
        shifted = [(nodes + k * size, masters + k * size, scale) for k, (nodes, masters, scale) in pairs]
        return cls(*map(np.concatenate, zip(*shifted, strict=True)))

    def impose(self, u: Array) -> None:
        """Set the tied nodes, along the last axis, from their masters."""
        u[..., self.nodes] = u[..., self.masters] * (self.scale[self.nodes] / self.scale[self.masters])

    def fold(self, residual: Array) -> None:
        """Add the entries of the tied nodes, along the last axis, to those of their masters."""
        np.add.at(residual.T, self.masters, residual.T[self.nodes])


class CompartmentNode(NamedTuple):
    """A node that holds a well-mixed volume and not the field. Its errors have a scale of their own."""

    node: int
    least_share: float
    """Its scale is at least this share of the field's, or it would chase the first traces that arrive."""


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


class Step(NamedTuple):
    """An accepted step. Its arrays are valid until the next one is taken."""

    number: int
    time: float
    state: Array
    constraint_residuals: tuple[Array, ...]
    """For each field, the left side minus the right side in the prescribed rows: what flows in there."""
    varying_products: tuple[tuple[Array, ...], ...]
    """For each field and each of its varying operators, the vector that stood for A_k u."""
    data_time: float = 0.0
    """When the data were read: `time`, or just before it if they jump there."""
    earlier_states: Array | None = None
    """If several steps of an ODE system were taken at once, the states after all but this last one."""
    data_average: TimeAverage | None = None
    """For sources that change within the step, the mean that stands for their values at `data_time`."""

    @classmethod
    def of_state(cls, system: System, number: int, time: float, state: Array, data_time: float) -> "Step":
        """Return a step whose residuals and products are zero, as at the start or after a restore."""
        equations = system.equations
        residuals = tuple(np.zeros(len(equation.prescribed)) for equation in equations)
        products = tuple(tuple(np.zeros_like(state[0]) for _ in equation.varying) for equation in equations)
        return cls(number, time, state, residuals, products, data_time)


class ProjectedStep(Step):
    """A step of a projected model. Its state is computed from `combination` when it is first read."""

    combination: Combination

    @classmethod
    def of(cls, reduced: Step, residuals: tuple[Array, ...], combination: Combination) -> "ProjectedStep":
        products = ((),) * len(residuals)
        step = cls(reduced.number, reduced.time, np.empty(0), residuals, products, reduced.data_time)
        step.combination = combination
        return step

    @property
    def state(self) -> Array:
        return self.combination.state

    def _replace(self, **changes: object) -> Step:  # type: ignore[override]
        return Step(*self)._replace(**{"state": self.state, **changes})  # type: ignore[arg-type]
