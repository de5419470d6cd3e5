"""Frames in pieces, and checkpoints that any number of ranks can go on from."""

import json

import numpy as np
import pytest
import pyvista
from mpi_launch import mpiexec, needs_mpi
from runs import invoke

import fracpde as fp

pytestmark = needs_mpi

CASE = """
mesh = { shape = "rectangle", size = [2, 1], cells = [32, 16], refine = 1 }
output = { every = 0.05, probes.p = [0.3, 0.4] }
[fields.u]
order = 0.6
diffusivity = "0.1 + u^2"
reaction = "-u*v"
boundary.left = { value = "(1 + y)*20*t^2" }
[fields.v]
order = 1.3
initial_rate = 0
diffusivity = 0.2
initial = "2 + cos(pi*x)"
[time]
end = 0.2
"""
# The last rank dies while it writes the fourth frame, as if its machine had failed.
KILLED = """
import os, signal, sys
from itertools import count
from mpi4py import MPI
from fracpde.cli.main import main
from fracpde.parallel import folder

write, calls = folder.write_frame, count()
def dying(*arguments):
    if next(calls) == 3 and MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
        os.kill(os.getpid(), signal.SIGKILL)
    write(*arguments)
folder.write_frame = dying
main(sys.argv[1:])
"""


def write_case(folder, pace):
    (folder / "case.toml").write_text(CASE + pace)
    return folder / "case.toml"


def run(ranks, *arguments):
    if not ranks:
        return invoke("run", *arguments).exit_code
    result = mpiexec(ranks, "-m", "fracpde", "run", *arguments)
    assert result.stderr == ""
    return result.returncode


def test_vtk_and_fracpde_read_the_pieces_as_the_frames_of_one_process(tmp_path):
    case = write_case(tmp_path, "steps = 8")
    result = mpiexec(3, "-m", "fracpde", "run", case, "-o", tmp_path / "run")
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout.count("Solved") == result.stdout.count("on 3 ranks") == 1
    one, many = fp.solve(fp.load_case(case)), fp.read_solution(tmp_path / "run")
    assert (many.ranks, many.fields, many.unknowns) == (3, one.fields, one.unknowns)
    np.testing.assert_array_equal(many.mesh.cells, one.mesh.cells)
    np.testing.assert_allclose(many["u"], one["u"], atol=1e-9)

    reader = pyvista.get_reader(tmp_path / "run" / "solution.pvd")
    reader.set_active_time_value(0.2)
    grid = reader.read()[0]
    assert (grid.n_cells, sorted(grid.point_data)) == (len(one.mesh.cells), ["u", "v"])
    assert grid.integrate_data()["u"][0] == pytest.approx(one.series["u:total"][-1], rel=1e-9)
    assert invoke("plot", tmp_path / "run").exit_code == 0

    assert run(0, case, "-o", tmp_path / "run", "--overwrite") == 0
    assert not list((tmp_path / "run").glob("*.0001.vtu"))


@pytest.mark.parametrize(("pace", "ranks"), [("steps = 20", 3), ("steps = 20", 0), ("tolerance = 1e-2", 3)])
def test_a_killed_run_resumes_on_another_number_of_ranks(tmp_path, pace, ranks):
    case, folder = write_case(tmp_path, pace), tmp_path / "run"
    assert mpiexec(2, "-c", KILLED, "run", case, "-o", folder, "--set=output.checkpoint_seconds=0").returncode
    assert json.loads((folder / "run.json").read_text())["status"] == "running"
    assert fp.read_solution(folder).steps > 0
    assert run(ranks, case, "-o", folder, "--resume") == 0
    one, resumed = fp.solve(fp.load_case(case)), fp.read_solution(folder)
    for name in one.fields:
        np.testing.assert_allclose(resumed[name], one[name], atol=1e-9)
    for column, values in one.series.items():
        np.testing.assert_allclose(resumed.series[column], values, rtol=1e-8, atol=1e-8)
    assert not list(folder.glob("*.tmp"))


@pytest.mark.parametrize("pace", ["step = 0.01", "tolerance = 1e-2"])
def test_ranks_extend_the_run_of_one_process(tmp_path, pace):
    case, later = write_case(tmp_path, pace), ("--resume", "--set=time.end=0.3")
    for ranks in (0, 2):
        assert run(0, case, "-o", tmp_path / str(ranks)) == 0
        assert run(ranks, case, "-o", tmp_path / str(ranks), *later) == 0
    one, many = (fp.read_solution(tmp_path / name) for name in "02")
    assert many.times[-1] == 0.3
    np.testing.assert_allclose(many["u"], one["u"], atol=1e-9)
