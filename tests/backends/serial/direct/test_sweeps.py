import numpy as np
import pytest
from linalg_problems import grid_matrices, random_vector, renumbered, solved
from scipy.sparse import block_diag, csr_array, diags_array, eye_array, random_array
from scipy.sparse.linalg import spsolve

from fracpde.backends.matrices import canonical, graph_of
from fracpde.backends.serial.direct import dissection
from fracpde.backends.serial.direct.dissection import analyse, make_layout
from fracpde.backends.serial.direct.ordering import fill_reducing_order, minimum_degree_order
from fracpde.backends.serial.direct.sweeps import SweepSolver, factorise_for_sweeps
from fracpde.backends.serial.plan import plan_solves


def dissect(graph):
    return analyse(graph, fill_reducing_order(graph))


def dominant_matrix(seed, symmetric):
    """Random couplings within a few separate parts, and some lone nodes."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(20, 90, size=rng.integers(1, 4))
    parts = [random_array((n, n), density=rng.uniform(1, 4) / n, random_state=rng) for n in sizes]
    matrix = block_diag([*parts, eye_array(3)])
    matrix = matrix + matrix.T if symmetric else matrix
    return csr_array(diags_array(2 * matrix.sum(axis=1) + 1) - matrix)


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("smallest_split", [10, 10**9])
def test_sweeps_agree_with_scipy_on_random_graphs(monkeypatch, symmetric, smallest_split):
    monkeypatch.setattr(dissection, "_SMALLEST_SPLIT", smallest_split)
    for seed in range(20):
        matrix = dominant_matrix(seed, symmetric)
        tree = dissect(graph_of(matrix))
        matrix, rhs = canonical(renumbered(matrix, tree)), random_vector(matrix.shape[0])
        found = solved(factorise_for_sweeps(matrix, make_layout(tree), threads=2), rhs)
        assert abs(found - spsolve(matrix, rhs)).max() < 1e-14


@pytest.mark.parametrize("order", [fill_reducing_order, minimum_degree_order])
@pytest.mark.parametrize(("shift", "speed"), [(10, 0), (10, 5), (7 + 8j, 0), (7 + 8j, 5)])
def test_fronts_of_several_blocks_and_strips_are_factorised(order, shift, speed):
    mass, stiffness, advection = grid_matrices(13, 12, 12)
    graph = graph_of(mass)
    tree = analyse(graph, order(graph))
    layout = make_layout(tree)
    matrix = canonical(renumbered(shift * mass + stiffness + speed * advection, tree))
    exact = random_vector(mass.shape[0]) + 1j * random_vector(mass.shape[0], 1)
    solver = factorise_for_sweeps(matrix, layout, threads=1)
    assert layout.fronts.largest > 200
    assert abs(solved(solver, matrix @ exact) - exact).max() < 1e-12
    triangles = solver.nbytes / (matrix.dtype.itemsize * layout.panels.offsets[-1])
    assert round(triangles) == (2 if speed else 1)


def test_the_tree_and_the_counts_are_those_of_the_dense_cholesky_factor():
    matrix = dominant_matrix(1, symmetric=True)
    tree = dissect(graph_of(matrix))
    below = np.tril(np.linalg.cholesky(renumbered(matrix, tree).toarray()), -1) != 0
    assert np.array_equal(tree.counts, below.sum(axis=0))
    assert np.array_equal(tree.parent, np.where(below.any(axis=0), below.argmax(axis=0), len(below)))


def test_the_order_is_the_same_each_time():
    graph = graph_of(grid_matrices(30, 30)[0])
    assert np.array_equal(dissect(graph).order, dissect(graph).order)


@pytest.mark.parametrize("fault", ["zero pivot", "tiny pivot", "entry outside the pattern"])
def test_a_matrix_that_the_sweeps_cannot_take_is_still_solved(fault):
    mass, stiffness, _ = grid_matrices(20, 20)
    plan = plan_solves(mass, dimension=2, solves=10**9)
    matrix = renumbered(100 * mass + stiffness, plan).tolil()
    assert isinstance(plan.factorise(csr_array(matrix)), SweepSolver)
    if fault.endswith("pivot"):
        matrix[0, 0] = 1e-13 if fault.startswith("tiny") else 0
    else:
        matrix[0, 250] = matrix[250, 0] = 0.1
    matrix, exact = csr_array(matrix), random_vector(400)
    solver = plan.factorise(matrix)
    assert not isinstance(solver, SweepSolver)
    assert abs(solved(solver, matrix @ exact) - exact).max() < 1e-11


def test_segments_that_run_together_touch_no_common_entry(monkeypatch):
    """Even a padded row is written back, so it must belong to the segment."""
    monkeypatch.setattr(dissection, "_SMALLEST_SPLIT", 10)
    for seed in range(20):
        layout = make_layout(dissect(graph_of(dominant_matrix(seed, symmetric=True))))
        assert max(map(len, layout.stages)) > 1
        for segment in (segment for stage in layout.stages for segment in stage):
            columns, _, starts, stops, rows = segment.panels
            touched = {row for span in zip(starts, stops, strict=True) for row in rows[slice(*span)].tolist()}
            assert touched <= {
                *range(columns[0], columns[-1]),
                *range(segment.slots.start, segment.slots.stop),
            }
