"""The cells of one run, in the order of the unknowns, with their flows and the user's data."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, lru_cache

import numpy as np
from scipy.sparse import csc_array

from fracpde.arrays import Array, Indices
from fracpde.expressions.formula import Formula
from fracpde.model.resolved import Coefficient
from fracpde.modflow.budget import Budget
from fracpde.modflow.flow import DRY, Flow
from fracpde.modflow.geometry import Derivatives, Geometry
from fracpde.modflow.mesh import Centres, ModflowMesh
from fracpde.pointdata.load import PointLoad, through
from fracpde.pointdata.sample import Sample, refusal
from fracpde.timedata.functional import DataFunctional, Partition

KEPT_FLOWS = 2
"""A fixed step reads the flows on both sides of a change."""


class Cells:
    """`order` has the mesh's cell for each unknown, and `end` is that of the run."""

    def __init__(self, mesh: ModflowMesh, order: Indices, end: float) -> None:
        self.mesh, self.order, self.unknowns = mesh, order, np.argsort(order)
        self.grid, self.budget, self.size = mesh.grid.renumbered(order), mesh.budget, len(order)
        self.geometry, self.end = Geometry(self.grid), end
        self.is_constant = len(self.budget.ends) == 1
        self.flow: Callable[[int], Flow] = lru_cache(KEPT_FLOWS)(lambda k: self.budget.flow(k, self.grid))
        self._derivatives = lru_cache(1)(lambda k: self.geometry.derivatives(self.flow(k).saturation))

    def volumes(self, number: int) -> Array:
        """Return the saturated volumes during a flow."""
        return self.grid.volumes * np.maximum(self.flow(number).saturation, DRY)

    @cached_property
    def masses(self) -> Array:
        """The diagonal of the mass matrix. It cannot change, so each flow scales its rows instead."""
        return self.grid.volumes if self.budget.moves_water_table else self.volumes(0)

    def scale(self, number: int) -> Array:
        return self.masses / self.volumes(number) if self.budget.moves_water_table else np.ones(self.size)

    def derivatives(self, number: int) -> Derivatives:
        return self._derivatives(number if self.budget.moves_water_table else 0)

    def among(self, cells: Indices | None) -> Indices:
        """Return the unknowns of these cells of the mesh, or of all, in increasing order."""
        return np.arange(self.size) if cells is None else np.sort(self.unknowns[cells])

    def centres(self, unknowns: Indices) -> Centres:
        return Centres(self.mesh, self.order[unknowns])

    def sample(self, unknowns: Indices, formulas: Iterable[Formula]) -> Sample:
        return Sample.of(self.centres(unknowns), formulas)

    def load(self, size: int, parts: Iterable[tuple[Formula, Indices, Indices, Array]]) -> PointLoad | None:
        """Return the vector to which each formula, at some unknowns, adds in some rows with some weights."""
        load = PointLoad(size)
        for formula, unknowns, rows, weights in parts:
            if count := len(unknowns):
                matrix = csc_array((weights, rows, np.arange(count + 1)), (size, count))
                load.add([formula], [(self.centres(unknowns), through(matrix))])
        return load.finish()

    def scattered(self, unknowns: Indices, count: int) -> Indices:
        """Pick some of the unknowns at random. A regular choice could fall on one row of the grid."""
        return np.random.default_rng(0).choice(unknowns, min(len(unknowns), count), replace=False)

    def evaluate(self, coefficient: Coefficient, entry: int = 0) -> Array:
        """Return an entry of the coefficient in each cell, at the start."""
        values = np.zeros(self.size)
        for piece in coefficient:
            unknowns, formula = self.among(piece.cells), piece.entries[min(entry, len(piece.entries) - 1)]
            values[unknowns] = self.sample(unknowns, [formula]).at_start(formula)
        return values

    def require(self, is_valid: Array, values: Array, place: str, remedy: str) -> None:
        if not is_valid.all():
            cell = np.argmin(is_valid)
            raise refusal(place, f"is {values[cell]:.6g} in {self.grid.describe(cell)}", None, remedy)


class FlowChanges(DataFunctional):
    """Tells the integrators when one saved flow gives way to the next."""

    is_sequence = True

    def __init__(self, budget: Budget) -> None:
        super().__init__("mesh.modflow", is_source=False)
        self._budget, self._changes = budget, np.array(budget.ends[:-1])

    def regime(self, t: float) -> int:
        return self._budget.regimes[self._budget.number_at(t)]

    def values(self, times: Array) -> Array:
        return 1.0 + np.searchsorted(self._changes, times) % 2

    def partition(self, times: Array, breakpoints: Sequence[float]) -> Partition:
        jumps, none = self._changes[self._changes <= times[-1]], np.empty(0)
        return Partition(jumps, none, none, 1.5 * times[-1], (1.0, times[0]), is_piecewise_constant=True)
