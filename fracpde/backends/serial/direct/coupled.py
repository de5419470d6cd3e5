"""The direct solver for several fields on one mesh, whose matrix has a block for each pair of fields.

Taking all fields of a node together keeps the separators of the mesh's order, so no new order is needed.
"""

import numpy as np
from scipy.sparse import csr_array, eye_array, kron

from fracpde.arrays import Array, Indices, Matrix
from fracpde.backends.interface import Solver
from fracpde.backends.matrices import canonical, entry_rows, graph_of
from fracpde.backends.serial.direct.dissection import Elimination, Layout, analyse, make_layout
from fracpde.backends.serial.direct.sweeps import factorise_for_sweeps


class PermutedSolver:
    """Solves with a matrix of which `solver` has the rows and columns in the order `order`."""

    wants_guess = False

    def __init__(self, solver: Solver, order: Indices) -> None:
        self._solver, self._order = solver, order
        self.nbytes = solver.nbytes

    def solve(self, rhs: Array, out: Array) -> None:
        x = np.empty_like(out)
        self._solver.solve(rhs[self._order], x)
        out[self._order] = x


class CoupledFactoriser:
    """Factorises block matrices on the graph of `tree`. It keeps the layout for the last coupling."""

    def __init__(self, tree: Elimination) -> None:
        self._tree = tree
        self._last: tuple[Array, Indices, Layout] | None = None

    def coupling(self, matrix: Matrix) -> Array:
        """For each pair of fields, whether either enters the other's equation."""
        nodes = len(self._tree.order)
        coupled = np.eye(matrix.shape[0] // nodes, dtype=bool)
        coupled[entry_rows(matrix) // nodes, matrix.indices // nodes] = True
        return coupled | coupled.T

    def factorise(self, matrix: Matrix, coupling: Array, threads: int) -> Solver | None:
        """The result is None if the matrix needs pivoting or has entries outside the graph."""
        last = self._last
        if last is None or not np.array_equal(last[0], coupling):
            self._last = last = (coupling, *self._analyse(coupling))
        _, order, layout = last
        solver = factorise_for_sweeps(canonical(matrix[order][:, order]), layout, threads)
        return solver and PermutedSolver(solver, order)

    def _analyse(self, coupling: Array) -> tuple[Indices, Layout]:
        lower = self._tree.lower
        nodes = lower.shape[0]
        graph = graph_of(kron(csr_array(coupling), lower + lower.T + eye_array(nodes, dtype=bool), "csr"))
        tree = analyse(graph, np.arange(graph.shape[0]).reshape(-1, nodes).T.ravel())
        return tree.order, make_layout(tree)
