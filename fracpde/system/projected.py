"""What space and time tell each other when a linear problem is projected.

Space tells which data separate and which reactions are linear. Time answers with steps whose states are
combinations of a few fixed vectors.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from fracpde.arrays import Array, Matrix


class Separation(NamedTuple):
    """The vector  shapes[0] + Σ_k amplitudes[k](t) · shapes[1 + k]."""

    shapes: Matrix
    amplitudes: Sequence[Callable[[float], float]]

    def at(self, t: float) -> Array:
        """Return the factor of each shape."""
        return np.array([1.0, *(amplitude(t) for amplitude in self.amplitudes)])


@runtime_checkable
class Separable(Protocol):
    """A load, or prescribed values."""

    def separated(self) -> Separation | None:
        """Return None if space and time do not separate."""


class LinearReaction(NamedTuple):
    """The reaction  given(t) + Σ_k slopes[k] · u_k  at its nodes, where k counts the fields that it reads."""

    slopes: Array
    given: Separation


class Subspace(Protocol):
    """The states that a projected model can take. It has a vector of coefficients for each field."""

    def lift(self, coefficients: Sequence[Array]) -> Array:
        """Return the state on the mesh."""

    def products(self, functionals: Matrix) -> Array:
        """Return the matrix that takes the joined coefficients to these functionals of the flat state."""


class Combination:
    """A state that is computed only when it is read, since that takes far longer than a step."""

    def __init__(self, subspace: Subspace, coefficients: Sequence[Array]) -> None:
        self.subspace, self.coefficients = subspace, coefficients

    @cached_property
    def state(self) -> Array:
        return self.subspace.lift(self.coefficients)
