import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from linalg_problems import grid_matrices, prescribe, random_vector, renumbered, solved
from scipy.sparse import block_array, csr_array, diags_array
from scipy.sparse.linalg import spsolve

from fracpde.backends.serial import plan as planning
from fracpde.backends.serial.backend import SerialBackend
from fracpde.backends.serial.direct.coupled import PermutedSolver
from fracpde.backends.serial.plan import plan_solves
from fracpde.backends.threads import ThreadPool
from fracpde.errors import ComputationError, InputError
from fracpde.support import limits

MANY = 10**9
PATHS = {
    "tridiagonal": ((300,), "auto", MANY),
    "banded": ((150, 2), "auto", MANY),
    "superlu": ((21, 19), "auto", 1),
    "sweeps 2D": ((21, 19), "auto", MANY),
    "sweeps 3D": ((9, 8, 7), "auto", MANY),
    "krylov 1D": ((300,), "krylov", 1),
    "krylov 2D": ((41, 39), "krylov", 1),
    "krylov 3D, compiled": ((12, 11, 10), "krylov", MANY),
}
MATRICES = {
    "diffusion": lambda mass, stiffness, advection: 10 * mass + stiffness,
    "mass": lambda mass, stiffness, advection: 1e6 * mass + stiffness,
    "advection": lambda mass, stiffness, advection: 10 * mass + stiffness + 20 * advection,
    "strong advection": lambda mass, stiffness, advection: 10 * mass + 1e-3 * stiffness + 20 * advection,
    "indefinite": lambda mass, stiffness, advection: stiffness - 30 * mass,
    "complex": lambda mass, stiffness, advection: (7 + 8j) * mass + stiffness,
    "complex, of a wave": lambda mass, stiffness, advection: (-20 + 160j) * mass + stiffness,
    "complex advection": lambda mass, stiffness, advection: (7 + 8j) * mass + stiffness + 20 * advection,
    "lumped": lambda mass, stiffness, advection: diags_array(mass.sum(axis=1)),
}


@pytest.fixture(params=PATHS, scope="module")
def planned(request):
    nodes, choice, solves = PATHS[request.param]
    matrices = grid_matrices(*nodes)
    plan = plan_solves(matrices[0], dimension=len(nodes), choice=choice, solves=solves)
    assert (plan.kind == "krylov") == request.param.startswith("krylov")
    assert (plan.layout is not None) == request.param.startswith("sweeps")
    return plan, [renumbered(matrix, plan) for matrix in matrices]


@pytest.mark.parametrize("scale", [1, 1e-20, 1e20])
@pytest.mark.parametrize("name", MATRICES)
def test_every_path_recovers_a_known_solution_at_any_scale(planned, name, scale):
    plan, matrices = planned
    matrix = prescribe(scale * MATRICES[name](*matrices), [0, 5, 77])
    exact = random_vector(matrix.shape[0])
    solver = plan.factorise(matrix)
    assert abs(solved(solver, matrix @ exact) - exact).max() < (1e-6 if solver.wants_guess else 1e-10)
    assert solver.nbytes > 0


@pytest.mark.parametrize("size", [0, 1e-250, 1e250])
def test_a_solution_of_any_size_keeps_its_relative_accuracy(planned, size):
    plan, (mass, stiffness, _) = planned
    matrix, rhs = 100 * mass + stiffness, random_vector(mass.shape[0])
    exact = size * spsolve(matrix, rhs)
    found = solved(plan.factorise(matrix), size * rhs, guess=np.ones_like(rhs))
    assert abs(found - exact).max() <= 1e-8 * abs(exact).max()


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_right_side_that_is_not_finite_shows_in_the_result(planned, bad):
    plan, (mass, stiffness, _) = planned
    rhs = random_vector(mass.shape[0])
    rhs[7] = bad
    assert not np.isfinite(solved(plan.factorise(mass + stiffness), rhs)).all()


def test_a_singular_or_infinite_matrix_is_reported(planned):
    plan, (mass, _, _) = planned
    with pytest.raises(ComputationError, match="singular"):
        plan.factorise(csr_array(diags_array(np.arange(mass.shape[0], dtype=float)) @ mass))
    with pytest.raises(ComputationError, match="not finite"):
        plan.factorise(mass * np.inf)


def test_threads_can_use_one_solver_at_once(planned):
    plan, (mass, stiffness, advection) = planned
    solver = plan.factorise(100 * mass + stiffness + advection)
    sides = [random_vector(mass.shape[0], seed) for seed in range(12)]
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(lambda rhs: solved(solver, rhs), sides))
    assert np.array_equal(together, [solved(solver, rhs) for rhs in sides])


def test_the_plans_product_agrees_with_scipy(planned):
    plan, (mass, _, advection) = planned
    for matrix in (mass, advection[:, 3:50]):
        x, out = random_vector(matrix.shape[1]), np.full(matrix.shape[0], np.nan)
        plan.multiplier(matrix)(x, out)
        assert abs(out - matrix @ x).max() < 1e-15


