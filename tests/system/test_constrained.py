import numpy as np
import pytest
from scipy.sparse import csr_array

from fracpde.backends.serial.backend import SerialBackend
from fracpde.system.constrained_matrix import ConstrainedMatrix
from fracpde.system.constraints import Constraints, Ties


@pytest.mark.parametrize("solver", ["direct", "krylov"])
def test_a_solution_obeys_its_ties_and_balances_the_tied_equations(solver):
    random = np.random.default_rng(0)
    matrix, rhs = random.uniform(-1, 1, (9, 9)) + 9 * np.eye(9), random.uniform(-1, 1, 9)
    scale = random.uniform(0.5, 2, 9)
    prescribed, ties = np.array([0, 2, 5, 7]), Ties(np.array([2, 5, 7]), np.array([1, 1, 8]), scale)
    factor = ConstrainedMatrix(
        csr_array(matrix), Constraints(prescribed, None, ties), SerialBackend(solver).factorise
    )
    u = np.zeros(9)
    returned = factor.solve(rhs.copy(), np.array([3.0, 0, 0, 0]), u)

    residual = matrix @ u - rhs
    assert u[0] == 3
    assert (u / scale)[[2, 5, 7]] == pytest.approx((u / scale)[[1, 1, 8]], rel=1e-14)
    sums = [residual[group].sum() for group in ([1, 2, 5], [7, 8], [3], [4], [6])]
    assert sums == pytest.approx(np.zeros(5), abs=1e-7)
    assert returned == pytest.approx(residual[prescribed])
