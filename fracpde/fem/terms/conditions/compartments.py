"""Well-mixed volumes. Each is one more node in the equation of its host field:

    volume · K(∂t)(c − c0) = what leaves the fields that touch it + volume · reaction.

In perfect contact the nodes of the boundary are tied to it, which adds their equations to its own.
"""

import numpy as np

from fracpde.fem.basis import at_centres
from fracpde.fem.data.varying_law import variable_kernel
from fracpde.fem.equation import EquationBuilder
from fracpde.fem.pointwise import PointwiseRate
from fracpde.fem.terms.conditions.exchange import in_row, inflow_rates
from fracpde.fem.terms.interface import Term
from fracpde.memory.kernel import Kernel
from fracpde.model.withdrawals import WITHDRAWN
from fracpde.system.terms import Impulses, MemoryTerm, Support


class Compartments(Term):
    def add_to(self, equation: EquationBuilder) -> None:
        domain, name = self.domain, self.model.name
        for compartment, host, node in domain.compartments.values():
            if host != name:
                continue
            unknowns = self.space.unknown_of_node[[node]].astype(np.intp)
            volume = in_row(self.space, node, np.array([compartment.settings["volume"]]))
            _, powers, symbols, varying = compartment.memory[0]
            kernels = [Kernel.of_terms(powers, symbols)] * bool(powers or symbols)
            for term in varying:
                kernels.append(variable_kernel(term, self.space.cells(), unknowns))
                equation.depends_on([term.order, term.weight], self.space.cells())
            equation.memory += [MemoryTerm(kernel, Support(unknowns, volume)) for kernel in kernels]
            if withdrawals := compartment.settings.get("withdrawals"):
                shape = np.zeros(self.space.size)
                taken = domain.compartments[compartment.name + WITHDRAWN].node
                shape[self.space.unknown_of_node[[node, taken]]] = -1, 1
                times, amounts = np.array(withdrawals) * [[1], [compartment.settings["volume"]]]
                place = f"compartments.{compartment.name}.withdrawals"
                equation.impulses.append(Impulses(times, amounts, int(unknowns[0]), shape, place))
            for piece in compartment.reaction:
                anywhere = at_centres(self.space.cells()[:1])
                PointwiseRate(domain, piece.entries[0], anywhere).add_to(equation, name, volume)
            # The host's own exchange adds both of its sides at once.
            for patch in (
                patch for other in domain.models if other != name for patch in domain.patches[other]
            ):
                if patch.condition.compartment == compartment.name:
                    for _, basis, rate in inflow_rates(domain, patch):
                        rate.add_to(equation, name, in_row(self.space, node, -basis.weights.ravel()))
