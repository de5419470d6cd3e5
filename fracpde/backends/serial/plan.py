"""The choice of a linear solver, and of the order of the unknowns that suits it.

| problem | order | solver |
| --- | --- | --- |
| a narrow band, as in 1D | reverse Cuthill-McKee | LAPACK |
| too little work to repay loading the kernels | as given | SuperLU |
| larger | nested dissection | our multifrontal factor and sweeps |
| the factor would not fit, or would not pay | reverse Cuthill-McKee | Krylov |
| any, if the user chooses "scipy" | as given | SuperLU |

The choice rests on counts and fixed rates, never on a clock, so that a run can be repeated exactly.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse.csgraph import connected_components

from fracpde.arrays import Array, Indices, Matrix
from fracpde.backends.interface import ACCURACY, Product, Solver
from fracpde.backends.matrices import banded_order, canonical, graph_of, is_diagonal
from fracpde.backends.serial.direct.lu import WIDEST_BAND, factorise_lu
from fracpde.backends.serial.iterative.krylov import KrylovSolver
from fracpde.backends.serial.product import compiled_multiplier, multiplier
from fracpde.errors import ComputationError
from fracpde.support.limits import machine_memory, require_memory

if TYPE_CHECKING:
    from fracpde.backends.serial.direct.coupled import CoupledFactoriser
    from fracpde.backends.serial.direct.dissection import Elimination, Layout

# These costs are in seconds on one core. Only their ratios matter.
_KERNEL_LOADING_SECONDS = 0.3
_FACTORISING_PER_OPERATION = 1e-10
_SUPERLU_PER_OPERATION = 2.5e-10
_SWEEPS_PER_FACTOR_ENTRY = 8e-10
_SUPERLU_SOLVE_PER_FACTOR_ENTRY = 3e-9
_KRYLOV_SOLVE_PER_MATRIX_ENTRY = 4e-8
_KRYLOV_SET_UP_IN_SOLVES = 8
_NEGLIGIBLE_SECONDS = 2.0
# A Jacobian of coupled fields usually serves about this many solves.
_COUPLED_SOLVES = 100
# A row is dense if it has this many times the usual number of entries.
_DENSE_ROW = 10
# A matrix without a plan is factorised up to this size, and beyond it up to this mean bandwidth. The cost is
# about the cube of that bandwidth, and at this one SuperLU takes tens of seconds.
_ALWAYS_DIRECT_SIZE, _WIDEST_FRONT = 20_000, 1500

# Each entry of L takes these bytes while it is computed, and afterwards (8 if symmetric, 16 if not).
_PEAK_BYTES, _KEPT_BYTES = 28, 12
_MOST_BYTES, _SHARE_OF_MEMORY = 6e9, 0.6
_MUCH_MEMORY, _GAIN_FOR_MUCH_MEMORY = 1e9, 1.5


@dataclass(frozen=True)
class SolvePlan:
    """How to solve with the matrices on one graph. The caller renumbers its unknowns once, by `order`."""

    kind: str
    """The solver for one field on the graph: "direct", "krylov" or "scipy"."""
    order: Indices = field(default_factory=lambda: np.empty(0, np.intp))
    """The old node at each new position."""
    compiled: bool = False
    tree: Elimination | None = None
    """The symbolic factorisation, if the multifrontal solver is used."""

    @cached_property
    def layout(self) -> Layout | None:
        if self.tree is None:
            return None
        from fracpde.backends.serial.direct.dissection import make_layout

        return make_layout(self.tree)

    def factorise(
        self, matrix: Matrix, threads: int = 1, accuracy: float = ACCURACY, unplanned: str | None = None
    ) -> Solver:
        """Return a solver for a real or complex matrix in the plan's order. `threads` share a large solve.

        For any other matrix, `unplanned` is the user's choice of solver. Such a matrix is quickest if it has
        a block on the plan's graph for each pair of fields.
        """
        try:
            matrix, kind = canonical(matrix), unplanned or self.kind
            if kind == "scipy" or is_diagonal(matrix):
                return factorise_lu(matrix, always_sparse=kind == "scipy")
            if solver := self._multifrontal(matrix, threads, unplanned):
                return solver
            if kind == "krylov" or (kind == "auto" and _has_wide_front(matrix)):
                return KrylovSolver(matrix, self.multiplier, threads, accuracy)
            return factorise_lu(matrix)
        except MemoryError as error:
            raise ComputationError(
                'The linear solver ran out of memory. Use a coarser mesh, or set method.solver = "krylov".'
            ) from error

    def multiplier(self, matrix: Matrix) -> Product:
        """The quickest product with a matrix of any shape."""
        return compiled_multiplier(matrix) if self.compiled else multiplier(matrix)

    def _multifrontal(self, matrix: Matrix, threads: int, unplanned: str | None) -> Solver | None:
        """Return None if our factor is not planned or would not pay, or if the matrix needs pivoting."""
        if self.tree is None or matrix.shape[0] % len(self.order):
            return None
        if unplanned is None:
            from fracpde.backends.serial.direct.sweeps import factorise_for_sweeps

            assert self.layout is not None
            return factorise_for_sweeps(matrix, self.layout, threads)
        coupling = self._coupled.coupling(matrix)
        factor = _Factor.of(self.tree).for_blocks(coupling, matrix.dtype.kind == "c")
        if unplanned == "direct" or factor.is_worthwhile(matrix, _COUPLED_SOLVES, 1):
            return self._coupled.factorise(matrix, coupling, threads)
        return None

    @cached_property
    def _coupled(self) -> CoupledFactoriser:
        from fracpde.backends.serial.direct.coupled import CoupledFactoriser

        assert self.tree is not None
        return CoupledFactoriser(self.tree)


def plan_solves(
    pattern: Matrix,
    *,
    dimension: int,
    choice: str = "auto",
    solves: int,
    matrices: int = 1,
    renewals: float = 1,
    kept: int = 0,
) -> SolvePlan:
    """Plan for `matrices` matrices at a time on the graph `pattern`, and `solves` solves with each.

    `choice` is a `kind` of plan or "auto", which iterates if the factors would take more than 6 GB or 60%
    of the machine's memory, or if factorising takes seconds that the solves would not win back.
    `renewals` says how many times all that work is done in the course of the run. If a run keeps many
    factors, `kept` counts them in units of a real one. If they take much memory, they must be much faster.
    """
    graph = graph_of(pattern)
    size = graph.shape[0]
    if choice == "scipy":  # SuperLU finds its own order.
        return SolvePlan("scipy", np.arange(size))
    banded, widths = banded_order(graph)
    if choice != "krylov" and widths.max() <= WIDEST_BAND:
        return SolvePlan("direct", banded)

    # The node of a compartment touches a whole boundary. It widens the band, but hardly adds to the factor.
    degrees = np.diff(graph.indptr)
    if len(usual := np.flatnonzero(degrees <= _DENSE_ROW * max(np.median(degrees), 1))) < size:
        widths = banded_order(graph[usual][:, usual])[1]
    estimate = _estimate_factor(size, float(widths.mean()), dimension)
    compiled = renewals * matrices * estimate.superlu_seconds(solves) > _KERNEL_LOADING_SECONDS
    iterative, work = SolvePlan("krylov", banded, compiled), (solves, matrices, renewals, kept)
    if choice == "krylov" or (choice == "auto" and not estimate.is_worthwhile(graph, *work)):
        return iterative
    if not compiled:
        return SolvePlan("direct", np.arange(size))

    from fracpde.backends.serial.direct.dissection import analyse
    from fracpde.backends.serial.direct.ordering import fill_reducing_order

    estimate.require_memory(matrices)
    tree = analyse(graph, fill_reducing_order(graph))
    factor = _Factor.of(tree)
    if choice == "auto" and not factor.is_worthwhile(graph, *work):
        return iterative
    factor.require_memory(matrices)
    return SolvePlan("direct", tree.order, compiled, tree)


@dataclass(frozen=True)
class _Factor:
    entries: float
    operations: float

    @staticmethod
    def of(tree: Elimination) -> _Factor:
        return _Factor(float(tree.counts.sum()), float(np.square(tree.counts, dtype=float).sum()))

    def for_blocks(self, coupling: Array, is_complex: bool) -> _Factor:
        """The factor for several fields. Each group of coupled fields fills in as one."""
        groups = np.bincount(connected_components(coupling)[1])
        parts = 2 if is_complex else 1
        return _Factor(
            parts * self.entries * (groups**2).sum(), parts**2 * self.operations * (groups**3).sum()
        )

    def seconds(self, solves: int) -> float:
        return _FACTORISING_PER_OPERATION * self.operations + solves * _SWEEPS_PER_FACTOR_ENTRY * self.entries

    def superlu_seconds(self, solves: int) -> float:
        return (
            _SUPERLU_PER_OPERATION * self.operations + solves * _SUPERLU_SOLVE_PER_FACTOR_ENTRY * self.entries
        )

    def peak_bytes(self, matrices: int) -> float:
        return self.entries * (_PEAK_BYTES + _KEPT_BYTES * (matrices - 1))

    def is_worthwhile(
        self, graph: Matrix, solves: int, matrices: int, renewals: float = 1, kept: int = 0
    ) -> bool:
        if self.peak_bytes(matrices) > min(_MOST_BYTES, _SHARE_OF_MEMORY * machine_memory()):
            return False
        iterating = (_KRYLOV_SET_UP_IN_SOLVES + solves) * _KRYLOV_SOLVE_PER_MATRIX_ENTRY * graph.nnz
        gain = _GAIN_FOR_MUCH_MEMORY if kept and self.peak_bytes(kept) > _MUCH_MEMORY else 1
        return gain * self.seconds(solves) < iterating + _NEGLIGIBLE_SECONDS / renewals

    def require_memory(self, matrices: int) -> None:
        require_memory(
            self.peak_bytes(matrices), "method.solver: the direct solver", 'Choose "auto" or "krylov".'
        )


def _has_wide_front(matrix: Matrix) -> bool:
    return matrix.shape[0] > _ALWAYS_DIRECT_SIZE and banded_order(graph_of(matrix))[1].mean() > _WIDEST_FRONT


def _estimate_factor(size: int, front: float, dimension: int) -> _Factor:
    """A low estimate, which avoids ordering a graph that is far too large. `front` is its mean bandwidth."""
    per_column = 2 * np.log2(1 + front) ** 1.2 if dimension < 3 else 3.5 * np.sqrt(front)
    return _Factor(size * per_column, 5 * front**3)
