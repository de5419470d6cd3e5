"""Prescribed and tied values. The residual of the equation at their nodes is what flows in there."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array

from fracpde.arrays import Indices
from fracpde.fem.boundary import of_kind
from fracpde.fem.contacts.placement import on_own_side
from fracpde.fem.contacts.ties import NodeTies
from fracpde.fem.data.forcing import Forcing, through
from fracpde.fem.equation import EquationBuilder
from fracpde.fem.observables.balance import Balance
from fracpde.fem.space import concatenate
from fracpde.fem.terms.interface import Term


class Dirichlet(Term):
    @cached_property
    def _ties(self) -> NodeTies | None:
        return self.domain.ties.get(self.model.name)

    @cached_property
    def _unknowns(self) -> Indices:
        nodes = concatenate(patch.fixed for patch in self.patches)
        if ties := self._ties:
            nodes = np.flatnonzero(ties.is_given | ties.is_tied)
        return np.sort(self.space.unknown_of_node[nodes]).astype(np.intp)

    def add_to(self, equation: EquationBuilder) -> None:
        equation.prescribed, equation.prescribed_values = self._unknowns, Forcing(len(self._unknowns))
        if ties := self._ties:
            equation.ties = ties.of_unknowns(self.space)
        for patch in self.patches:
            if len(patch.fixed):
                # A node reads cell data from a cell that touches this boundary.
                around = self.surface.facets[patch.facets] if len(patch.facets) else self.space.cells()
                points = on_own_side(self.domain.cut, self.model.name, around, patch.fixed)
                values = points.evaluation().tocsr()
                if ties:
                    values = ties.following(self.space, ties.ratio) @ values
                selection = through(values[self._unknowns])
                equation.prescribed_values.add([patch.condition.data], [(points, selection)])
                equation.depends_on([patch.condition.data], points.elements)

    def add_to_balance(self, balance: Balance) -> None:
        """A node that has its value from a node group counts for that group alone."""
        patches, on_facets = of_kind(self.patches, "value"), np.ones(self.space.size)
        for patch in patches:
            if not len(patch.facets) and len(patch.fixed):
                unknowns = self.space.unknown_of_node[patch.fixed]
                on_facets[unknowns] = 0
                rows = np.full(len(unknowns), balance.names.index(patch.name))
                entries = (np.ones(len(unknowns)), (rows, unknowns))
                balance.of_residual += csr_array(entries, shape=balance.of_residual.shape)
        facets = concatenate(patch.facets for patch in patches)
        balance.of_residual += balance.shares(facets) @ diags_array(on_facets)
        if ties := self._ties:
            self._add_contacts(balance, ties)

    def _add_contacts(self, balance: Balance, ties: NodeTies) -> None:
        """What enters at a node that follows another counts for the boundary of that one."""
        nodes = self.space.node_of_unknown
        for name, placed in self.domain.compartments.items():
            own = [
                each for each in of_kind(self.patches, "compartment") if each.condition.compartment == name
            ]
            follows = (ties.master[nodes] == placed.node) & (ties.leader[nodes] == nodes)
            shares = balance.shares(concatenate(patch.facets for patch in own))
            balance.of_residual += shares @ diags_array(follows.astype(float))
        balance.of_residual = csr_array(balance.of_residual @ ties.following(self.space, 1.0).T)
