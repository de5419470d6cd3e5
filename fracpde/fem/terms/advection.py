"""Transport by `velocity`, `drift` and the flow of a head, with dispersion. fem/transport/ has the parts."""

from collections.abc import Mapping
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array, diags_array

from fracpde.arrays import Array, Indices
from fracpde.errors import InputError, warn
from fracpde.fem.assembly import tidy
from fracpde.fem.boundary import DEFAULT
from fracpde.fem.data.forcing import through
from fracpde.fem.domain import Domain
from fracpde.fem.equation import EquationBuilder
from fracpde.fem.observables.balance import Balance
from fracpde.fem.terms.conditions.membranes import Membranes
from fracpde.fem.terms.interface import Term
from fracpde.fem.terms.reaction import Reactions
from fracpde.fem.terms.source import Source
from fracpde.fem.transport.changing import ChangingTransport
from fracpde.fem.transport.darcy import DarcyFlow
from fracpde.fem.transport.given import Drift, Velocity
from fracpde.fem.transport.interface import Flow
from fracpde.fem.transport.limiter import FluxLimiter
from fracpde.fem.transport.operator import Assembled, TransportOperator
from fracpde.fem.transport.peclet import warn_if_unresolved


class Advection(Term):
    """Flows that never change join the constant matrix. Others are assembled anew for each state and time."""

    _constant: Assembled | None = None
    _changing: ChangingTransport | None = None

    @cached_property
    def _flows(self) -> list[Flow]:
        model = self.model
        kinds = (
            (partial(DarcyFlow, assembler=_recharge), model.carrier),
            (Velocity, model.velocity),
            (Drift, model.drift),
        )
        return [kind(self.domain, model.name) for kind, given in kinds if given]

    def couples_neighbours(self) -> bool:
        return bool(self.model.carrier or self.model.velocity or self.model.drift)

    def columns(self) -> dict[str, Indices]:
        return {name: facets for flow in self._flows for name, facets in flow.columns.items()}

    def add_to(self, equation: EquationBuilder) -> None:
        if not self._flows:
            return
        domain, name, others = self.domain, self.model.name, equation.stiffness
        operator = TransportOperator(domain, name, self._flows, others if self._is_stabilised() else None)
        for flow in self._flows:
            for formula, where in flow.data():
                equation.depends_on([formula], where)
        is_constant = all(flow.is_constant for flow in self._flows)
        equation.is_lumped |= operator.bounds_a_well or (self._is_stabilised() and not is_constant)
        operator.is_lumped = equation.is_lumped
        row = list(domain.models).index(name)
        fixed = (
            np.setdiff1d(equation.prescribed, equation.ties.nodes) if equation.ties else equation.prescribed
        )
        if is_constant:
            self._constant = assembled = operator.assemble(domain.initial, 0.0)
            equation.stiffness = tidy(others + assembled.matrix)
            self._add_inlets(equation, assembled)
            if (upwinding := assembled.upwinding) is not None:
                equation.nonlinear.append(FluxLimiter(row, fixed, lambda state, t: upwinding))
                equation.is_lumped = True
        else:
            self._changing = changing = ChangingTransport(
                domain, name, self._flows, operator, equation.storage
            )
            equation.nonlinear.append(changing)
            if self._is_stabilised():
                equation.nonlinear.append(FluxLimiter(row, fixed, changing.upwinding, changing.reads))
                equation.is_lumped = True
        for flow in self._flows:
            for inlet in (inlet for opening in flow.openings for inlet in opening.inlets):
                equation.depends_on([inlet.incoming], inlet.points.elements, is_source=not self._changing)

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


def _recharge(domain: Domain, head: str) -> EquationBuilder:
    equation = EquationBuilder(domain, head, csr_array((domain.space.size,) * 2))
    for kind in (Source, Reactions, Membranes) if domain.models[head].interfaces else (Source, Reactions):
        kind(domain, head).add_to(equation)
    return equation
