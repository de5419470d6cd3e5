"""The way in: paths, limits, and the child process in which libraries may print, exit or crash."""

import sys
from pathlib import Path

import meshio
import numpy as np
import pytest

import fracpde as fp
from fracpde.errors import InputError
from fracpde.mesh.read import as_mesh

FILES = Path(__file__).parent / "formats" / "files"


def test_a_library_reads_in_a_child_process(tmp_path, monkeypatch, capfd):
    (tmp_path / "Größe 1.vtk").write_bytes((FILES / "plate.vtk").read_bytes())
    monkeypatch.chdir(tmp_path)
    assert fp.read_mesh("Größe 1.vtk").describe()["regions"] == pytest.approx({"4": 1, "7": 1})
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    "old, new, cause",
    [
        ("CELL_TYPES", "SELL_TYPES", "VTK says"),
        ("2 0 3", "2000000 0 3", "cut short or damaged"),  # VTK 9.7 crashes on this
    ],
)
def test_a_library_neither_prints_nor_takes_us_down(old, new, cause, tmp_path, capfd):
    (tmp_path / "a.vtk").write_text((FILES / "plate.vtk").read_text().replace(old, new))
    with pytest.raises(InputError, match=cause):
        fp.read_mesh(tmp_path / "a.vtk")
    assert capfd.readouterr() == ("", "")


@pytest.mark.usefixtures("in_process")
@pytest.mark.parametrize("suffix", ["vtu", "vtk", "med", "e", "xdmf"])
def test_binary_files_of_libraries_that_are_cut_short(suffix, tmp_path):
    path = tmp_path / f"a.{suffix}"
    meshio.Mesh(np.eye(3), [("triangle", [[0, 1, 2]])]).write(path)
    victim = path.with_suffix(".h5") if suffix == "xdmf" else path
    data = victim.read_bytes()
    for length in np.random.default_rng(0).integers(1, len(data) - 2, 20):
        victim.write_bytes(data[:length])
        with pytest.raises(InputError, match=r"cut short|no Exodus"):
            fp.read_mesh(path)


@pytest.mark.parametrize(
    "name, content, cause",
    [
        ("plate.mhs", None, 'no such file. Did you mean "plate.msh"'),
        (".", None, "this is a folder"),
        ("a.msh", b"", "the file is empty"),
        ("a.msh", b"version https://git-lfs.github.com/spec/v1\n", "Git LFS pointer"),
        ("a.msh", b'(0 "Fluent")\n', "Fluent files cannot be read"),
        ("a.step", b"ISO-10303-21;\n", "a geometry, not a mesh"),
        ("a.docx", b"PK", "suffix of no known mesh format"),
    ],
)
@pytest.mark.usefixtures("in_process")
def test_the_wrong_file_is_named(name, content, cause, tmp_path):
    (tmp_path / "plate.msh").touch()
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=cause):
        fp.read_mesh(tmp_path / name)


def test_a_gmsh_file_is_known_under_any_suffix(tmp_path):
    (tmp_path / "a.dat").write_bytes((FILES / "bare.msh").read_bytes())
    assert fp.read_mesh(tmp_path / "a.dat").measure == pytest.approx(2)


@pytest.mark.usefixtures("in_process")
def test_a_script_without_gmsh_says_how_to_get_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    (tmp_path / "a.geo").write_text("Point(1) = {0, 0, 0};\n")
    with pytest.raises(InputError, match="pip install gmsh"):
        fp.read_mesh(tmp_path / "a.geo")


@pytest.mark.parametrize("memory, cause", [(100, "reading its"), (900, "a run on 2 cells")])
def test_a_file_too_large_for_the_memory_is_refused_with_the_estimate(memory, cause, monkeypatch):
    monkeypatch.setattr("fracpde.support.limits.machine_memory", lambda: memory)
    with pytest.raises(InputError, match=f"{cause}.*would need about .* GB"):
        fp.read_mesh(FILES / "plate.mesh")


def test_what_is_no_mesh_object_is_refused():
    with pytest.raises(InputError, match="a list is no mesh"):
        as_mesh([1, 2])
    with pytest.raises(InputError, match=r"the meshio mesh: .*node that is not there"):
        as_mesh(meshio.Mesh(np.eye(3), [("triangle", [[0, 1, 3]])]))
