"""Interfaces with a permeability: what leaves the first side enters the second."""

from collections.abc import Mapping
from dataclasses import replace

from scipy.sparse import csr_array, diags_array

from fracpde.arrays import Array
from fracpde.fem.boundary import facet_bases
from fracpde.fem.equation import EquationBuilder
from fracpde.fem.pointwise import PointwiseRate, Reading
from fracpde.fem.terms.conditions.exchange import require_non_negative, warn_if_swamped
from fracpde.fem.terms.interface import Term
from fracpde.model.contacts import permeation

_SECOND = "\0second"


class Membranes(Term):
    """A permeability reads the fields, and the arrays of the mesh, on the first side."""

    def couples_neighbours(self) -> bool:
        return bool(self.model.interfaces)

    def add_to(self, equation: EquationBuilder) -> None:
        name = self.model.name
        for interface, joints in self.domain.cut.membranes[name]:
            if interface.permeability:
                node = permeation(interface.permeability.node, name, _SECOND, interface.partition)
                flux = replace(interface.permeability, node=node)
                sides = [self.space.facets(side.nodes, side.owners) for side in joints]
                before = equation.stiffness
                for first, second in zip(*map(facet_bases, sides), strict=True):
                    beyond = {_SECOND: Reading(name, csr_array(second.evaluation().T))}
                    weights = (second.evaluation() - first.evaluation()) @ diags_array(first.weights.ravel())
                    PointwiseRate(self.domain, flux, first, beyond).add_to(equation, name, weights)
                warn_if_swamped(before, equation.stiffness, flux.place)

    def check(self, start: Mapping[str, Array]) -> None:
        for interface, (first, _) in self.domain.cut.membranes[self.model.name]:
            if interface.permeability:
                facets = self.space.facets(first.nodes, first.owners)
                require_non_negative(interface.permeability, facets, {**start, **self.domain.uniform_start})
