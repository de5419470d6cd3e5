"""One field's equation on the cells."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array

from fracpde.arrays import Array, Indices, Matrix
from fracpde.expressions.formula import Formula
from fracpde.memory.kernel import Kernel
from fracpde.model.resolved import FieldModel, MemoryPiece, Piece
from fracpde.modflow.cells import Cells
from fracpde.modflow.limiter import CellLimiter
from fracpde.modflow.locate import entries_by_package
from fracpde.modflow.transport import Transport
from fracpde.pointdata.functionals import Extent, functionals_on
from fracpde.pointdata.reaction import nodal_reaction
from fracpde.pointdata.sample import Sample
from fracpde.pointdata.smearing import SmearingCheck
from fracpde.pointdata.storage import StorageFunction, require_own_field
from fracpde.pointdata.undershoot import lower_limits
from fracpde.pointdata.upwinding import FluxLimiter
from fracpde.pointdata.varying_law import interpolated_orders, is_uniform, kernel_in_time, require_in_range
from fracpde.system.constraints import Constraints
from fracpde.system.equation import Equation
from fracpde.system.terms import MemoryTerm, Reaction, Support
from fracpde.system.transforms.decay import with_decay
from fracpde.timedata.functional import DataFunctional

_TRIAL_CELLS = 256
_SAMPLED_TIMES = np.r_[np.geomspace(1e-6, 0.01, 5), np.linspace(0.02, 1, 50)]


class CellField:
    """Builds the equation of the field `name`. `initial` has the initial values of all fields."""

    def __init__(
        self, cells: Cells, models: Mapping[str, FieldModel], name: str, initial: Mapping[str, Array]
    ) -> None:
        self._cells, self._models, self._model, self._initial = cells, models, models[name], initial
        self.name, self.packages = name, entries_by_package(models[name], cells)
        self.functionals: list[DataFunctional] = []
        self.capacity = cells.evaluate(self._model.capacity)
        if self._model.memory:
            cells.require(
                self.capacity > 0, self.capacity, f"fields.{name}.capacity", "Give a positive porosity."
            )
        self.transport = Transport(cells, self._model, self.packages, list(models).index(name))
        self.smearing: SmearingCheck | None = None
        self.equation = with_decay(self._with_transport(self._without_transport()), self._model.decay)

    @property
    def plain_decay(self) -> float:
        """The rate of decay of a field without memory, and otherwise 0."""
        is_plain = all(piece[1:] == (((1, 1, 0),), (), ()) for piece in self._model.memory)
        return self._model.decay * is_plain

    @cached_property
    def held(self) -> dict[str, tuple[Indices, Formula]]:
        """The cells that each region or package holds at a value. Of two entries, the later one wins."""
        cells, owner = self._cells, np.full(self._cells.size, -1)
        groups: dict[str, tuple[Indices, Formula]] = {
            name: (np.flatnonzero(cells.budget.packages[name].is_in), entry.data)
            for name, entry in self.packages.items()
            if entry.holds
        }
        groups |= {
            name: (cells.mesh.regions[name], entry.data) for name, entry in self._model.boundary.items()
        }
        for number, (members, _) in enumerate(groups.values()):
            owner[cells.unknowns[members]] = number
        return {name: (np.flatnonzero(owner == k), groups[name][1]) for k, name in enumerate(groups)}

    def _without_transport(self) -> Equation:
        cells, model = self._cells, self._model
        return Equation(
            name=model.name,
            mass=self._support(cells.among(None)).mass,
            memory=tuple(term for piece in model.memory for term in self._memory(piece)),
            stiffness=csr_array((cells.size, cells.size)),
            initial=self._initial[model.name],
            initial_rate=cells.evaluate(model.initial_rate) if model.initial_rate else None,
            reactions=tuple(self._reaction(each) for each in model.reaction if each.entries[0].constant != 0),
            constraints=self._constraints(),
            storage=self._storage() if model.storage else None,
        )

    def _with_transport(self, equation: Equation) -> Equation:
        cells, model, transport = self._cells, self._model, self.transport
        for name, entry in self.packages.items():
            self._depends_on(entry.data, cells.among(np.flatnonzero(cells.budget.packages[name].is_in)))
        for unknowns, rate in transport.wells.values():
            self._depends_on(rate, unknowns)
        for piece in model.source:
            self._depends_on(piece.entries[0], cells.among(piece.cells))
        if cells.is_constant:  # The matrix is then constant, so that a linear problem can be projected.
            first = transport.assembled(0)
            equation, is_limited = (
                replace(equation, stiffness=first.matrix, load=first.load),
                bool(first.added),
            )
        else:
            equation = replace(equation, nonlinear=(transport,))
            is_limited = transport.is_stabilised
        if not is_limited:
            return equation
        row, held = transport.reads[0], equation.constraints.nodes
        limiter = CellLimiter(
            row, held, lambda t: transport.at(t)[2:4], self._range_of_data(equation.reads - {row})
        )

        def matrix(state: Array, t: float) -> Matrix:
            return csr_array(diags_array(1 / transport.at(t).scale) @ transport.at(t).matrix)

        unscaled = FluxLimiter(row, held, limiter.upwinding)
        self.smearing = SmearingCheck(equation, unscaled, matrix, cells.end, cells.grid.describe)
        return replace(equation, nonlinear=(*equation.nonlinear, limiter))

    def _range_of_data(self, other_fields: set[int]) -> tuple[float, float]:
        """Return the range of the initial, held and incoming values. A source leaves no upper bound."""
        cells, model, data = self._cells, self._model, list(self.held.values())
        values = [self._initial[self.name].min(), self._initial[self.name].max()]
        for name, package in cells.budget.packages.items():
            if (entry := self.packages.get(name)) and entry.evaporates:
                values.append(np.inf)
            if package.injects and entry and not entry.auxiliary:
                data.append((cells.among(np.flatnonzero(package.is_in)), entry.data))
            elif package.injects:
                values += package.auxiliaries[str(entry.auxiliary).upper()] if entry else [0.0]
        for unknowns, formula in data:
            function = cells.sample(unknowns, [formula]).bind(formula)
            for t in cells.end * _SAMPLED_TIMES[: None if "t" in formula.names else 1]:
                found = function({"t": t})
                values += [found.min(), found.max()] if len(found) and np.isfinite(found).all() else []
        return min(values), np.inf if model.source or model.wells or other_fields else max(values)

    def _support(self, unknowns: Indices, density: Array | float = 1.0) -> Support:
        size = self._cells.size
        entries = self._cells.masses[unknowns] * density, (unknowns, np.arange(len(unknowns)))
        return Support(
            slice(None) if len(unknowns) == size else unknowns, csr_array(entries, (size, len(unknowns)))
        )

    def _memory(self, piece: MemoryPiece) -> Iterator[MemoryTerm]:
        cells, unknowns = self._cells, self._cells.among(piece.cells)
        capacity = self.capacity[unknowns]
        if piece.powers or piece.symbols:
            yield MemoryTerm(Kernel.of_terms(piece.powers, piece.symbols), self._support(unknowns, capacity))
        total = np.full(len(unknowns), float(bool(piece.powers or piece.symbols)))
        for term in piece.varying:
            sample = cells.sample(unknowns[:1] if is_uniform(term) else unknowns, term[:2])
            if term.place_in_time:
                for formula in term[:2]:
                    self._depends_on(formula, unknowns)
                total += 1
                yield MemoryTerm(kernel_in_time(term, sample), self._support(unknowns, capacity))
                continue
            orders, weights = map(sample.at_start, term[:2])
            require_in_range(term.order, orders, sample.position, is_order=True)
            require_in_range(term.weight, weights, sample.position, is_order=False)
            total += weights
            for order, inside, density in interpolated_orders(term, orders, weights):
                support = self._support(unknowns[inside], (capacity * density(orders, weights))[inside])
                yield MemoryTerm(Kernel.of_terms([(order, 1.0, term.tempering)]), support)
        if piece.varying:
            sums = np.ones(cells.size)
            sums[unknowns] = total
            cells.require(
                sums > 0, sums, piece.varying[0].weight.place, "Nothing is stored there: add a term."
            )

    def _reaction(self, piece: Piece) -> Reaction:
        cells, (formula,), unknowns = self._cells, piece.entries, self._cells.among(piece.cells)

        def trial_points(each: Piece) -> Sample:
            return cells.sample(cells.scattered(cells.among(each.cells), _TRIAL_CELLS), each.entries)

        sample = cells.sample(unknowns, [formula])
        sample.at_start(formula, {name: u[unknowns] for name, u in self._initial.items()})
        self._depends_on(formula, unknowns)
        lowest = lower_limits(piece, self._models, self._initial, trial_points)
        support = None if piece.cells is None else self._support(unknowns)
        return nodal_reaction(formula, sample, self._initial, lowest, support)

    def _storage(self) -> StorageFunction:
        cells, name, pieces = self._cells, self.name, self._model.storage
        require_own_field(self._model)
        is_same = len(pieces) == 1 and pieces[0].entries[0].names == {name}
        parts: list[tuple[Indices | slice, Callable[..., Array | float]]] = [
            (slice(None), pieces[0].entries[0].bind({}))
            if is_same
            else (
                unknowns := cells.among(piece.cells),
                cells.sample(unknowns, piece.entries).bind(piece.entries[0]),
            )
            for piece in pieces
        ]

        def stored(u: Array) -> Array:
            values = np.empty_like(u)
            for unknowns, function in parts:
                values[unknowns] = function({name: u[unknowns]})
            return values

        function = StorageFunction(name, stored, self._initial[name], is_same, cells.grid.describe)
        function.check_start(self._initial[name])
        return function

    def _constraints(self) -> Constraints:
        nodes = np.concatenate([np.empty(0, np.intp), *(unknowns for unknowns, _ in self.held.values())])
        parts, start = [], 0
        for unknowns, formula in self.held.values():
            parts.append((formula, unknowns, start + np.arange(len(unknowns)), np.ones(len(unknowns))))
            self._depends_on(formula, unknowns)
            start += len(unknowns)
        return Constraints(nodes, self._cells.load(len(nodes), parts))

    def _depends_on(self, formula: Formula, unknowns: Indices) -> None:
        """Declare a datum, so that its switches in time are found."""

        def variables(part: Formula, count: int, with_corners: bool) -> dict[str, Array]:
            chosen = self._cells.scattered(unknowns, count)
            fields = {name: u[chosen] for name, u in self._initial.items() if name in part.names}
            return self._cells.sample(chosen, [part]).variables | fields

        if "t" in formula.names and len(unknowns):
            self.functionals += functionals_on(
                formula, Extent(len(unknowns), variables), False, self._initial
            )
