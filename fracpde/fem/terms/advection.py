"""Transport by `velocity`, `drift` and the flow of a head, with dispersion. fem/transport/ has the parts."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array, diags_array

from fracpde.arrays import Array, Indices, Matrix
from fracpde.errors import InputError, warn
from fracpde.fem.assembly import tidy
from fracpde.fem.boundary import DEFAULT
from fracpde.fem.data.forcing import through
from fracpde.fem.data.sampling import position
from fracpde.fem.domain import Domain
from fracpde.fem.equation import EquationBuilder
from fracpde.fem.observables.balance import Balance
from fracpde.fem.terms.conditions.dirichlet import Dirichlet
from fracpde.fem.terms.conditions.membranes import Membranes
from fracpde.fem.terms.interface import Term
from fracpde.fem.terms.reaction import Reactions
from fracpde.fem.terms.source import Source
from fracpde.fem.transport.changing import ChangingTransport
from fracpde.fem.transport.darcy import DarcyFlow
from fracpde.fem.transport.given import Drift, Velocity
from fracpde.fem.transport.interface import Flow
from fracpde.fem.transport.operator import Assembled, TransportOperator
from fracpde.fem.transport.peclet import warn_if_unresolved
from fracpde.pointdata.bounds_probe import needed_share
from fracpde.pointdata.smearing import SmearingCheck
from fracpde.pointdata.upwinding import FluxLimiter
from fracpde.system.equation import Equation


class Advection(Term):
    """Flows that never change join the constant matrix. Others are assembled anew for each state and time."""

    _constant: Assembled | None = None
    _changing: ChangingTransport | None = None

    @cached_property
    def _flows(self) -> list[Flow]:
        model = self.model
        darcy = partial(DarcyFlow, assembler=_recharge)
        kinds = (darcy, model.carrier), (Velocity, model.velocity), (Drift, model.drift)
        return [kind(self.domain, model.name) for kind, given in kinds if given]

    def couples_neighbours(self) -> bool:
        return bool(self.model.carrier or self.model.velocity or self.model.drift)

    def columns(self) -> dict[str, Indices]:
        return {name: facets for flow in self._flows for name, facets in flow.columns.items()}

    def add_to(self, equation: EquationBuilder) -> None:
        if not self._flows:
            return
        domain, name, others = self.domain, self.model.name, equation.stiffness
        self._operator = TransportOperator(
            domain, name, self._flows, others if self._is_stabilised() else None
        )
        operator, is_constant = self._operator, all(flow.is_constant for flow in self._flows)
        for flow in self._flows:
            for formula, where in flow.data():
                equation.depends_on([formula], where)
        equation.is_lumped |= operator.bounds_a_well or (self._is_stabilised() and not is_constant)
        operator.is_lumped = equation.is_lumped
        if is_constant:
            self._integrals = operator.integrate(domain.initial, 0.0)
            self._constant = operator.with_upwinding(self._integrals, 0.0, domain.initial, 0.0)
            equation.stiffness = tidy(others + self._constant.matrix)
            self._add_inlets(equation, self._constant)
        else:
            self._changing = ChangingTransport(domain, name, self._flows, operator, equation.storage)
            equation.nonlinear.append(self._changing)
        for flow in self._flows:
            for inlet in (inlet for opening in flow.openings for inlet in opening.inlets):
                equation.depends_on([inlet.incoming], inlet.points.elements, is_source=not self._changing)

    def needed_share(self, plain: Callable[[], Equation], end: float) -> float:
        """Return the share of the upwinding that suits the field. `plain` gives its equation without any."""
        if not self._constant or not (share := self.full_share):
            return self.full_share
        operator = self._operator
        if operator.is_always_limited or operator.bounds_a_well or "stabilise" in self.model.settings:
            return share
        domain, peclet = self.domain, self._constant.peclet
        start = np.array([u[self.space.node_of_unknown] for u in domain.initial.values()])
        return needed_share(plain(), self._row, start, (peclet.along, peclet.number), end)

    @property
    def full_share(self) -> float:
        """1 if the Péclet numbers alone ask for the upwinding, or may in a flow that changes, and else 0."""
        if self._constant:
            return self._operator.full_share(self._constant.peclet)
        return float(bool(self._changing) and self._is_stabilised())

    def add_limiter(self, equation: EquationBuilder, share: float, mass: Matrix, end: float) -> None:
        """Add this share of the upwinding and of the lumping, and the limiter that undoes the former."""
        fixed = (
            np.setdiff1d(equation.prescribed, equation.ties.nodes) if equation.ties else equation.prescribed
        )
        if plain := self._constant:
            self._constant = self._operator.with_upwinding(self._integrals, share, self.domain.initial, 0.0)
            equation.stiffness = tidy(equation.stiffness - plain.matrix + self._constant.matrix)
            upwinding, equation.lumping = self._constant.upwinding, share
            limiter = FluxLimiter(self._row, fixed, lambda state, t: upwinding, is_complete=share == 1)
        elif self._changing:
            limiter = FluxLimiter(self._row, fixed, self._changing.upwinding, self._changing.reads)
        equation.nonlinear.append(limiter)
        if self._operator.is_nonlinear or equation.storage:
            return
        space, changing = self.space, self._changing

        def matrix(state: Array, t: float) -> Matrix:
            return equation.stiffness + changing.matrix(state, t) if changing else equation.stiffness

        def place(unknown: int) -> str:
            return position(space.coordinates[:, space.node_of_unknown[unknown]])

        check = SmearingCheck(
            equation.build(mass), limiter, matrix, end, place, injects=self._operator.bounds_a_well
        )
        equation.state_checks.append(check.sample)
        equation.final_checks.append(check.report)

    @property
    def _row(self) -> int:
        return list(self.domain.models).index(self.model.name)

    def check(self, start: Mapping[str, Array]) -> None:
        if self._constant and not self._is_stabilised():
            warn_if_unresolved(self._constant.peclet, self.model, self._flows[0].key, self.space)
        if self.model.carrier:
            return
        for patch in self.patches:
            is_inside = len(patch.facets) and not np.isin(patch.facets, self.surface.outer).any()
            if patch.condition.kind in ("incoming", "outflow") and patch.name != DEFAULT and is_inside:
                warn(
                    f"{patch.condition.data.place}: this boundary lies inside the body, where nothing enters "
                    "or leaves, so the entry has no effect. Remove it, or give a value or a flux."
                )

    def add_to_balance(self, balance: Balance) -> None:
        if self._changing:
            balance.of_fields.append(self._changing.inflows(balance, warns=not self._is_stabilised()))
        for opening, water, entering in self._constant.exchanges if self._constant else ():
            columns = opening.to_columns(balance)
            balance.of_state += columns @ opening.matrix(water - entering, self.space.size).T
            for inlet in opening.inlets:
                weights = columns[:, inlet.entries] @ diags_array((opening.owned * entering)[inlet.entries])
                balance.given.add([inlet.incoming], [(inlet.points, through(weights))])

    def _add_inlets(self, equation: EquationBuilder, assembled: Assembled) -> None:
        for opening, _, entering in assembled.exchanges:
            for inlet in opening.inlets:
                weights = csr_array(opening.matrix(entering, self.space.size)[:, inlet.entries])
                equation.load.add([inlet.incoming], [(inlet.points, through(weights))])

    def _is_stabilised(self) -> bool:
        model, is_linear = self.model, self.space.mesh.degree == 1
        if model.settings.get("stabilise") and not is_linear:
            raise InputError(
                f"fields.{model.name}.stabilise: bounded advection needs elements of degree 1. "
                "Set mesh.degree = 1, or remove this key and use a mesh that resolves the fronts."
            )
        return bool(model.settings.get("stabilise", is_linear and bool(model.carrier or model.drift)))


def stabilise(
    terms: Mapping[str, Advection],
    builders: Mapping[str, EquationBuilder],
    mass: Matrix,
    end: float,
    earlier: Mapping[str, float] | None,
) -> dict[str, float]:
    """Give each field with a flow the share of the upwinding that it needs, and return these shares.

    A resumed run keeps the `earlier` ones. A checkpoint that has none went by the Péclet numbers alone.
    """
    terms = {name: term for name, term in terms.items() if term.couples_neighbours()}
    if earlier is not None:
        shares = {name: earlier.get(name, term.full_share) for name, term in terms.items()}
    else:
        shares = {
            name: term.needed_share(partial(builders[name].build, mass), end) for name, term in terms.items()
        }
        for name, term in list(terms.items()) * len(terms):  # A product of a sharp plume is as sharp.
            read = [shares[other] for other in term.model.reads.intersection(shares)]
            shares[name] = max(shares[name], term.full_share * max(read, default=0.0))
    for name, share in shares.items():
        if share:
            terms[name].add_limiter(builders[name], share, mass, end)
    return shares


def _recharge(domain: Domain, head: str) -> EquationBuilder:
    equation = EquationBuilder(domain, head, csr_array((domain.space.size,) * 2))
    for kind in (Source, Reactions, Dirichlet, *[Membranes] * bool(domain.models[head].interfaces)):
        kind(domain, head).add_to(equation)
    return equation
