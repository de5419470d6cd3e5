"""Files that are cut short or garbled end in an `InputError`, a warning or a sound mesh. Nothing prints."""

import re
import warnings
from pathlib import Path

import meshio
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from mesh_samples import grid, read_quietly

from fracpde.errors import InputError
from fracpde.mesh.cleanup.blocks import joined_by_type
from fracpde.mesh.formats.registry import SUFFIXES

pytestmark = pytest.mark.usefixtures("in_process")

FILES = Path(__file__).parent / "files"
# VTK and HDF5 may crash on garbage, so test_read.py gives them theirs in a child process.
TEXTS = sorted(path.name for path in FILES.iterdir() if path.suffix != ".vtk")
BINARIES = {
    "22.msh": {"file_format": "gmsh22"},
    "41.msh": {"file_format": "gmsh"},
    "a.meshb": {},
    "a.ply": {},
    "a.stl": {"binary": True},
}
# These may end after any line, so a cut between two lines can leave a whole, smaller mesh.
OPEN_ENDED = ("flat.inp", "ell.obj", "solids.stl")
INSERTS = [b"", b"-", b"0", b"\n", b"\0", b",", b"nan", b"1e999", b"9" * 9, b"9" * 30, b"\xff\xff\xff\x7f"]

seeded = settings(derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))


@pytest.fixture(scope="module")
def contents(tmp_path_factory):
    folder, raw = tmp_path_factory.mktemp("whole"), grid(("triangle",))
    source = meshio.Mesh(raw.points, [("triangle", joined_by_type(raw.blocks)[0].cells)])
    for name, options in BINARIES.items():
        source.write(folder / name, **options)
    return {path.name: path.read_bytes() for path in [*FILES.iterdir(), *folder.iterdir()]}


def outcome(path, data):
    """The mesh, or None after a refusal that names the file. Any other exception or warning escapes."""
    path.write_bytes(data)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        try:
            return read_quietly(path)
        except InputError as error:
            assert re.fullmatch(rf"{re.escape(str(path))}: .{{20,}}\.", str(error), re.S)
            return None


@pytest.mark.parametrize("name", [*TEXTS, *BINARIES])
def test_no_cut_loses_cells_in_silence(name, contents, tmp_path, capfd):
    data = contents[name]
    whole = outcome(tmp_path / name, data)
    for length in np.random.default_rng(0).choice(len(data), 100, replace=False):
        if name in OPEN_ENDED and re.search(rb"(\n *|endsolid.*)\Z", data[:length]):
            continue
        mesh = outcome(tmp_path / name, data[:length])
        assert mesh is None or mesh.warnings or mesh.measure == whole.measure, data[:length]
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    "suffix, cell_type, lost, sign",
    [
        (".obj", "triangle", [(0.5, 0.4, 0)], "hole the size of a cell"),
        (".inp", "tetra", [(0.5, 0.4, 0.45)], "hole the size of a cell"),
        (".inp", "quad", [(0.3, 0.3, 0), (0.5, 0.5, 0)], "touches itself"),
        (".inp", "hexahedron", [(0.3, 0.3, 0.1), (0.5, 0.5, 0.1)], "touches itself"),
    ],
)
def test_a_cut_between_lines_shows_in_the_gaps_that_it_leaves(suffix, cell_type, lost, sign, tmp_path):
    raw, path = grid((cell_type,), 5), tmp_path / f"a{suffix}"
    cells = joined_by_type(raw.blocks)[0].cells
    last = [np.linalg.norm(raw.points[cells].mean(axis=1) - point, axis=1).argmin() for point in lost]
    cells = np.vstack([np.delete(cells, last, axis=0), cells[last]])
    meshio.Mesh(raw.points, [(cell_type, cells)]).write(path)
    lines = path.read_bytes().splitlines(keepends=True)
    assert not outcome(path, b"".join(lines)).warnings
    cut = b"".join(lines[: -len(lost)])
    [warning] = outcome(path, cut).warnings
    assert sign in warning
    assert not outcome(path, cut + warning.split('"')[-2].encode()).warnings


@settings(seeded, max_examples=600)
@given(
    name=st.sampled_from([*TEXTS, *BINARIES]),
    random=st.randoms(use_true_random=True),
    inserts=st.lists(st.sampled_from(INSERTS) | st.binary(max_size=3), min_size=1, max_size=2),
)
def test_a_garbled_file_is_refused_or_sound(name, random, inserts, contents, tmp_path, capfd):
    data = contents[name]
    for insert in inserts:
        start = random.randrange(len(data))
        data = data[:start] + insert + data[start + random.choice([0, 1, len(insert), 20]) :]
    if mesh := outcome(tmp_path / name, data):
        assert 0 < mesh.measure < np.inf
        assert np.array_equal(np.unique(mesh.cells), np.arange(len(mesh.points)))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("suffix", sorted(set(SUFFIXES) - {".geo"} | {".txt", ".off"}))
def test_what_is_no_mesh_is_refused(suffix, tmp_path, capfd):
    for data in (b"", b" \n", b"Dear reader,\nthis is no mesh.\n", np.random.default_rng(0).bytes(300)):
        assert outcome(tmp_path / f"a{suffix}", data) is None
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    "name, old, new, cause",
    [
        ("sparse.msh", "20 30 50", "20 30 51", "node 51 is used but not defined"),
        ("sparse.msh", "99 5 5", "10 5 5", "node 10 is defined twice"),
        ("sparse.msh", "30 2.0e0 0", "30 1.5 0.5", r"triangle cell at \(1.5, 0.5, 0\) is degenerate"),
        ("sparse.msh", "2.0e0", "nan", "not finite"),
        ("sparse.msh", "$Elements\n6", "$Elements\n5", "as many items as it announces"),
        ("sparse.msh", "$Nodes\n7", "$Nodes\n7000000000000", "ends before all that it announces"),
        ("sparse.msh", "2.2 0 8", "3 0 8", "MSH version 3 cannot be read"),
        ("assembly.inp", "DC3D4", "U1", "element type U1 is not known"),
        ("assembly.inp", "*End Assembly\n", "", r"\*End Assembly is missing"),
        ("flat.inp", "1, S4", "1, S5", "face S5 of a quad"),
        ("flat.inp", "SAND, clay", "silt", "set silt is used but not defined"),
        ("plate.mesh", "2 6 5 7", "2 6 9 7", "a node that is not there"),
        ("plate.ply", "face 3", "face 2", "more than it announces"),
        ("solids.stl", "   vertex 2 0 0\n", "", "three vertices"),
        ("ell.obj", "l 1 2\n", "f 1/1/1 2/1/1 3/1", "last face is unfinished"),
        ("plate.vtk", "POINTS 6", "POINTS 6000000000", "announces 6000000000 items"),
        ("plate.vtk", "3 1 5 4", "3 1 5 8", "a node that is not there"),
        ("tagged.xdmf", '"XML">0 3', '"HDF">absent.h5:/edges', "absent.h5 is missing"),
    ],
)
def test_a_refusal_gives_the_cause(name, old, new, cause, tmp_path):
    (tmp_path / name).write_bytes((FILES / name).read_bytes().replace(old.encode(), new.encode()))
    with pytest.raises(InputError, match=cause):
        read_quietly(tmp_path / name)