def test_the_plans_product_takes_complex_matrices_and_vectors(planned):
    plan, (mass, _, _) = planned
    x = random_vector(mass.shape[0])
    for matrix, vector in [(mass, (1 + 2j) * x), (1j * mass, x), ((2 - 1j) * mass, (1 + 2j) * x)]:
        out = np.full(len(x), np.nan, complex)
        plan.multiplier(matrix)(vector, out)
        assert abs(out - matrix @ vector).max() < 1e-15


@pytest.mark.parametrize("shift", [10, 7 + 8j])
def test_coupled_fields_are_solved_whichever_of_them_are_coupled(planned, shift):
    plan, (mass, stiffness, _) = planned
    own = shift * mass + stiffness
    far = csr_array(([1e-3], ([0], [mass.shape[0] // 2])), shape=mass.shape)
    for blocks, is_on_graph in [
        ([[own, 3 * mass], [-mass, 2 * own]], True),
        ([[own, None, None], [None, own, None], [-mass, None, own]], True),
        ([[own, None, None], [mass, own, None], [None, mass, own]], True),
        ([[own, far], [None, own]], False),
        ([[own, None], [None, csr_array([[2.0]])]], False),
    ]:
        matrix = block_array(blocks, format="csr")
        exact = random_vector(matrix.shape[0])
        with ThreadPool(1):
            solver = SerialBackend(plan.kind, plan).factorise_coupled(matrix)
            assert abs(solved(solver, matrix @ exact) - exact).max() < (1e-6 if solver.wants_guess else 1e-10)
        assert isinstance(solver, PermutedSolver) == (is_on_graph and plan.tree is not None)


def test_without_metis_the_factor_is_nearly_as_small_and_as_accurate(monkeypatch):
    mass, stiffness, _ = grid_matrices(60, 50)
    monkeypatch.setitem(sys.modules, "pymetis", None)
    plan = plan_solves(mass, dimension=2, solves=MANY)
    matrix, exact = renumbered(mass + stiffness, plan), random_vector(3000)
    assert abs(solved(plan.factorise(matrix), matrix @ exact) - exact).max() < 1e-11
    # Nested dissection of a regular grid gives 7.75 n log2(√n) entries to leading order, and a band 50 n.
    assert plan.tree.counts.sum() < 30 * 3000


def test_a_line_in_any_numbering_becomes_tridiagonal():
    mass = grid_matrices(200)[0]
    shuffle = np.random.default_rng(0).permutation(200)
    mass = mass[shuffle][:, shuffle]
    rows, columns = renumbered(mass, plan_solves(mass, dimension=1, solves=MANY)).nonzero()
    assert abs(rows - columns).max() == 1


def test_factors_that_would_not_fit_give_way_to_iteration_unless_forced(monkeypatch):
    mass = grid_matrices(14, 14, 14)[0]
    assert plan_solves(mass, dimension=3, solves=MANY).kind == "direct"
    for module in (planning, limits):
        monkeypatch.setattr(module, "machine_memory", lambda: 5 * 10**6)
    assert plan_solves(mass, dimension=3, solves=MANY).kind == "krylov"
    with pytest.raises(InputError, match=r"method\.solver"):
        plan_solves(mass, dimension=3, choice="direct", solves=MANY)


def test_a_long_factorisation_must_be_won_back_by_the_solves():
    mass = grid_matrices(42, 42, 42)[0]
    assert plan_solves(mass, dimension=3, solves=5).kind == "krylov"
    assert plan_solves(mass, dimension=3, solves=10_000).kind == "direct"


@pytest.mark.parametrize("choice", ["direct", "krylov"])
def test_a_large_solve_repeats_to_the_bit_on_any_number_of_threads_and_leaves_none(choice):
    mass, stiffness, _ = grid_matrices(250, 240)
    threads, state = threading.active_count(), np.random.get_state()[1].copy()
    plan = plan_solves(mass, dimension=2, choice=choice, solves=MANY)
    matrix, exact = renumbered(mass + stiffness, plan), random_vector(mass.shape[0])
    one, three = (solved(plan.factorise(matrix, count), matrix @ exact) for count in (1, 3))
    assert np.array_equal(one, three)
    assert abs(one - exact).max() < 1e-6
    assert threading.active_count() == threads
    assert np.array_equal(np.random.get_state()[1], state)


def test_small_problems_import_nothing_heavy():
    script = """
import sys, numpy as np, scipy.sparse as sparse
from fracpde.backends.serial.plan import plan_solves
from fracpde.backends.threads import ThreadPool
line = sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(33, 33)).tocsr()
for dimension, matrix, solves in (1, line, 10**7), (2, sparse.kronsum(line, line, "csr"), 1000):
    plan, x = plan_solves(matrix, dimension=dimension, solves=solves), np.ones(matrix.shape[0])
    with ThreadPool(2) as team:
        solver, product = plan.factorise(matrix), plan.multiplier(matrix)
        team.run([lambda: solver.solve(x, x.copy()), lambda: product(x, x.copy())])
assert not {"numba", "pymetis"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
