import numpy as np
import pytest
from linalg_problems import grid_matrices, random_vector, solved
from scipy.sparse import block_array, csr_array, diags_array, eye_array

import fracpde as fp
from fracpde.backends.matrices import canonical
from fracpde.backends.serial import plan
from fracpde.backends.serial.backend import SerialBackend
from fracpde.backends.serial.direct import lu
from fracpde.backends.serial.iterative.krylov import KrylovSolver
from fracpde.backends.serial.product import multiplier
from fracpde.errors import ComputationError

MASS, STIFFNESS, _ = grid_matrices(15, 15)
MATRICES = {
    "scalar": csr_array([[3]]),
    "pair": csr_array([[2.0, 1], [1, 2]]),
    "exchange": csr_array([[0.0, 1], [2, 0]]),
    "triangular": csr_array([[2.0, 0, 0], [1, 3, 0], [1, 1, 4]]),
    "dense": csr_array(random_vector(900).reshape(30, 30) + 8 * np.eye(30)),
    "band": csr_array(diags_array([1.0, 4, -2], offsets=[-2, 0, 1], shape=(200, 200))),
    "coupled": csr_array(block_array([[MASS + STIFFNESS, 3 * MASS], [-MASS, 2 * MASS + STIFFNESS]])),
}


@pytest.mark.parametrize("choice", ["auto", "krylov", "scipy"])
@pytest.mark.parametrize(("factor", "phase"), [(1, 1), (1, 1 - 2j), (2 + 1j, 1j), (1e-20, 1)])
@pytest.mark.parametrize("name", MATRICES)
def test_real_and_complex_systems_are_solved(name, factor, phase, choice):
    matrix = factor * MATRICES[name]
    exact = phase * random_vector(matrix.shape[0])
    found = solved(SerialBackend(choice).factorise(matrix), matrix @ exact)
    assert abs(found - exact).max() < (1e-7 if choice == "krylov" else 1e-11)


@pytest.mark.parametrize("name", MATRICES)
def test_rows_in_wildly_different_units_lose_no_accuracy(name):
    size = MATRICES[name].shape[0]
    matrix = csr_array(diags_array(10 ** (30 * random_vector(size, 1))) @ MATRICES[name])
    exact = random_vector(size)
    assert abs(solved(SerialBackend("auto").factorise(matrix), matrix @ exact) - exact).max() < 1e-11


@pytest.mark.parametrize("choice", ["direct", "krylov", "scipy"])
@pytest.mark.parametrize("rows", [[[0.0]], [[1.0, 2], [2, 4]], [[1.0, 0], [1, 0]]])
def test_a_system_without_a_solution_is_reported(rows, choice):
    with pytest.raises(ComputationError):
        solved(SerialBackend(choice).factorise(csr_array(rows)), random_vector(len(rows)))


@pytest.mark.parametrize("matrix", [*MATRICES.values(), csr_array(eye_array(5)), 1j * MASS, MASS[:, :9]])
def test_products_agree_with_dense_ones(matrix):
    x = (1 + 2j) * random_vector(matrix.shape[1])
    out = np.empty(matrix.shape[0], dtype=complex)
    multiplier(matrix)(x, out)
    assert abs(out - matrix.toarray() @ x).max() < 1e-13


def products_needed(matrix, guess_error=1.0):
    """How often one iterative solve multiplies by the matrix."""
    calls = []

    def counting(operand):
        product = multiplier(operand)
        return lambda x, out: (calls.append(operand.shape == matrix.shape), product(x, out))

    solver, exact = KrylovSolver(canonical(matrix), counting), random_vector(matrix.shape[0])
    exact = exact.astype(matrix.dtype)
    calls.clear()
    assert abs(solved(solver, matrix @ exact, (1 - guess_error) * exact) - exact).max() < 1e-5
    return sum(calls)


@pytest.mark.parametrize("nodes", [50, 200])
def test_the_work_of_an_iterative_solve_does_not_grow_with_the_mesh(nodes):
    mass, stiffness, _ = grid_matrices(nodes, nodes)
    assert products_needed(mass + stiffness) < 60


def test_a_complex_symmetric_matrix_needs_no_more_products_than_a_real_one():
    mass, stiffness, _ = grid_matrices(50, 50)
    assert products_needed((7 + 8j) * mass + stiffness) <= 1.2 * products_needed(10 * mass + stiffness)


@pytest.mark.parametrize("shift", [10, 7 + 8j])
def test_an_iteration_stops_at_the_accuracy_that_is_asked_for(shift):
    mass, stiffness, _ = grid_matrices(50, 50)
    matrix, rhs = shift * mass + stiffness, shift * random_vector(2500)
    found = solved(SerialBackend("krylov").factorise(matrix, accuracy=1e-2), rhs)
    assert 1e-4 < np.linalg.norm(matrix @ found - rhs) / np.linalg.norm(rhs) < 2e-2


def test_a_good_guess_saves_iterations():
    mass, stiffness, _ = grid_matrices(50, 50)
    assert products_needed(mass + stiffness, 1e-7) < products_needed(mass + stiffness) / 2


def test_flat_cells_do_not_stall_the_iteration():
    mass, stiffness, _ = grid_matrices(16, 16, 16, lengths=(1, 1, 0.01))
    assert products_needed(mass + stiffness) < 150


@pytest.mark.parametrize("pace", [{"steps": 10}, {"tolerance": 1e-3}])
@pytest.mark.parametrize("mesh", [fp.interval(1.0, 200), fp.box(1.0, 5)])
def test_scipy_does_every_factorisation_if_it_is_asked_for(tmp_path, monkeypatch, mesh, pace):
    monkeypatch.setattr(plan, "_KERNEL_LOADING_SECONDS", 0)  # Any size would now take our own factor.
    problem = fp.Problem(mesh, {"u": fp.Field(order=0.5, diffusivity=1, initial="x", reaction="-u**2")})
    usual, calls, splu = fp.solve(problem, end=1, **pace), [], lu.splu
    monkeypatch.setattr(lu, "splu", lambda *args, **keys: calls.append(1) or splu(*args, **keys))
    found = fp.solve(problem, end=1, method={"solver": "scipy"}, output=tmp_path, **pace)
    assert found.solver == "scipy"
    assert len(calls) >= found.factorisations > 0
    np.testing.assert_allclose(found["u"], usual["u"], atol=1e-9)
