"""The choice of a linear solver, and of the order of the unknowns that suits it."""

from dataclasses import dataclass

import numpy as np

from fracpde.arrays import Indices, Matrix
from fracpde.linalg.product import Product, multiplier
from fracpde.linalg.solver import Solver, factorise_general


@dataclass(frozen=True)
class SolvePlan:
    """How to solve with matrices on one graph. `order` maps a new position to the old node."""

    kind: str
    order: Indices

    def factorise(self, matrix: Matrix, threads: int = 1) -> Solver:
        """A solver for a matrix that is already in the plan's order."""
        return factorise_general(matrix)

    def multiplier(self, matrix: Matrix) -> Product:
        """The product with a matrix that is already in the plan's order."""
        return multiplier(matrix)


def plan_solves(
    pattern: Matrix, *, dimension: int, choice: str = "auto", solves: int, matrices: int = 1
) -> SolvePlan:
    """Plan `solves` solves with each of `matrices` matrices on the graph `pattern`."""
    return SolvePlan("direct", np.arange(pattern.shape[0]))
