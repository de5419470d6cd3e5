"""From a problem to the semi-discrete system, and from its states back to the user's terms."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from fracpde.arrays import Array, Indices, Matrix
from fracpde.fem.assembly import mass_matrix, neighbours, renumbered, tidy, total
from fracpde.fem.balance import Balance
from fracpde.fem.data.functionals import functionals
from fracpde.fem.domain import Domain
from fracpde.fem.equation import EquationBuilder
from fracpde.fem.exact import check_exact, error_norms
from fracpde.fem.observe import Observer
from fracpde.fem.space import Space
from fracpde.fem.terms import TERMS
from fracpde.fem.terms.interface import Term
from fracpde.mesh.mesh import Mesh
from fracpde.model.problem import Problem
from fracpde.model.resolved import Coefficient
from fracpde.system import System


@dataclass(frozen=True, eq=False)
class Discretisation:
    system: System
    observe: Observer
    """Takes a step to its values in `columns`."""
    _space: Space
    _exact: dict[str, Coefficient]

    @property
    def mesh(self) -> Mesh:
        """Of the problem's degree, with the nodes in the user's order."""
        return self._space.mesh

    @property
    def columns(self) -> list[str]:
        return self.observe.columns

    def nodal(self, state: Array) -> dict[str, Array]:
        """Each field's values at the nodes of `mesh`, as new arrays."""
        unknowns, state = self._space.unknown_of_node, self.system.field_values(state)
        return {equation.name: u[unknowns] for equation, u in zip(self.system.equations, state, strict=True)}

    def errors(self, state: Array, t: float) -> dict[str, dict[str, float]]:
        """The "l2" and "max" errors of the fields that have an exact solution."""
        fields = self.nodal(state)
        with np.errstate(all="ignore"):
            return {
                name: error_norms(self._space, exact, fields[name], t) for name, exact in self._exact.items()
            }


@np.errstate(all="ignore")  # What is not finite is found and reported with its place.
def discretise(
    problem: Problem,
    *,
    renumber: Callable[[Matrix], Indices] | None = None,
    probes: Mapping[str, Sequence[float]] | None = None,
) -> Discretisation:
    """Assemble the system. `renumber` takes the graph of the nodes to the order of the unknowns."""
    domain, mass, stiffnesses = _constant_matrices(Domain.of(problem), renumber)
    points = {name: domain.locate(point, f"output.probes.{name}") for name, point in (probes or {}).items()}
    builders = {name: EquationBuilder(domain, name) for name in domain.models}
    balances = {name: Balance(domain.surface, domain.patches[name]) for name in domain.models}
    terms = [term for name in domain.models for term in _terms(domain, name)]
    for term in terms:
        term.add_to(builders[term.model.name])
    equations = tuple(builder.build(mass, stiffnesses[name]) for name, builder in builders.items())
    start = {name: builder.start() for name, builder in builders.items()}
    for term in terms:
        term.check(start)
        term.add_to_balance(balances[term.model.name])
    exact = {name: model.exact for name, model in domain.models.items() if model.exact}
    for solution in exact.values():
        check_exact(domain.space, solution)

    data = [datum for builder in builders.values() for datum in builder.data_in_time]
    system = System(
        equations,
        breakpoints=tuple(sorted({t for formula, _ in data for t in formula.breakpoints})),
        data_functionals=tuple(f for datum in data for f in functionals(*datum, domain.initial)),
        numbering=np.argsort(domain.space.unknown_of_node),
    )
    observer = Observer(system, list(builders.values()), list(balances.values()), points)
    return Discretisation(system, observer, domain.space, exact)


def _terms(domain: Domain, name: str) -> list[Term]:
    return [kind(domain, name) for kind in TERMS]


def _constant_matrices(
    domain: Domain, renumber: Callable[[Matrix], Indices] | None
) -> tuple[Domain, Matrix, dict[str, Matrix]]:
    """Return the domain, the mass matrix and each field's matrix A, in the final order of the unknowns."""
    space, terms = domain.space, {name: _terms(domain, name) for name in domain.models}
    mass = mass_matrix(space.cells())
    stiffnesses = {
        name: total((matrix for term in terms[name] for matrix in term.matrices()), space.size)
        for name in terms
    }
    if renumber is None:
        return domain, mass, stiffnesses
    varies = any(term.couples_neighbours() for name in terms for term in terms[name])
    order = renumber(_graph(space, [mass, *stiffnesses.values()], varies))
    stiffnesses = {name: renumbered(matrix, order) for name, matrix in stiffnesses.items()}
    return domain.renumbered(order), renumbered(mass, order), stiffnesses


def _graph(space: Space, matrices: list[Matrix], varies: bool) -> Matrix:
    """Find the pairs of nodes that any matrix of the run may couple."""
    # Only a consistent mass matrix of degree 1 is sure to have an entry for every pair in a cell.
    if varies if space.lumped else space.mesh.degree == 2:
        matrices = [neighbours(space.cells())]
    graph = csr_array(matrices[0].shape, dtype=bool)
    for matrix in matrices:
        graph = graph + matrix.astype(bool)
    return tidy((graph + graph.T).astype(float))
