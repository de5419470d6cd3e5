"""A given flux into the domain: ∫ flux v over a boundary, on the right side."""

from fracpde.fem.boundary import facet_bases, of_kind
from fracpde.fem.equation import EquationBuilder
from fracpde.fem.observables.balance import Balance
from fracpde.fem.terms.interface import Term


class Flux(Term):
    def add_to(self, equation: EquationBuilder) -> None:
        for patch in of_kind(self.patches, "flux"):
            facets = self.surface.facets[patch.facets]
            equation.load.add_integral([patch.condition.data], facet_bases(facets))
            equation.depends_on([patch.condition.data], facets, is_source=True)

    def add_to_balance(self, balance: Balance) -> None:
        for patch in of_kind(self.patches, "flux"):
            balance.add_given([patch.condition.data], patch.facets)
