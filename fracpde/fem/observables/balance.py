"""A field's mass balance. It is built from the terms of the discrete equation, so that it closes."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array, kron, sparray, vstack

from fracpde import ranks
from fracpde.arrays import Array, Indices, Matrix
from fracpde.expressions.formula import Formula
from fracpde.fem.basis import Basis, bases
from fracpde.fem.boundary import DEFAULT, Patch, Surface, facet_order
from fracpde.fem.data.adaptive.loads import Integral
from fracpde.fem.data.forcing import Forcing, Part, through
from fracpde.fem.space import concatenate
from fracpde.fem.varying import Varying


class Balance:
    """What one field holds, and what flows in. Each term adds its share.

    `integrals` has the weights of each integral of u. The inflows, one for each of `names`, are

        of_state @ u + of_residual @ r + Σ_k of_varying[A_k] @ (A_k u) + given(t) + Σ of_fields(state, t),

    where r is the residual of the equation at the prescribed nodes and A_k are its varying operators.
    """

    def __init__(self, surface: Surface, patches: list[Patch], further: dict[str, Indices]) -> None:
        self._surface, self._size = surface, surface.facets.space.size
        columns = boundary_columns(surface, patches)
        columns |= {name: facets for name, facets in further.items() if name not in columns}
        self.names = list(columns)
        facets, starts = concatenate(columns.values()), np.cumsum([0, *map(len, columns.values())])
        shape = (len(columns), len(surface.facets))
        self._membership = csc_array(csr_array((np.ones(len(facets)), facets, starts), shape=shape))
        self.integrals: dict[str, Array] = {}
        self.of_state = csr_array((len(columns), self._size))
        self.of_residual = csr_array((len(columns), self._size))
        self.of_varying: dict[Varying, Matrix] = {}
        self.of_fields: list[Callable[[Array, float], Array]] = []
        self.given = Forcing(len(columns))

    def of_owned_nodes(self, weights: sparray, points: Basis) -> sparray:
        """Reduce the weights (columns, points) of an inflow to the part that enters at this rank's nodes.

        Matrices that act on nodal values need no such care, since `Observer` leaves out the ghosts.
        """
        if not ranks.is_shared():
            return weights
        return weights @ diags_array(points.interpolate(points.space.owned).ravel())

    def membership(self, facets: Indices) -> Matrix:
        """Return the matrix that sums a value for each of these facets into the columns."""
        return csr_array(self._membership[:, facets])

    def add_given(self, formulas: Sequence[Formula], facets: Indices) -> None:
        """Add an inflow through these facets whose density is the product of the formulas."""

        def part(basis: Basis, membership: csc_array) -> Part:
            by_point = kron(np.ones((1, basis.shape[0])), membership, format="csc")
            return basis, through(self.of_owned_nodes(by_point @ diags_array(basis.weights.ravel()), basis))

        def deposit(which: Indices, moments: Array, out: Array) -> None:
            owned = self._surface.facets.space.owned[self._surface.facets.nodes[facets[which]].T]
            out += self._membership[:, facets[which]] @ (owned * moments).sum(axis=0)

        batches = self._batches(facets, self._surface.facets.space.lumped)
        self.given.add(formulas, (part(*batch) for batch in batches), Integral(deposit))

    def weighted(self, facets: Indices, density: Callable[[Basis], Array], *, lumped: bool) -> Matrix:
        """Assemble the matrix from u to ∫ density u over each column's part of these facets."""
        result = csr_array((len(self.names), self._size))
        for basis, membership in self._batches(facets, lumped):
            result = result + membership @ _by_facet(basis, basis.moments(density(basis)))
        return csr_array(result)

    def shares(self, facets: Indices) -> Matrix:
        """Assemble the matrix that divides a value at each node of these facets between their columns."""
        parts = [_by_facet(basis, basis.weights) for basis, _ in self._batches(facets, lumped=True)]
        weights = vstack([csr_array((0, self._size)), *parts], format="csr")
        weights.data /= weights.sum(axis=0)[weights.indices]
        return csr_array(self._membership[:, facets] @ weights)

    def _batches(self, facets: Indices, lumped: bool) -> Iterator[tuple[Basis, csc_array]]:
        """Yield each batch of facets with the matrix that sums them into the columns."""
        elements, start = self._surface.facets[facets], 0
        for basis in bases(elements, facet_order(elements), lumped=lumped):
            yield basis, self._membership[:, facets[start : start + len(basis.elements)]]
            start += len(basis.elements)


def boundary_columns(surface: Surface, patches: list[Patch]) -> dict[str, Indices]:
    """Return the facets of each column: the named boundaries, the node groups, and the rest as "default".

    A boundary inside the body has no column unless it has a condition. Nothing enters there, and a zero
    would be taken for the flux across it.
    """
    entries = {patch.name: patch.facets for patch in patches}
    outer = surface.off_axis(surface.outer)
    named = surface.named.items()
    columns = {name: facets for name, facets in named if name in entries or np.isin(facets, outer).any()}
    columns |= {name: facets for name, facets in entries.items() if name not in (*columns, DEFAULT)}
    if len(rest := np.setdiff1d(outer, concatenate(surface.named.values()))):
        columns.setdefault(DEFAULT, rest)
    return columns


def _by_facet(basis: Basis, values: Array) -> Matrix:
    """Values (shape functions, facets) as a matrix (facets, unknowns)."""
    starts = np.arange(0, values.size + 1, len(values))
    entries = values.T.flatten(), basis.element_dofs.T.flatten(), starts
    return csr_array(entries, shape=(len(basis.elements), basis.space.size))
