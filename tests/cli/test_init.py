import re
from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np
import pytest
from runs import invoke

import fracpde as fp

ODD = 'in "let"\\ é.\t#'


def oddly_named():
    mesh = fp.rectangle([3e4, 1e4], [9, 4])
    sides = mesh.boundaries
    return replace(
        mesh,
        points=mesh.points + np.array([5e5, 6e6, 0]),
        boundaries={"default": sides["top"], ODD: sides["left"], "3": sides["right"], "same": sides["right"]},
        regions={"a b": np.arange(40), "7": np.arange(30, 60)},
        point_data={"u": mesh.points[:, 0], "k": mesh.points[:, 1]},
    )


def closed_surface():
    solid = fp.box([1, 1, 1], [4, 4, 4])
    used, cells = np.unique(solid.outer_facets.nodes, return_inverse=True)
    return fp.Problem(
        meshio.Mesh(solid.points[used], [("triangle", cells.reshape(-1, 3))]), {"u": FIELD}
    ).mesh


FIELD = {"order": 1, "diffusivity": 1}
MESHES = {
    "micrometres": lambda: fp.box([1e-5, 2e-5, 1e-5], [4, 4, 4]),
    "no groups": lambda: replace(fp.rectangle([1, 1], [8, 8]).with_degree(2), boundaries={}),
    "odd names": oddly_named,
    "line": lambda: fp.interval(50.0, 20),
    "closed surface": closed_surface,
}


def assert_something_happens(case):
    solution = fp.solve(fp.load_case(case, {"mesh.tolerance": None}))
    first, last = solution[solution.fields[0]][[0, -1]]
    assert np.abs(last - first).max() > 0.1
    assert np.ptp(last) > 0.02
    assert -0.2 < last.min() < last.max() < 1.1


def test_the_starter_without_a_mesh_runs_without_warnings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert invoke("init").exit_code == 0
    result = invoke("run", "case.toml")
    assert (result.exit_code, result.stderr) == (0, "")
    assert fp.load_case("case.toml").problem.tolerance == 1e-2
    assert_something_happens("case.toml")


@pytest.mark.parametrize("kind", MESHES)
def test_the_starter_and_its_suggestions_run_on_any_mesh(tmp_path, monkeypatch, kind):
    mesh, case = MESHES[kind](), tmp_path / "case.toml"
    for user in ("cli.starter", "mesh.read", "casefile.case"):
        monkeypatch.setattr(f"fracpde.{user}.read_mesh", lambda *_, **__: mesh, raising=False)
    (tmp_path / "any.msh").touch()
    assert invoke("init", tmp_path / "any.msh", "-o", case).exit_code == 0
    assert_something_happens(case)
    text = re.sub(r"^# (.* = \{ value = 0 \}|source = )", r"\1", case.read_text("utf-8"), flags=re.MULTILINE)
    if mesh.regions:
        text = re.sub("^diffusivity.*", "", text, flags=re.MULTILINE).replace("# diffusivity", "diffusivity")
    case.write_text(text, "utf-8")
    fp.load_case(case)


def test_the_mesh_is_found_from_a_case_file_in_another_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    square = fp.rectangle([1, 1], [6, 6])
    meshio.gmsh.write("my mesh é.msh", meshio.Mesh(square.points, [("triangle", square.cells)]))
    Path("cases").mkdir()
    assert invoke("init", "my mesh é.msh", "-o", "cases/first.toml").exit_code == 0
    assert_something_happens("cases/first.toml")


def test_an_existing_case_file_is_never_replaced(tmp_path):
    (tmp_path / "case.toml").write_text("mine")
    assert invoke("init", "-o", tmp_path / "case.toml").exit_code == 2
    assert (tmp_path / "case.toml").read_text() == "mine"
