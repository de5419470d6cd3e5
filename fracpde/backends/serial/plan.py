"""The choice of a linear solver, and of the order of the unknowns that suits it.

| problem | order | solver |
| --- | --- | --- |
| a narrow band, as in 1D | reverse Cuthill-McKee | LAPACK |
| too little work to repay loading the kernels | as given | SuperLU |
| larger | nested dissection | SuperLU's factor, swept by our kernels |
| the factor would not fit, or would not pay | reverse Cuthill-McKee | Krylov |

The choice rests on counts and fixed rates, never on a clock, so that a run can be repeated exactly.
"""

from __future__ import annotations

from dataclasses import dataclass
from threading import Lock
from typing import TYPE_CHECKING

import numpy as np

from fracpde.arrays import Indices, Matrix
from fracpde.backends.interface import Product, Solver
from fracpde.backends.serial.krylov import KrylovSolver
from fracpde.backends.serial.lu import WIDEST_BAND, factorise_lu
from fracpde.backends.serial.matrices import banded_order, canonical, graph_of, is_diagonal
from fracpde.backends.serial.product import compiled_multiplier, multiplier
from fracpde.backends.serial.solver import reporting_lack_of_memory
from fracpde.limits import machine_memory, require_memory

if TYPE_CHECKING:
    from fracpde.backends.serial.dissection import Layout

# These costs are in seconds on one core. Only their ratios matter.
_LOADING_KERNELS = 0.3
_FACTORISING_PER_OPERATION = 2.5e-10
_SWEEPS_PER_FACTOR_ENTRY = 8e-10
_SUPERLU_SOLVE_PER_FACTOR_ENTRY = 3e-9
_KRYLOV_SOLVE_PER_MATRIX_ENTRY = 4e-8
_KRYLOV_SET_UP_IN_SOLVES = 8
_NEGLIGIBLE_FACTORISATION = 5.0

# Each entry of L takes these bytes while it is computed, and afterwards (8 if symmetric, 16 if not).
_PEAK_BYTES, _KEPT_BYTES = 48, 12
_MOST_BYTES, _SHARE_OF_MEMORY = 6e9, 0.6
_one_factorisation_at_a_time = Lock()


@dataclass(frozen=True)
class SolvePlan:
    """How to solve with the matrices on one graph. The caller renumbers its unknowns once, by `order`."""

    kind: str
    """Either "direct" or "krylov"."""
    order: Indices
    """The old node at each new position."""
    compiled: bool = False
    layout: Layout | None = None

    def factorise(self, matrix: Matrix, threads: int = 1) -> Solver:
        """A solver for a real matrix in the plan's order. A large solve is shared among `threads`."""
        with reporting_lack_of_memory():
            matrix = canonical(matrix)
            if is_diagonal(matrix):
                return factorise_lu(matrix)
            if self.kind == "krylov":
                return KrylovSolver(matrix, self.multiplier, threads)
            if self.layout is None:
                return factorise_lu(matrix)
            from fracpde.backends.serial.sweeps import factorise_for_sweeps

            with _one_factorisation_at_a_time:  # The plan's estimate of the peak memory assumes this.
                return factorise_for_sweeps(matrix, self.layout, threads) or factorise_lu(matrix)

    def multiplier(self, matrix: Matrix) -> Product:
        """The quickest product with a real matrix of any shape."""
        return compiled_multiplier(matrix) if self.compiled else multiplier(matrix)


def plan_solves(
    pattern: Matrix, *, dimension: int, choice: str = "auto", solves: int, matrices: int = 1
) -> SolvePlan:
    """Plan for `matrices` matrices at a time on the graph `pattern`, and `solves` solves with each.

    `choice` is "direct", "krylov" or "auto", which iterates if the factors would take more than 6 GB or
    60% of the machine's memory, or if factorising takes seconds that the solves would not win back.
    """
    graph = graph_of(pattern)
    size = graph.shape[0]
    banded, widths = banded_order(graph)
    if choice != "krylov" and widths.max() <= WIDEST_BAND:
        return SolvePlan("direct", banded)

    estimate = _estimate_factor(size, float(widths.mean()), dimension)
    compiled = matrices * estimate.seconds(solves, _SUPERLU_SOLVE_PER_FACTOR_ENTRY) > _LOADING_KERNELS
    iterative = SolvePlan("krylov", banded, compiled)
    if choice == "krylov" or (choice == "auto" and not estimate.is_worthwhile(graph, solves, matrices)):
        return iterative
    if not compiled:
        return SolvePlan("direct", np.arange(size))

    from fracpde.backends.serial.dissection import dissect, make_layout

    estimate.require_memory(matrices)
    tree = dissect(graph)
    factor = _Factor(float(tree.counts.sum()), float(np.square(tree.counts, dtype=float).sum()))
    if choice == "auto" and not factor.is_worthwhile(graph, solves, matrices):
        return iterative
    factor.require_memory(matrices)
    return SolvePlan("direct", tree.order, compiled, make_layout(tree))


@dataclass(frozen=True)
class _Factor:
    entries: float
    operations: float

    def seconds(self, solves: int, per_entry: float = _SWEEPS_PER_FACTOR_ENTRY) -> float:
        return _FACTORISING_PER_OPERATION * self.operations + solves * per_entry * self.entries

    def peak_bytes(self, matrices: int) -> float:
        return self.entries * (_PEAK_BYTES + _KEPT_BYTES * (matrices - 1))

    def is_worthwhile(self, graph: Matrix, solves: int, matrices: int) -> bool:
        if self.peak_bytes(matrices) > min(_MOST_BYTES, _SHARE_OF_MEMORY * machine_memory()):
            return False
        iterating = (_KRYLOV_SET_UP_IN_SOLVES + solves) * _KRYLOV_SOLVE_PER_MATRIX_ENTRY * graph.nnz
        return self.seconds(solves) < iterating + _NEGLIGIBLE_FACTORISATION

    def require_memory(self, matrices: int) -> None:
        require_memory(
            self.peak_bytes(matrices), "method.solver: the direct solver", 'Choose "auto" or "krylov".'
        )


def _estimate_factor(size: int, front: float, dimension: int) -> _Factor:
    """A low estimate, which avoids ordering a graph that is far too large. `front` is its mean bandwidth."""
    per_column = 2 * np.log2(1 + front) ** 1.2 if dimension < 3 else 3.5 * np.sqrt(front)
    return _Factor(size * per_column, 5 * front**3)
