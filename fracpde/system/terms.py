"""The terms of one field's equation."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from fracpde.arrays import Array, Indices, Matrix
from fracpde.memory.kernel import Kernel
from fracpde.system.projected import LinearReaction


@dataclass(frozen=True)
class Support:
    """Where a term acts, if not everywhere with the field's own mass matrix."""

    nodes: Indices | slice
    mass: Matrix
    """Shape (all nodes, these nodes)."""


def nodes_of(support: Support | None) -> Indices | slice:
    return slice(None) if support is None else support.nodes


class ChangingMatrix(Protocol):
    @property
    def reads(self) -> tuple[int, ...]:
        """The fields that it depends on."""

    def matrix(self, state: Array, t: float) -> Matrix: ...


@dataclass(frozen=True)
class MemoryTerm:
    """In the Laplace domain,  B K(s + decay) (û − u0/(s + decay)),  where B is the support's matrix."""

    kernel: Kernel
    support: Support | None = None
    decay: float = 0.0
    is_on_flux: bool = False
    """Then it acts on u itself, without u0, and B is a stiffness matrix."""
    changing: ChangingMatrix | None = None
    """On the flux, what stands for B at each time."""

    def symbol(self, s: ArrayLike) -> Array:
        return self.kernel(np.asarray(s) + self.decay)

    def share_of_start(self, s: Array | complex) -> Array | complex:
        """Return the multiple of u0 that the term subtracts from s û."""
        return 0 * s if self.is_on_flux else 1 - self.decay / (s + self.decay)


class Impulses(NamedTuple):
    """The load  Σ_i factors_i u(times_i) δ(t − times_i) · shape,  where u is read at `node` just before.

    It acts on unknowns whose only memory is of order 1.
    """

    times: Array
    factors: Array
    node: int
    shape: Array
    place: str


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

    @property
    def is_complete(self) -> bool:
        """Whether the upwinding is strong enough to keep the field within its bounds."""

    def exchange_rates(self, state: Array, t: float) -> Array:
        """Return the volume that passes each node in unit time, which gives its Courant number."""


class NonlinearStorage(Protocol):
    """An increasing function w = g(u) at each node. The results are read, never written to."""

    @property
    def reads(self) -> tuple[int, ...]:
        """The other fields on which it depends. Their own storages read none."""

    def given(self, fields: Array) -> "NonlinearStorage":
        """Return the function for these values of the other fields. By itself it has the initial ones."""

    def stored(self, u: Array) -> Array: ...

    def inverse(self, w: Array) -> Array: ...

    def inverse_slope(self, w: Array) -> Array:
        """Return du/dw."""

    def check(self, w: Array, t: float) -> None:
        """Raise `ComputationError` if an accepted state lies where the stated function does not increase."""
