"""Prescribed values. The residual of the equation at their nodes is what flows in there."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array

from fracpde.arrays import Indices
from fracpde.fem.balance import Balance
from fracpde.fem.basis import at_centres
from fracpde.fem.boundary import of_kind
from fracpde.fem.data.forcing import Forcing, through
from fracpde.fem.equation import EquationBuilder
from fracpde.fem.space import concatenate
from fracpde.fem.terms.interface import Term


class Dirichlet(Term):
    @cached_property
    def _unknowns(self) -> Indices:
        nodes = concatenate(patch.fixed for patch in self.patches)
        return np.sort(self.space.unknown_of_node[nodes]).astype(np.intp)

    def add_to(self, equation: EquationBuilder) -> None:
        equation.prescribed, equation.prescribed_values = self._unknowns, Forcing(len(self._unknowns))
        for patch in self.patches:
            if len(patch.fixed):
                # A node reads cell data from a cell that touches this boundary.
                around = self.surface.facets[patch.facets] if len(patch.facets) else self.space.cells()
                points = at_centres(around.vertices(patch.fixed))
                selection = through(points.evaluation().tocsr()[self._unknowns])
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
