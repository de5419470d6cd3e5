"""Memory on the flux:  capacity · ∂u/∂t  and  ∫ ∇v · (diffusivity R∇u − drift R u)  on the left side.

R has the symbol s/K(s). It acts at each point before the coefficients do, so these may change during the run.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fracpde import ranks
from fracpde.arrays import Array, Matrix
from fracpde.errors import InputError
from fracpde.fem.assembly import Density, diffusion_form, tidy, total, without_rounding
from fracpde.fem.basis import Basis, bases
from fracpde.fem.boundary import facet_basis, of_kind
from fracpde.fem.data import coefficients
from fracpde.fem.data.adaptive.resolution import check_coefficient
from fracpde.fem.data.evaluator import Evaluator, Fields
from fracpde.fem.data.sampling import evaluate
from fracpde.fem.data.varying_law import at_points
from fracpde.fem.domain import Domain
from fracpde.fem.equation import EquationBuilder
from fracpde.fem.forms import assemble
from fracpde.fem.observables.balance import Balance, boundary_columns
from fracpde.fem.space import Elements, concatenate
from fracpde.fem.terms.advection import Advection
from fracpde.fem.terms.diffusion import Diffusion
from fracpde.fem.terms.interface import Term
from fracpde.fem.terms.storage import Storage
from fracpde.fem.transport.given import Drift, outward_normals
from fracpde.fem.transport.peclet import PecletNumbers, warn_if_unresolved
from fracpde.memory.kernel import Kernel
from fracpde.mesh.geometry import dot
from fracpde.model import compatibility
from fracpde.model.resolved import Coefficient, FieldModel, MemoryPiece
from fracpde.pointdata.flux_laws import interpolated_laws
from fracpde.pointdata.undershoot import UNDERSHOOT
from fracpde.system.terms import MemoryTerm, Support

_KEPT_TIMES = 16
"""A step of Radau's method returns to its stages, and to the points between them."""


def on_flux(kinds: Iterable[type[Term]]) -> list[type[Term]]:
    """Return the terms of a field whose memory acts on its flux."""
    return [FluxMemory, *(kind for kind in kinds if kind not in (Storage, Diffusion, Advection))]


