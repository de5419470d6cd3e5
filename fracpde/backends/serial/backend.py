"""The back end for one process."""

from dataclasses import dataclass

from fracpde.arrays import Matrix
from fracpde.backends.interface import Product, Solver
from fracpde.backends.serial.plan import SolvePlan
from fracpde.backends.serial.product import compiled_multiplier, multiplier
from fracpde.backends.serial.solver import factorise_general


@dataclass(frozen=True)
class SerialBackend:
    """Implements `Backend` with SciPy and our compiled kernels.

    Args:
        choice: The user's choice of solver: "auto", "direct" or "krylov".
        plan: The plan for the mesh, in whose order the unknowns are numbered. An ODE system has none.
    """

    choice: str
    plan: SolvePlan | None = None

    def factorise(self, matrix: Matrix, threads: int = 1) -> Solver:
        return self.plan.factorise(matrix, threads) if self.plan else self.factorise_coupled(matrix)

    def factorise_coupled(self, matrix: Matrix) -> Solver:
        return factorise_general(matrix, self.choice)

    def multiplier(self, matrix: Matrix) -> Product:
        return compiled_multiplier(matrix) if self.plan and self.plan.compiled else multiplier(matrix)
