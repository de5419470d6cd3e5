"""An inflow that depends on the fields, as at a reacting wall: ∫ inflow v on the right side."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import chain

import numpy as np
from scipy.sparse import csr_array, diags_array

from fracpde.arrays import Array, Indices, Matrix
from fracpde.errors import warn
from fracpde.expressions.formula import Formula
from fracpde.fem.assembly import tidy
from fracpde.fem.basis import Basis, at_centres
from fracpde.fem.boundary import Patch, facet_bases, of_kind
from fracpde.fem.data.coefficients import locator, semi_definite
from fracpde.fem.data.sampling import evaluate
from fracpde.fem.domain import Domain
from fracpde.fem.equation import EquationBuilder
from fracpde.fem.observables.balance import Balance
from fracpde.fem.pointwise import PointwiseRate, integration_weights
from fracpde.fem.space import Elements, Space
from fracpde.fem.terms.interface import Term

_LARGEST_RATIO = 1e8


class Exchange(Term):
    def couples_neighbours(self) -> bool:
        return bool(of_kind(self.patches, "exchange"))

    def add_to(self, equation: EquationBuilder) -> None:
        for patch, batches in self._rates.items():
            bath = self.domain.compartments.get(patch.condition.compartment or "")
            before = equation.stiffness
            for _, basis, rate in batches:
                weights = integration_weights(basis)
                if bath and bath.host == self.model.name:
                    weights -= in_row(self.space, bath.node, basis.weights.ravel())
                rate.add_to(equation, self.model.name, weights)
            if bath:
                warn_if_swamped(before, equation.stiffness, patch.condition.data.place)

    def check(self, start: Mapping[str, Array]) -> None:
        for patch in of_kind(self.patches, "exchange"):
            if patch.condition.coefficient:
                facets = self.surface.facets[patch.facets]
                require_non_negative(
                    patch.condition.coefficient, facets, {**start, **self.domain.uniform_start}
                )

    def add_to_balance(self, balance: Balance) -> None:
        for facets, basis, rate in chain(*self._rates.values()):
            columns = balance.membership(np.tile(facets, basis.shape[0]))
            rate.add_to_balance(balance, self.model.name, columns @ diags_array(basis.weights.ravel()))

    @cached_property
    def _rates(self) -> dict[Patch, list[tuple[Indices, Basis, PointwiseRate]]]:
        return {patch: list(inflow_rates(self.domain, patch)) for patch in of_kind(self.patches, "exchange")}


def in_row(space: Space, node: int, values: Array) -> Matrix:
    """Return the matrix that has these values in the row of one node."""
    places = np.full(len(values), space.unknown_of_node[node]), np.arange(len(values))
    return tidy(csr_array((values, places), shape=(space.size, len(values))))


def inflow_rates(domain: Domain, patch: Patch) -> Iterator[tuple[Indices, Basis, PointwiseRate]]:
    """Yield each batch of the patch's facets, with their points and the inflow there."""
    start = 0
    for basis in facet_bases(domain.surface.facets[patch.facets]):
        facets = patch.facets[start : start + len(basis.elements)]
        yield facets, basis, PointwiseRate(domain, patch.condition.data, basis)
        start += len(facets)


def warn_if_swamped(before: Matrix, after: Matrix, place: str) -> None:
    """Warn if a permeability outweighs diffusion so far that the rounding of their sum loses mass."""
    rest, added = before.diagonal(), after.diagonal() - before.diagonal()
    if (both := (rest > 0) & (added > 0)).any() and np.median(added[both] / rest[both]) > _LARGEST_RATIO:
        warn(
            f"{place}: it is over {_LARGEST_RATIO:.0e} times the diffusivity over the size of a cell, so "
            "rounding makes or loses mass. Leave it out, which means perfect contact, or lower it."
        )


def require_non_negative(formula: Formula, facets: Elements, start: Mapping[str, Array]) -> None:
    """Refuse a transfer or a permeability that is negative for the given values."""
    if len(facets):
        nodes = at_centres(facets.vertices())
        semi_definite(evaluate(formula, nodes, start).ravel(), formula.place, locator(nodes))
