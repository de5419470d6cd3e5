"""The back end for the ranks of an MPI run."""

from petsc4py import PETSc

from fracpde.arrays import Matrix
from fracpde.backends.interface import ACCURACY, Product, Solver
from fracpde.backends.matrices import canonical
from fracpde.backends.petsc.communicator import MpiRanks
from fracpde.backends.petsc.solver import DIRECT, MULTIGRID, SCHWARZ, PetscSolver
from fracpde.backends.serial.backend import SerialBackend
from fracpde.backends.serial.product import multiplier
from fracpde.errors import InputError

_MOST_NODES_FOR_MUMPS = {1: 10**8, 2: 10**6, 3: 30_000}
"""By the dimension of the cells. Beyond this, the factor takes more time or memory than it wins back."""
_LAST_RESORT = 10


class PetscBackend:
    """Implements `Backend`. A matrix is this rank's share: its rows are whole at the owned nodes.

    Args:
        ranks: The ranks of the run, with their layout.
        choice: The user's choice of solver: "auto", "direct" or "krylov".
        dimension: That of the cells.
    """

    def __init__(self, ranks: MpiRanks, choice: str, dimension: int) -> None:
        assert ranks.layout
        self._ranks, most = ranks, _MOST_NODES_FOR_MUMPS[dimension]
        self.iterations: list[int] = []
        """Those of each solve so far."""
        has_mumps = PETSc.Sys.hasExternalPackage("mumps")
        if choice == "direct" and not has_mumps:
            raise InputError('method.solver: this PETSc was built without MUMPS. Choose "auto" or "krylov".')
        may_factorise = has_mumps and choice != "krylov"
        if may_factorise and (choice == "direct" or ranks.layout.nodes <= most):
            self.kind, self._methods = "direct", [DIRECT]
        else:
            self.kind, self._methods = "krylov", [MULTIGRID, SCHWARZ]
            self._methods += [DIRECT] * (may_factorise and ranks.layout.nodes <= _LAST_RESORT * most)

    def factorise(self, matrix: Matrix, threads: int = 1, accuracy: float = ACCURACY) -> Solver:
        return PetscSolver(self._ranks, canonical(matrix), self._methods, accuracy, self.iterations)

    factorise_coupled = factorise_for_corrections = factorise

    def local(self) -> SerialBackend:
        return SerialBackend("direct")

    def multiplier(self, matrix: Matrix) -> Product:
        return multiplier(matrix)