class FluxMemory(Storage):
    def couples_neighbours(self) -> bool:
        return True

    def add_to(self, equation: EquationBuilder) -> None:
        model, space = self.model, self.space
        equation.memory.append(self._constant(Kernel.of_order(1), None))
        for piece in (*model.diffusivity, *model.drift):
            coefficients.check_components(piece, space)
            equation.depends_on(piece.entries, space.cells(piece.cells))
        if not (model.diffusivity or model.drift):
            return
        for kernel, cells, density in (each for law in model.memory for each in self._laws(law)):
            flux = _FluxMatrix(self.domain, model, cells, self._order, density, self._outlets)
            dual = kernel.dual(self._place)
            if dual.is_local and not dual.order and not flux.changes:  # An order of 1 has no memory.
                equation.stiffness = tidy(equation.stiffness + float(dual(1.0)) * flux.whole)
                continue
            support = Support(flux.nodes, flux.start)
            equation.flux_memory.append(MemoryTerm(dual, support, 0.0, True, flux if flux.changes else None))
        if any(coefficients.reads(piece, ["t", *self.domain.models]) for piece in model.drift):
            equation.state_checks.append(lambda state, t: self._check_drift(_fields(self.domain, state), t))

    def check(self, start: Mapping[str, Array]) -> None:
        self._may_warn = bool(self.model.drift)
        self._check_drift(start, 0.0)

    def add_to_balance(self, balance: Balance) -> None:
        super().add_to_balance(balance)
        for name, _, row in self._outlets[:-1]:
            balance.of_residual += csr_array(
                ([1.0], ([balance.names.index(name)], [row])), balance.of_state.shape
            )

    @cached_property
    def _outlets(self) -> list["_Outlet"]:
        """Return the part of each column's boundary that has `outflow`."""
        surface, unknowns = self.surface, self.space.unknown_of_node
        is_open = concatenate(patch.facets for patch in of_kind(self.patches, "outflow"))
        if not len(is_open := np.intersect1d(is_open, surface.outer)):
            return []
        rows = iter(unknowns[each.node] for each in self.domain.compartments.values() if not each.host)
        columns = {
            name: np.intersect1d(own, is_open)
            for name, own in boundary_columns(surface, self.patches).items()
        }
        outlets = [
            _Outlet(name, surface.facets[own], next(rows)) for name, own in columns.items() if len(own)
        ]
        return [*outlets, _Outlet("", surface.facets[is_open], None)]

    def _laws(self, law: MemoryPiece) -> Iterator[tuple[Kernel, Elements, Density | None]]:
        """Yield laws that do not depend on position, each with its cells and its density there."""
        cells = self.space.cells(law.cells)
        if not law.varying:
            yield Kernel.of_terms(law.powers, law.symbols), cells, None
            return
        formulas = [formula for term in law.varying for formula in term[:2]]
        for formula in (formula for formula in formulas if formula.names):
            check_coefficient(formula, cells)
        batches = list(bases(cells, self._order))
        values = np.array(
            [
                at_points(f, cells, self._order, is_order=k % 2 == 0, lumped=False)
                for k, f in enumerate(formulas)
            ]
        )
        if ranks.anywhere((values[::2] > 1 + 1e-13).any()):
            compatibility.check({"memory_acts_on = flux": self._place}, compatibility.WAVE)
        if not (law.powers or law.symbols) and ranks.anywhere(not values[1::2].any(axis=0).all()):
            raise InputError(f"{formulas[1].place}: in some cells all weights are zero. Keep one positive.")

        def density(of_values: Callable[[Array], Array], basis: Basis) -> Array:
            own = np.array([evaluate(formula, basis).ravel() for formula in formulas])
            return of_values(own).reshape(basis.shape)

        values[::2] = values[::2].clip(max=1)
        for kernel, of_values in interpolated_laws(law, values.reshape(len(formulas), -1)):
            is_used = [density(of_values, basis).any(axis=0) for basis in batches]
            yield kernel, cells[np.flatnonzero(np.hstack([[], *is_used]))], partial(density, of_values)

    def _check_drift(self, fields: Fields, t: float) -> None:
        if self._may_warn:
            peclet = max(ranks.gathered(max(numbers.largest(fields, t) for numbers in self._peclet)))
            self._may_warn = not warn_if_unresolved(peclet, self.model, "drift", self.space)

    @cached_property
    def _peclet(self) -> list[PecletNumbers]:
        flows = [Drift(self.domain, self.model.name)]
        batches = self.space.cells().batches(1)
        return [
            PecletNumbers(batch, [*flows], self.model, self.domain.initial, across=0) for batch in batches
        ]

    @cached_property
    def _order(self) -> int:
        model = self.model
        data = [entry for piece in (*model.diffusivity, *model.drift) for entry in piece.entries]
        degree = 2 if any(law.varying for law in model.memory) else coefficients.data_degree(data, 2)
        return self.space.cells().order(gradients=2, data=degree + bool(model.drift))

    @property
    def _place(self) -> str:
        return f"fields.{self.model.name}.memory_acts_on"


class _Outlet(NamedTuple):
    """Facets through which the drift leaves. With a `row`, they only report that for their column."""

    column: str
    facets: Elements
    row: int | None


