"""The semi-discrete system, where space and time meet.

For each field,

    Σ_j M_j K_j(∂t)(u − u0) + A u + Σ_k A_k(state, t) u = Σ_r M_r f_r(state, t) + load(t),

with some entries of u prescribed. A state is an array of shape (fields, nodes).
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from fracpde.arrays import Array, Indices, Matrix
from fracpde.memory.kernel import Kernel


@dataclass(frozen=True)
class Support:
    """Where a term acts, if not everywhere with the field's own mass matrix."""

    nodes: Indices | slice
    mass: Matrix
    """Shape (all nodes, these nodes)."""


@dataclass(frozen=True)
class MemoryTerm:
    kernel: Kernel
    support: Support | None = None


@dataclass(frozen=True)
class Reaction:
    evaluate: Callable[[Array, float], Array]
    """(state at the support's nodes, t) -> one new value for each of these nodes."""
    reads: tuple[int, ...]
    """The fields that it depends on."""
    support: Support | None = None


class VaryingOperator(Protocol):
    """A symmetric, positive semi-definite matrix, linear in coefficients that change during the run."""

    reads: tuple[int, ...]

    def coefficients(self, state: Array, t: float) -> Array:
        """Their values now. Raises `ComputationError` if they are clearly negative or not finite."""

    def upper_bound(self, state: Array, t: float) -> Array:
        """Coefficients no smaller than those now, that will serve for as long as possible."""

    def excess(self, coefficients: Array, ceiling: Array) -> float:
        """The smallest r for which r · ceiling is nowhere below the coefficients (0/0 counts as 0)."""

    def apply(self, coefficients: Array, u: Array) -> Array:
        """matrix(coefficients) @ u, without assembling."""

    def matrix(self, coefficients: Array) -> Matrix: ...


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


@dataclass(frozen=True)
class System:
    equations: tuple[Equation, ...]
    pointwise: bool = True
    """Whether a reaction at a node reads that node alone, as in a PDE. In an ODE system it reads all."""
    breakpoints: tuple[float, ...] = ()
    """Times at which the data are known to jump or bend. A step under a tolerance never passes two."""
    data_functionals: tuple[Callable[[float], float], ...] = ()
    """Cheap scalar digests of the data that depend on time, which are searched for jumps."""
    numbering: Indices | slice = field(default_factory=lambda: slice(None))
    """For each unknown, the user's number of its node."""


class Step(NamedTuple):
    """An accepted step. Its arrays are valid until the next one is taken."""

    number: int
    time: float
    state: Array
    constraint_residuals: tuple[Array, ...]
    """For each field, left side minus right side in the prescribed rows: what flows in there."""
    varying_products: tuple[tuple[Array, ...], ...]
    """For each field and each of its varying operators, the vector that stood for A_k u."""
    data_time: float = 0.0
    """When the data were read: `time`, or just before it if they jump there."""
