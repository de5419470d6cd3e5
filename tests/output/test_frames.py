import shutil
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
import pyvista
import skfem
from runs import frames, report, series

import fracpde as fp
from fracpde.frame_files import read_frame, read_index
from fracpde.output.folder import Folder
from fracpde.output.frames import FrameWriter, write_frame

TICKS = np.array([0.0, 0.3, 1.0])
MESHES = {
    "lines": (lambda: fp.interval(2.0, 3), 2),
    "triangles": (lambda: fp.rectangle([2, 3], [3, 2]), 6),
    "tetrahedra": (lambda: fp.box([2, 3, 4], [2, 2, 2]), 24),
    "quads": (lambda: skfem.MeshQuad.init_tensor(2 * TICKS, 3 * TICKS), 6),
    "hexahedra": (lambda: skfem.MeshHex.init_tensor(2 * TICKS, 3 * TICKS, 4 * TICKS), 24),
}


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cells", MESHES)
def test_pyvista_reads_the_times_and_values_and_integrates_one_to_the_measure(tmp_path, cells, degree):
    make, measure = MESHES[cells]
    fields = {
        "u": fp.Field(order=0.5, diffusivity=1, initial=1),
        "v": fp.Field(order=1, diffusivity=0, initial="x + 2*y + 3*z", source=1),
    }
    fp.solve(fp.Problem(make(), fields, degree=degree), end=1, steps=40, times=[2 / 3], output=tmp_path)
    grids = frames(tmp_path)
    assert list(grids) == [0, 2 / 3, 1]
    for time, grid in grids.items():
        np.testing.assert_allclose(grid["v"], grid.points @ [1, 2, 3] + time, atol=1e-6)
        assert grid.integrate_data()["u"][0] == pytest.approx(measure, rel=1e-9)


@pytest.mark.parametrize("degree", [1, 2])
def test_frames_carry_the_regions_and_the_report_names_them(tmp_path, degree):
    mesh = replace(fp.interval(1.0, 4), regions={"sand": np.array([0, 1]), "clay": np.array([3])})
    problem = fp.Problem(mesh, {"u": fp.Field(order=1, diffusivity=1)}, degree=degree)
    fp.solve(problem, end=1, steps=1, output=tmp_path)
    numbers, grid = report(tmp_path)["regions"], frames(tmp_path)[1]
    x = grid.cell_centers().points[:, 0]
    expected = np.select([x < 0.5, x > 0.75], [numbers["sand"], numbers["clay"]], -1)
    np.testing.assert_array_equal(grid.cell_data["region"], expected)
    assert fp.read_solution(tmp_path).mesh.describe()["regions"] == pytest.approx({"sand": 0.5, "clay": 0.25})


def test_names_stay_text_in_xml(tmp_path):
    name = "θ <a> & \"b\" 'c' 水"
    with closing(Folder(tmp_path)) as folder:
        folder.create()
        FrameWriter(folder, fp.interval(1.0, 2), []).add(0.0, {name: np.arange(3.0)})
    assert frames(tmp_path)[0][name].tolist() == [0, 1, 2]


def test_names_stay_text_in_csv(tmp_path):
    name, line = 'a, "b"; ü', fp.interval(1.0, 4)
    mesh = replace(line, boundaries={name + "\r\n": line.boundaries["left"]})
    problem = fp.Problem(mesh, {"θ": fp.Field(order=1, diffusivity=1, boundary={name + "\r\n": fp.Flux(2)})})
    solution = fp.solve(problem, end=1, steps=2, probes={name: [0.5]}, output=tmp_path)
    assert series(tmp_path)[0] == list(solution.series)
    assert list(solution.series)[:4] == ["t", f"θ@{name}", "θ:total", f"θ:inflow:{name}\r\n"]
    assert solution["θ"].shape == (3, 5)


def test_the_cost_of_the_index_is_linear_in_the_frames(tmp_path, monkeypatch):
    written, write = [], Folder.write

    def counting(folder, name, writer):
        write(folder, name, writer)
        written.append((tmp_path / name).stat().st_size * (name == "solution.pvd"))

    monkeypatch.setattr(Folder, "write", counting)
    with closing(Folder(tmp_path)) as folder:
        folder.create()
        writer = FrameWriter(folder, fp.interval(1.0, 1), [])
        for time in range(400):
            writer.add(time, {"u": np.zeros(2)})
        writer.flush()
    assert len(read_index(tmp_path)) == 400
    assert sum(written) < 30 * max(written)


@pytest.mark.parametrize("compress", [False, True])
def test_vtk_and_meshio_get_every_bit_back(tmp_path, compress):
    # The points fill whole blocks of the compressor, and the cells leave a part of one.
    mesh, rng, path = fp.box([1, 2, 3], 15), np.random.default_rng(0), tmp_path / "frame.vtu"
    fields = {'α "<&>': rng.normal(size=8192)[::2], "h:flux": np.asfortranarray(rng.normal(size=(4096, 3)))}
    write_frame(path, mesh, fields, compress)
    grid = pyvista.read(path)
    for read in (grid, read_frame(path)):
        assert np.array_equal(read.points, mesh.points)
        assert all(np.array_equal(read.point_data[name], values) for name, values in fields.items())
    assert np.array_equal(grid.cell_connectivity, mesh.cells.ravel())
    assert grid.volume == pytest.approx(6)


def test_frames_are_compressed_if_the_disk_is_short(tmp_path, monkeypatch):
    problem = fp.Problem(fp.rectangle(1.0, 40), {"u": fp.Field(order=1, diffusivity=1, initial="x*y")})
    plain = fp.solve(problem, end=1, steps=2, output=tmp_path / "plain")
    size = sum(path.stat().st_size for path in (tmp_path / "plain").glob("*.vtu"))
    usage = shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage._replace(free=0.9 * size))
    compressed = fp.solve(problem, end=1, steps=2, output=tmp_path / "short")
    assert sum(path.stat().st_size for path in (tmp_path / "short").glob("*.vtu")) < 0.5 * size
    np.testing.assert_array_equal(compressed["u"], plain["u"])
