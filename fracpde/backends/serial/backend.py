"""The back end for one process."""

from dataclasses import dataclass

from fracpde.arrays import Matrix
from fracpde.backends.interface import ACCURACY, Product, Solver
from fracpde.backends.serial.plan import SolvePlan
from fracpde.backends.serial.product import multiplier
from fracpde.backends.serial.solver import factorise_general
from fracpde.backends.vectors import is_long


@dataclass(frozen=True)
class SerialBackend:
    """Implements `Backend` with SciPy and our compiled kernels.

    Args:
        choice: The user's choice of solver: "auto", "direct" or "krylov".
        plan: The plan for the mesh, in whose order the unknowns are numbered. An ODE system has none.
    """

    choice: str
    plan: SolvePlan | None = None

    def factorise(self, matrix: Matrix, threads: int = 1, accuracy: float = ACCURACY) -> Solver:
        return (self.plan.factorise if self.plan else self.factorise_coupled)(matrix, threads, accuracy)

    def factorise_coupled(self, matrix: Matrix, threads: int = 1, accuracy: float = ACCURACY) -> Solver:
        if self.plan:
            return self.plan.factorise_coupled(matrix, self.choice, threads, accuracy)
        return factorise_general(matrix, self.choice, accuracy=accuracy)

    def factorise_for_corrections(self, matrix: Matrix, threads: int = 1) -> Solver:
        solver = self.factorise(matrix, threads)
        if not is_long(matrix.data[: matrix.shape[0]]):
            return solver
        from fracpde.backends.serial.direct.sweeps import for_good_guesses

        return for_good_guesses(solver, matrix)

    def local(self) -> "SerialBackend":
        return SerialBackend("direct")

    def multiplier(self, matrix: Matrix) -> Product:
        return self.plan.multiplier(matrix) if self.plan else multiplier(matrix)
