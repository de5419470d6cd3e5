"""Transfer through a boundary: the inflow is transfer · (ambient − u)."""

from collections.abc import Iterator
from functools import cached_property, partial

from fracpde.arrays import Array, Matrix
from fracpde.expressions.formula import Formula
from fracpde.fem.assembly import mass_matrix
from fracpde.fem.basis import Basis
from fracpde.fem.boundary import Patch, facet_bases, facet_order, of_kind
from fracpde.fem.data.coefficients import locator, semi_definite
from fracpde.fem.data.sampling import evaluate
from fracpde.fem.equation import EquationBuilder
from fracpde.fem.observables.balance import Balance
from fracpde.fem.terms.interface import Term
from fracpde.fem.varying import Varying
from fracpde.model.resolved import Piece


class Robin(Term):
    """∫ transfer u v stands on the left side, and ∫ transfer ambient v on the right."""

    def matrices(self) -> Iterator[Matrix]:
        for patch in of_kind(self.patches, "transfer"):
            if not _varies(patch):
                facets = self.surface.facets[patch.facets]
                yield mass_matrix(facets, partial(_transfer, patch.condition.data), facet_order(facets))

    def add_to(self, equation: EquationBuilder) -> None:
        equation.varying += self._varying.values()
        equation.leakage += sum(matrix.sum(axis=1) for matrix in self.matrices())
        for patch in of_kind(self.patches, "transfer"):
            facets, condition = self.surface.facets[patch.facets], patch.condition
            equation.depends_on([condition.data], facets)
            if condition.ambient:
                equation.load.add_integral([condition.data, condition.ambient], facet_bases(facets))
                equation.depends_on([condition.ambient], facets)

    def add_to_balance(self, balance: Balance) -> None:
        for patch in of_kind(self.patches, "transfer"):
            condition = patch.condition
            if _varies(patch):
                balance.of_varying[self._varying[patch]] = -balance.shares(patch.facets)
            else:
                transfer = partial(_transfer, condition.data)
                balance.of_state -= balance.weighted(patch.facets, transfer, lumped=self.space.lumped)
            if condition.ambient:
                balance.add_given([condition.data, condition.ambient], patch.facets)

    @cached_property
    def _varying(self) -> dict[Patch, Varying]:
        operators = {}
        for patch in filter(_varies, of_kind(self.patches, "transfer")):
            piece, facets = Piece(None, (patch.condition.data,)), self.surface.facets[patch.facets]
            operators[patch] = Varying(piece, facet_bases(facets), self.domain.initial, gradient=False)
        return operators


def _varies(patch: Patch) -> bool:
    return "t" in patch.condition.data.names and len(patch.facets) > 0


def _transfer(formula: Formula, basis: Basis) -> Array:
    return semi_definite(evaluate(formula, basis).ravel(), formula.place, locator(basis)).reshape(basis.shape)
