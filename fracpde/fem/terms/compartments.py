"""Well-mixed volumes. Each is one more node in the equation of its host field:

    volume · K(∂t)(c − c0) = what leaves the fields that touch it + volume · reaction.

In perfect contact the nodes of the boundary are tied to it, which adds their equations to its own.
"""

import numpy as np
from scipy.sparse import csr_array

from fracpde.arrays import Array, Matrix
from fracpde.fem.assembly import tidy
from fracpde.fem.basis import at_centres
from fracpde.fem.boundary import of_kind
from fracpde.fem.data.varying_law import variable_kernel
from fracpde.fem.equation import EquationBuilder
from fracpde.fem.pointwise import PointwiseRate
from fracpde.fem.terms.exchange import inflow_rates
from fracpde.fem.terms.interface import Term
from fracpde.memory.kernel import Kernel
from fracpde.system import MemoryTerm, Support


class Compartments(Term):
    def add_to(self, equation: EquationBuilder) -> None:
        domain, name = self.domain, self.model.name
        for compartment, host, node in domain.compartments.values():
            if host != name:
                continue
            unknowns = self.space.unknown_of_node[[node]].astype(np.intp)
            volume = self._in_row(node, np.array([compartment.settings["volume"]]))
            _, powers, symbols, varying = compartment.memory[0]
            kernels = [Kernel.of_terms(powers, symbols)] * bool(powers or symbols)
            for term in varying:
                kernels.append(variable_kernel(term, self.space.cells(), unknowns))
                equation.depends_on([term.order, term.weight], self.space.cells())
            equation.memory += [MemoryTerm(kernel, Support(unknowns, volume)) for kernel in kernels]
            for piece in compartment.reaction:
                anywhere = at_centres(self.space.cells()[:1])
                PointwiseRate(domain, piece.entries[0], anywhere).add_to(equation, name, volume)
            for patch in (
                patch for field in domain.models for patch in of_kind(domain.patches[field], "exchange")
            ):
                if patch.condition.compartment == compartment.name:
                    for _, basis, rate in inflow_rates(domain, patch):
                        rate.add_to(equation, name, self._in_row(node, -basis.weights.ravel()))

    def _in_row(self, node: int, values: Array) -> Matrix:
        places = np.full(len(values), self.space.unknown_of_node[node]), np.arange(len(values))
        return tidy(csr_array((values, places), shape=(self.space.size, len(values))))