class _FluxMatrix:
    """A `ChangingMatrix`: diffusion and drift on some cells, with a column for each of their `nodes`."""

    def __init__(
        self,
        domain: Domain,
        model: FieldModel,
        cells: Elements,
        order: int,
        density: Density | None,
        outlets: list[_Outlet],
    ) -> None:
        space, self._domain = domain.space, domain
        unknowns = np.unique(cells.unknowns)
        self.nodes = slice(None) if len(unknowns) == space.size else unknowns
        keys = model.diffusivity, model.drift
        names = {name for key in keys for piece in key for entry in piece.entries for name in entry.names}
        self.reads = tuple(row for row, name in enumerate(domain.models) if name in names)
        self.changes = bool(self.reads) or "t" in names

        def batches(is_changing: bool) -> Iterator[_Batch | _Outflow]:
            own = (
                tuple(p for p in key if coefficients.reads(p, ["t", *domain.models]) == is_changing)
                for key in keys
            )
            diffusivity, drift = own
            for basis in bases(cells, order) if diffusivity or drift else ():
                yield _Batch(diffusivity, drift, basis, density(basis) if density else 1.0)
            for _, facets, row in outlets if drift else ():
                if len(inside := np.flatnonzero(np.isin(facets.owners, cells.owners))):
                    basis = facet_basis(facets[inside])
                    yield _Outflow(drift, basis, density(basis) if density else 1.0, row)

        self.whole = self._assembled(batches(False), domain.initial, 0.0)
        self._constant, self._batches = tidy(self.whole[:, self.nodes]), list(batches(True))
        self._at_time = lru_cache(_KEPT_TIMES)(partial(self._matrix, domain.initial))
        self.start = self._at_time(0.0)

    def matrix(self, state: Array, t: float) -> Matrix:
        return self._matrix(_fields(self._domain, state), t) if self.reads else self._at_time(t)

    def _matrix(self, fields: Fields, t: float) -> Matrix:
        if not self._batches:
            return self._constant
        return tidy(self._constant + self._assembled(self._batches, fields, t)[:, self.nodes])

    def _assembled(self, batches: Iterable["_Batch | _Outflow"], fields: Fields, t: float) -> Matrix:
        return total(
            (part for batch in batches for part in batch.matrices(fields, t)), self._domain.space.size
        )


class _Batch:
    def __init__(
        self, diffusivity: Coefficient, drift: Coefficient, basis: Basis, density: Array | float
    ) -> None:
        self._basis, self._density = basis, density
        self._diffusivity, self._drift = (
            Evaluator(key, basis, basis.space.span) if key else None for key in (diffusivity, drift)
        )
        self._place = coefficients.place_of(diffusivity[0]) if diffusivity else ""

    def matrices(self, fields: Fields, t: float) -> Iterator[Matrix]:
        basis = self._basis
        if self._diffusivity:
            values = self._diffusivity(fields, t)
            flat, slack = values.reshape(*values.shape[:-2], -1), UNDERSHOOT * values.max() if t else 0.0
            flat = coefficients.semi_definite(
                flat, self._place, coefficients.locator(basis), t or None, slack
            )
            matrix = assemble(partial(diffusion_form, (flat.reshape(values.shape) * self._density).mT), basis)
            yield without_rounding(tidy(matrix + matrix.T) / 2)
        if self._drift:
            drift = (self._drift(fields, t) * self._density).mT
            yield assemble(lambda u, v: -u.value * dot(drift, v.grad), basis)


class _Outflow:
    def __init__(self, drift: Coefficient, basis: Basis, density: Array | float, row: int | None) -> None:
        self._basis, self._density, self._row = basis, density, row
        self._drift, self._normals = Evaluator(drift, basis, basis.space.span), outward_normals(basis)

    def matrices(self, fields: Fields, t: float) -> Iterator[Matrix]:
        nodes, shape = self._basis.element_dofs.ravel(), (self._basis.space.size,) * 2
        rates = self._basis.moments(
            self._density * dot(self._drift(fields, t), self._normals).clip(0)
        ).ravel()
        rows = nodes if self._row is None else np.full(len(nodes), self._row)
        yield csr_array((rates if self._row is None else -rates, (rows, nodes)), shape)


def _fields(domain: Domain, state: Array) -> Fields:
    return {name: u[domain.space.unknown_of_node] for name, u in zip(domain.models, state, strict=True)}
