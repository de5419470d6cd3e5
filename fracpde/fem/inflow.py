"""What enters through each boundary, from the very terms of the discrete equation, so that mass balances."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array, kron, vstack

from fracpde.arrays import Array, Indices, Matrix
from fracpde.fem import coefficients
from fracpde.fem.advection import inward_speed
from fracpde.fem.basis import Basis, bases
from fracpde.fem.boundary import DEFAULT, facet_order
from fracpde.fem.equation import FieldTerms, facet_bases, given_inflow, has_varying_transfer
from fracpde.fem.forcing import Forcing, Part, through


class Inflows:
    """One field's inflows are

    of_state @ u + of_constraints @ forces + Σ of_varying[k] @ (A_k u) + given(t).
    """

    def __init__(self, terms: FieldTerms) -> None:
        self._terms, self._surface, self._space = terms, terms.surface, terms.space
        columns = self._columns()
        self.names = list(columns)
        facets = np.concatenate([np.empty(0, dtype=np.intp), *columns.values()])
        starts = np.cumsum([0, *map(len, columns.values())])
        shape = (len(columns), len(self._surface.facets))
        self._membership = csc_array(csr_array((np.ones(len(facets)), facets, starts), shape=shape))

        self.of_state = self._of_state()
        self.of_constraints = self._of_constraints()
        self.of_varying = [
            -self._shares(patch.facets) for patch in filter(has_varying_transfer, terms.patches)
        ]
        given = Forcing(len(columns))
        for patch in terms.patches:
            if factors := given_inflow(patch):
                given.add(factors, self._sums(patch.facets))
        self.given = given.finish()

    def _columns(self) -> dict[str, Indices]:
        """The field's entries, the other named boundaries, and as "default" what has no name.

        Left out are those inside the body without a condition, where nothing enters and a zero would be
        taken for the flux across them.
        """
        surface = self._surface
        entries = {patch.name: patch.facets for patch in self._terms.patches}
        outer = surface.off_axis(surface.outer)
        rest = np.setdiff1d(outer, np.concatenate([outer[:0], *surface.named.values()]))
        columns = {
            name: facets
            for name, facets in surface.named.items()
            if name in entries or np.isin(facets, outer).any()
        }
        columns |= {name: facets for name, facets in entries.items() if name not in (*columns, DEFAULT)}
        if len(rest):
            columns.setdefault(DEFAULT, rest)
        return columns

    def _batches(self, facets: Indices, batches: Iterator[Basis]) -> Iterator[tuple[Basis, csc_array]]:
        """With the matrix that sums each batch's facets into the columns."""
        start = 0
        for basis in batches:
            yield basis, self._membership[:, facets[start : start + basis.nelems]]
            start += basis.nelems

    def _sums(self, facets: Indices) -> Iterator[Part]:
        for basis, membership in self._batches(facets, facet_bases(self._surface.facets[facets])):
            by_point = kron(np.ones((1, basis.shape[0])), membership, format="csc")
            yield basis, through(by_point @ diags_array(basis.weights.ravel()))

    def _integrals(
        self, facets: Indices, batches: Iterator[Basis], density: Callable[[Basis], Array]
    ) -> Matrix:
        """The matrix from u to ∫ density u over each column's part of these facets."""
        result = csr_array((len(self.names), self._space.size))
        for basis, membership in self._batches(facets, batches):
            result = result + membership @ _by_facet(basis, basis.moments(density(basis)))
        return csr_array(result)

    def _of_state(self) -> Matrix:
        surface = self._surface
        result = csr_array((len(self.names), self._space.size))
        for patch in self._terms.patches:
            if patch.condition.kind == "transfer" and not has_varying_transfer(patch):
                transfer = partial(coefficients.transfer, patch.condition.data)
                result -= self._integrals(patch.facets, facet_bases(surface.facets[patch.facets]), transfer)
        for piece in self._terms.model.velocity:
            outer = surface.outer
            if piece.cells is not None:
                outer = outer[np.isin(surface.facets.owners[outer], piece.cells)]
            facets = surface.facets[outer]
            result += self._integrals(outer, bases(facets, facet_order(facets)), partial(inward_speed, piece))
        return result

    def _shares(self, facets: Indices) -> Matrix:
        """The matrix that splits a value at each node of these facets between them, by their weights."""
        parts = [
            _by_facet(basis, basis.weights) for basis in bases(self._surface.facets[facets], 1, lumped=True)
        ]
        weights = vstack([csr_array((0, self._space.size)), *parts], format="csr")
        weights.data /= weights.sum(axis=0)[weights.indices]
        return csr_array(self._membership[:, facets] @ weights)

    def _of_constraints(self) -> Matrix:
        """A node that has its value from a node group counts for that group alone."""
        patches = [patch for patch in self._terms.patches if patch.condition.kind == "value"]
        size = self._space.size
        on_facets = np.ones(size)
        result = csr_array((len(self.names), size))
        for patch in patches:
            if not len(patch.facets) and len(patch.fixed):
                unknowns = self._space.unknown_of_node[patch.fixed]
                on_facets[unknowns] = 0
                rows = np.full(len(unknowns), self.names.index(patch.name))
                result += csr_array((np.ones(len(unknowns)), (rows, unknowns)), shape=result.shape)
        facets = np.concatenate([np.empty(0, dtype=np.intp), *(patch.facets for patch in patches)])
        result += self._shares(facets) @ diags_array(on_facets)
        return csr_array(result[:, self._terms.prescribed])


def _by_facet(basis: Basis, values: Array) -> Matrix:
    """Values (shape functions, facets) as a matrix (facets, unknowns)."""
    starts = np.arange(0, values.size + 1, basis.Nbfun)
    return csr_array(
        (values.T.flatten(), basis.element_dofs.T.flatten(), starts), shape=(basis.nelems, basis.N)
    )
