"""The back end for one process."""

from dataclasses import dataclass

from fracpde.arrays import Matrix
from fracpde.backends.interface import ACCURACY, Product, Solver
from fracpde.backends.serial.plan import SolvePlan
from fracpde.backends.vectors import is_long

_NO_PLAN = SolvePlan("direct")


@dataclass(frozen=True)
class SerialBackend:
    """Implements `Backend` with SciPy and our compiled kernels.

    Args:
        choice: The user's choice of solver: "auto", "direct", "krylov" or "scipy".
        plan: The plan for the mesh, in whose order the unknowns are numbered. An ODE system has none.
    """

    choice: str
    plan: SolvePlan = _NO_PLAN

    def factorise(self, matrix: Matrix, threads: int = 1, accuracy: float = ACCURACY) -> Solver:
        return self.plan.factorise(matrix, threads, accuracy, self.choice if self.plan is _NO_PLAN else None)

    def factorise_coupled(self, matrix: Matrix, threads: int = 1, accuracy: float = ACCURACY) -> Solver:
        return self.plan.factorise(matrix, threads, accuracy, self.choice)

    def factorise_for_corrections(self, matrix: Matrix, threads: int = 1) -> Solver:
        solver = self.factorise(matrix, threads)
        if self.choice == "scipy" or not is_long(matrix.data[: matrix.shape[0]]):
            return solver
        from fracpde.backends.serial.direct.sweeps import for_good_guesses

        return for_good_guesses(solver, matrix)

    def local(self) -> "SerialBackend":
        return SerialBackend("direct")

    def multiplier(self, matrix: Matrix) -> Product:
        return self.plan.multiplier(matrix)
