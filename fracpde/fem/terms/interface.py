"""The interface of a term of the equation."""

from collections.abc import Iterable, Mapping

from fracpde.arrays import Array, Indices, Matrix
from fracpde.fem.domain import Domain
from fracpde.fem.equation import EquationBuilder
from fracpde.fem.observables.balance import Balance


class Term:
    """One kind of term in the equation of the field `name`. A subclass overrides what concerns it.

    Every field gets one of each class in `TERMS`, which does nothing if the field has no such data.
    A term is made twice: `matrices` and `couples_neighbours` decide the order of the unknowns, and
    the other methods are called on a new term, whose domain has that order.
    """

    def __init__(self, domain: Domain, name: str) -> None:
        self.domain, self.space, self.surface = domain, domain.space, domain.surface
        self.model, self.patches = domain.models[name], domain.patches[name]

    def matrices(self) -> Iterable[Matrix]:
        """Assemble its parts of the constant matrix A on the left side."""
        return ()

    def couples_neighbours(self) -> bool:
        """Tell whether a matrix that it makes during the run may couple any two nodes of a cell."""
        return False

    def add_to(self, equation: EquationBuilder) -> None:
        """Add the rest: memory, loads, reactions, prescribed values, and matrices that need other fields."""

    def check(self, start: Mapping[str, Array]) -> None:
        """Refuse or warn, given each field's initial and boundary values at the mesh's nodes."""

    def columns(self) -> dict[str, Indices]:
        """Name its inflows that the field's boundary entries do not, each with its facets if it has any."""
        return {}

    def add_to_balance(self, balance: Balance) -> None:
        """Add what it stores, and what it carries through the boundaries."""
