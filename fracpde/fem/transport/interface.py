"""The interface of a flow, and the openings through which it enters and leaves the domain."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import csc_array, csr_array

from fracpde import ranks
from fracpde.arrays import Array, Indices, Matrix
from fracpde.expressions.formula import Formula
from fracpde.fem.basis import Basis, NodalBasis
from fracpde.fem.boundary import Patch, Surface, of_kind
from fracpde.fem.data.evaluator import Fields
from fracpde.fem.observables.balance import Balance
from fracpde.fem.space import Elements
from fracpde.pointdata.pattern import Pattern

Vectors = Callable[[Fields, float], Array]
"""Maps the fields and t to a vector at the points of a batch: (coordinates, points, elements)."""


class Inlet(NamedTuple):
    """The value of the water that enters at some entries of an opening, with a point for each entry."""

    entries: Indices
    points: Basis
    incoming: Formula


@dataclass(frozen=True, eq=False)
class Opening:
    """Some facets, a well or some nodes. It has an entry for each node of each of its elements."""

    unknowns: Indices
    """Shape (nodes of an element, elements)."""
    place: Indices | str
    """The numbers of the facets in the `Surface`, or else the name of its column in the balance."""
    inlets: tuple[Inlet, ...] = ()

    @classmethod
    def of_facets(cls, surface: Surface, facets: Indices, patches: list[Patch]) -> "Opening":
        """`patches` are the conditions of the carried field."""
        unknowns = surface.facets[facets].unknowns.T
        entries, inlets = np.arange(unknowns.size).reshape(unknowns.shape), []
        for patch in of_kind(patches, "incoming"):
            if len(inside := np.flatnonzero(np.isin(facets, patch.facets))):
                points = NodalBasis(surface.facets[facets[inside]])
                inlets.append(Inlet(entries[:, inside].ravel(), points, patch.condition.data))
        return cls(unknowns, facets, tuple(inlets))

    @property
    def owned(self) -> Array:
        """Whether this rank owns the node of each entry."""
        return self.unknowns.ravel() < (ranks.current().owned or np.inf)

    def to_nodes(self, values: Array, size: int) -> Array:
        """Sum a value for each entry into one for each unknown."""
        return np.bincount(self.unknowns.ravel(), values.ravel(), size)

    def matrix(self, factors: Array, size: int) -> csc_array:
        """Return the matrix (unknowns, entries) of `to_nodes`, with a factor for each entry."""
        return csc_array((factors, self.unknowns.ravel(), np.arange(len(factors) + 1)), (size, len(factors)))

    def to_columns(self, balance: Balance) -> Matrix:
        """Return the matrix that sums a value for each entry into the columns of the balance."""
        if not isinstance(self.place, str):
            return balance.membership(np.tile(self.place, len(self.unknowns)))
        matrix = np.zeros((len(balance.names), 1))
        matrix[balance.names.index(self.place)] = 1
        return csr_array(matrix) @ csr_array(np.ones((1, self.unknowns.size)))


class Exchange(NamedTuple):
    """The water that passes an opening. It brings in  entering · incoming + (water − entering) · u."""

    opening: Opening
    water: Array
    """The volume that enters in unit time at each entry. It is negative where water leaves."""
    entering: Array
    """The part of `water` that has the incoming value, which is zero outside the opening's inlets.

    For evaporation it is all of `water`, and negative.
    """


class FlowMatrix(NamedTuple):
    entries: Array
    exchanges: list[Exchange]
    is_final: bool
    """Whether it holds for any state, as long as the data keep their values."""


class Flow(Protocol):
    """A vector field v that carries a field u."""

    key: str
    """The key of the case file that gives it."""
    is_constant: bool
    injects: bool
    """Whether water may enter at a point."""
    reads: frozenset[str]
    """The fields that it depends on."""
    order: int
    """The order of quadrature that it needs in the cells."""
    openings: list[Opening]
    columns: dict[str, Indices]
    """The columns that it adds to the mass balance, each with its facets."""

    def data(self) -> Iterator[tuple[Formula, Elements]]:
        """Yield each of its own formulas, and where it acts."""

    def formulas(self) -> Iterable[Formula]:
        """List all formulas on which it depends."""

    def vectors(self, basis: Basis) -> Vectors: ...

    def operator(
        self, advective: Array, pattern: Pattern, fields: Fields, t: float, lumping: float
    ) -> FlowMatrix:
        """From the matrix of ∫ φ_i v · ∇φ_j, make the flow's whole matrix, which includes its openings.

        `lumping` is the share of the field's mass matrices that is lumped.
        """
