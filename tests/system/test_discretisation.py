"""A run needs nothing of space but a `Discretisation`: here finite volumes that are built by hand."""

from itertools import islice

import numpy as np
import pytest
from runs import assert_same_results, frames, report
from scipy.sparse import csr_array, diags_array

import fracpde as fp
from fracpde import simulation
from fracpde.frame_files import CellGrid
from fracpde.memory.kernel import Kernel
from fracpde.system.discretisation import Discretisation
from fracpde.system.equation import Equation, System
from fracpde.system.terms import MemoryTerm

CELLS, ORDER = 12, 0.6
WIDTH = 1 / CELLS
CENTRES = (np.arange(CELLS) + 0.5) * WIDTH
NAME = "region"  # Frames on nodes have a cell array of this name.
# Of the problem, only the name of the field counts.
PROBLEM = fp.Problem(fp.interval(1.0, 2), {NAME: fp.Field(order=ORDER, diffusivity=1)})
PACES = [{"step": 0.002}, {"tolerance": 1e-5}]


def row_of_cells():
    """Every third cell is drawn as two prisms over triangles, which are not in the order of the cells."""
    corners = [(0, 0), (1, 0), (1, 1), (0, 1)]
    boxes = np.array([[((k + i) * WIDTH, j, z) for z in (0, 1) for i, j in corners] for k in range(CELLS)])
    numbers, split = np.arange(8 * CELLS).reshape(-1, 8), np.arange(CELLS) % 3 == 0
    prisms = numbers[split][:, [0, 1, 2, 2, 4, 5, 6, 6, 0, 2, 3, 3, 4, 6, 7, 7]].reshape(-1, 8)
    owners = np.r_[np.flatnonzero(~split), np.flatnonzero(split).repeat(2)]
    hexahedra, cell_data = np.r_[numbers[~split], prisms], {"column": np.arange(CELLS) + 1}
    return CellGrid(boxes.mean(axis=1), boxes.reshape(-1, 3), hexahedra, owners, cell_data)


class FiniteVolumes(Discretisation):
    """Diffusion between closed ends, with two-point fluxes."""

    system, grid, columns = None, row_of_cells(), ("first", "total")

    def __init__(self, problem, *, renumber, probes, solve_steady, **options):
        jumps = diags_array([-1.0, 1.0], offsets=[0, 1], shape=(CELLS - 1, CELLS))
        stiffness, mass = csr_array(jumps.T @ jumps / WIDTH), csr_array(diags_array(np.full(CELLS, WIDTH)))
        order = renumber(stiffness)
        self.unknown_of_cell = np.argsort(order)
        memory, initial = (MemoryTerm(Kernel.of_order(ORDER)),), exact(0)[order]
        equation = Equation(NAME, mass, memory, stiffness[order][:, order].sorted_indices(), initial)
        self.system = System((equation,), numbering=order)

    def values(self, state):
        return {NAME: state[0, self.unknown_of_cell]}

    def observe(self, step):
        return [step.state[0, self.unknown_of_cell[0]], WIDTH * step.state.sum()]

    def at_points(self, points, places):
        return csr_array(np.eye(CELLS)[(points[:, 0] // WIDTH).astype(int)])


def exact(t):
    """The cosine is an eigenvector of the two-point fluxes."""
    rate = (2 / WIDTH * np.sin(np.pi * WIDTH / 2)) ** 2
    return 2 + np.cos(np.pi * CENTRES) * fp.mittag_leffler(-rate * t**ORDER, ORDER)


@pytest.fixture(autouse=True)
def finite_volumes(monkeypatch):
    monkeypatch.setattr(simulation, "discretise", FiniteVolumes)


@pytest.mark.parametrize("pace", PACES)
def test_values_on_cells_reach_the_frames_and_the_series(tmp_path, pace):
    options = {"end": 0.5, "times": [0.25], **pace}
    in_memory, on_disk = fp.solve(PROBLEM, **options), fp.solve(PROBLEM, output=tmp_path, **options)
    for solution in (in_memory, on_disk, fp.read_solution(tmp_path)):
        assert (solution.fields, solution.unknowns) == ((NAME,), CELLS)
        np.testing.assert_allclose(solution.points[:, 0], CENTRES)
        np.testing.assert_array_equal(solution.grid.cell_data["column"], np.arange(CELLS) + 1)
        np.testing.assert_allclose(solution[NAME], [exact(t) for t in (0, 0.25, 0.5)], atol=1e-4)
        np.testing.assert_allclose(solution.series["total"], 2, rtol=1e-9)
        assert solution.series["first"][-1] == pytest.approx(exact(0.5)[0], abs=1e-4)
    assert report(tmp_path)["ranges"][NAME] == pytest.approx(exact(0.5)[[-1, 0]], abs=1e-4)

    grid = frames(tmp_path)[0.5]
    cell_of_shape = (grid.cell_centers().points[:, 0] // WIDTH).astype(int)
    np.testing.assert_array_equal(grid.cell_data[NAME], on_disk[NAME][-1, cell_of_shape])
    volumes = grid.compute_cell_sizes()["Volume"]
    np.testing.assert_allclose(np.bincount(cell_of_shape, volumes), WIDTH)


@pytest.mark.parametrize("pace", PACES)
def test_a_run_on_cells_resumes_from_its_checkpoint(tmp_path, pace):
    options = {"end": 0.5, "times": [0.01, 0.25], **pace}
    fp.solve(PROBLEM, output=tmp_path / "whole", **options)
    steps = fp.iterate(PROBLEM, output=tmp_path / "parts", **options)
    *_, last = islice(steps, 8)
    steps.close()
    assert 0 < last.time < 0.5
    assert (last[NAME].shape, report(tmp_path / "parts")["status"]) == ((CELLS,), "stopped")
    fp.solve(PROBLEM, output=tmp_path / "parts", resume=True, **options)
    assert_same_results(tmp_path / "parts", tmp_path / "whole")


def test_what_needs_nodes_refuses_values_on_cells(tmp_path):
    solution = fp.solve(PROBLEM, end=1, steps=2, output=tmp_path)
    with pytest.raises(fp.InputError, match="lie on cells"):
        _ = solution.mesh
    with pytest.raises(fp.InputError, match="lie on cells"):
        fp.Problem(fp.interval(), {"u": fp.Field(order=1, initial={"result": str(tmp_path), "field": NAME})})
