"""From a problem to the semi-discrete system, and from its states back to the user's terms."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import MappingProxyType

import numpy as np
from scipy.sparse import csr_array, vstack

from fracpde import ranks
from fracpde.arrays import Array, Indices, Matrix
from fracpde.expressions.reduction import Reduction
from fracpde.fem.assembly import mass_matrix, neighbours, renumbered, tidy, total
from fracpde.fem.basis import Basis
from fracpde.fem.contacts.placement import hosted, warn_if_on_jump, with_contacts
from fracpde.fem.data.functionals import functionals
from fracpde.fem.domain import REMAINDER, Domain
from fracpde.fem.equation import EquationBuilder
from fracpde.fem.observables.balance import Balance
from fracpde.fem.observables.conservation import ConservationCheck
from fracpde.fem.observables.exact import check_exact, error_norms
from fracpde.fem.observables.observe import Observer
from fracpde.fem.observables.reduction import Reducer
from fracpde.fem.space import Space
from fracpde.fem.terms import TERMS
from fracpde.fem.terms.advection import Advection, stabilise
from fracpde.fem.terms.flux_memory import on_flux
from fracpde.fem.terms.interface import Term
from fracpde.fem.transport.nodal_flux import NodalFlux
from fracpde.frame_files import FLUX
from fracpde.mesh.mesh import Mesh
from fracpde.model.problem import Problem
from fracpde.model.resolved import Coefficient
from fracpde.support.reuse import reused
from fracpde.system.discretisation import Discretisation
from fracpde.system.equation import System
from fracpde.system.step import Step
from fracpde.system.transforms.decay import with_decay
from fracpde.timedata.listed import ListedJumps


@dataclass(frozen=True, eq=False)
class FiniteElements(Discretisation[Mesh]):
    _system: System
    _observer: Observer
    _domain: Domain
    _names: tuple[str, ...]
    """All fields. The system lacks the heads that were solved once, unless a formula reads them."""
    _exact: dict[str, Coefficient]
    _upwinding: dict[str, float]

    @property
    def system(self) -> System:
        return self._system

    @property
    def grid(self) -> Mesh:
        """Of the problem's degree, with the nodes in the user's order, and then those that interfaces add."""
        return self._domain.space.mesh

    @property
    def columns(self) -> list[str]:
        return self._observer.columns

    @property
    def upwinding(self) -> dict[str, float]:
        return self._upwinding

    def observe(self, step: Step) -> list[float]:
        return self._observer(step)

    def check_result(self, step: Step) -> None:
        self._observer.check_result(step)

    def values(self, state: Array) -> dict[str, Array]:
        count, state = len(self.grid.points), self.system.field_values(state)
        unknowns = self._domain.space.unknown_of_node[:count]
        fields = {
            equation.name: u[unknowns] for equation, u in zip(self.system.equations, state, strict=True)
        }
        fields |= {name: own.initial[name][:count].copy() for name, own in self._domain.solved.items()}
        return {name: fields[name] for name in self._names}

    def frame(self, state: Array, t: float) -> dict[str, Array]:
        """Return the fields, and the Darcy flux of each head that carries one."""
        fields = self.values(state)
        return fields | {head + FLUX: flux(fields, t) for head, flux in self._fluxes.items()}

    @cached_property
    def _fluxes(self) -> dict[str, NodalFlux]:
        return {head: NodalFlux(self._domain, head) for head in self._domain.carriers}

    def reduction(self, reduction: Reduction) -> Callable[[Step], float]:
        return Reducer(reduction, self._domain, self.system)

    def at_points(self, points: Array, places: Iterable[str]) -> Matrix:
        space = self._domain.space

        def evaluation() -> Matrix:
            found = map(self._domain.locate, points, places)
            by_unknown = vstack([csr_array(basis.evaluation().T) for basis in found], format="csr")
            return csr_array(by_unknown[:, space.unknown_of_node[: len(self.grid.points)]])

        return reused("points", (points, *space.cells().identity), evaluation)

    def ranges(self, state: Array) -> dict[str, list[float]]:
        nodes = self._domain.space.node_of(np.arange(len(self.grid.points)))
        owned = ranks.own(nodes) if ranks.is_shared() else slice(None)
        fields = {name: u[owned] for name, u in self.values(state).items()}
        return {
            name: [ranks.minimum(float(u.min())), ranks.maximum(float(u.max()))] for name, u in fields.items()
        }

    def errors(self, state: Array, t: float) -> dict[str, dict[str, float]]:
        fields = self.values(state)
        with np.errstate(all="ignore"):
            return {
                name: error_norms(self._domain, name, exact, fields[name], t)
                for name, exact in self._exact.items()
            }


@np.errstate(all="ignore")  # What is not finite is found and reported with its place.
def discretise(
    problem: Problem,
    *,
    renumber: Callable[[Matrix], Indices] | None = None,
    probes: Mapping[str, Sequence[float]] | None = None,
    solve_steady: Callable[[System], Step] | None = None,
    end: float = np.inf,
    upwinding: Mapping[str, float] | None = MappingProxyType({}),
) -> FiniteElements:
    """Assemble the system.

    `renumber` takes the graph of the nodes to the order of the unknowns. With `solve_steady`, each head
    that never changes is solved now, so that the fields that it carries have constant matrices.
    The data count up to `end`. `upwinding` has the shares that a run keeps; None has them chosen.
    """
    domain, mass, stiffnesses = _constant_matrices(Domain.of(problem), renumber)
    points = _located(domain, probes or {})
    for name, point in points.items():
        warn_if_on_jump(domain.cut, point, f"output.probes.{name}", domain.models)
    names, solved, rows = tuple(domain.models), {}, {}
    for name in filter(domain.is_constant, domain.carriers):
        if solve_steady:
            own = domain.restricted([name])
            system, observer, _ = _system(own, mass, stiffnesses, points, end)
            step = solve_steady(system)
            parts = zip((name, name + REMAINDER), (step.state, step.remainder), strict=True)
            nodes = domain.space.unknown_of_node
            solved[name] = replace(own, initial={key: u[0][nodes] for key, u in parts if u is not None})
            if not domain.is_read(name):
                rows[name] = observer.columns, observer(step)
    if solved:
        initial = {name: solved.get(name, domain).initial[name] for name in names}
        domain = replace(domain, initial=initial, solved=solved)
        domain = domain.restricted([name for name in names if name not in rows])
    system, observer, shares = _system(domain, mass, stiffnesses, points, end, upwinding)
    for name, (columns, values) in rows.items():
        observer.insert_field(names.index(name), columns, values)
    exact = {name: model.exact for name, model in problem.models.items() if model.exact}
    for solution in exact.values():
        check_exact(domain.space, solution)
    return FiniteElements(system, observer, domain, names, exact, shares)


def _located(domain: Domain, probes: Mapping[str, Sequence[float]]) -> dict[str, Basis]:
    def locate() -> dict[str, Basis]:
        return {name: domain.locate(point, f"output.probes.{name}") for name, point in probes.items()}

    places = [(name, *point) for name, point in probes.items()]
    return reused("probes", (places, *domain.space.cells().identity), locate)


def _system(
    domain: Domain,
    mass: Matrix,
    stiffnesses: Mapping[str, Matrix],
    probes: Mapping[str, Basis],
    end: float,
    upwinding: Mapping[str, float] | None = None,
) -> tuple[System, Observer, dict[str, float]]:
    terms = {name: _terms(domain, name) for name in domain.models}
    builders = {name: EquationBuilder(domain, name, stiffnesses[name]) for name in terms}
    for name, builder in builders.items():
        for term in terms[name]:
            term.add_to(builder)
    advection = {name: term for name in terms for term in terms[name] if isinstance(term, Advection)}
    shares = stabilise(advection, builders, mass, end, upwinding)
    equations = tuple(
        replace(
            builder.build(mass),
            singles=hosted(domain.space, domain.models[name], domain.compartments, mass),
        )
        for name, builder in builders.items()
    )
    equations = tuple(with_decay(each, domain.models[each.name].decay) for each in equations)
    start, balances = {name: builder.start() for name, builder in builders.items()}, []
    for name, own in terms.items():
        columns = {column: facets for term in own for column, facets in term.columns().items()}
        balances.append(Balance(domain.surface, domain.patches[name], columns))
        for term in own:
            term.check(start)
            term.add_to_balance(balances[-1])

    data = [datum for builder in builders.values() for datum in builder.data_in_time]
    jumps = [ListedJumps(each.times, each.place) for equation in equations for each in equation.impulses]
    system = System(
        equations,
        data_functionals=(*(f for datum in data for f in functionals(*datum, domain.initial)), *jumps),
        numbering=np.argsort(domain.space.unknown_of_node),
    )
    builders[equations[0].name].final_checks.append(
        ConservationCheck(system, domain, balances, mass.sum(axis=0))
    )
    return system, Observer(system, list(builders.values()), balances, probes, mass.sum(axis=0)), shares


def _terms(domain: Domain, name: str) -> list[Term]:
    return [kind(domain, name) for kind in (on_flux(TERMS) if domain.models[name].has_flux_memory else TERMS)]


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
    graph = _graph(space, [mass, *stiffnesses.values()], varies or bool(domain.ties))
    if domain.ties:
        patches = [patch for own in domain.patches.values() for patch in own]
        graph = tidy(with_contacts(graph, domain.cut, domain.surface, patches, domain.compartments))
    order = renumber(graph)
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
