"""The corners of each format that no writer at hand reaches. The measures can be read off the files."""

import struct
from pathlib import Path

import netCDF4
import numpy as np
import pytest
from mesh_samples import assert_measures, scaled

import fracpde as fp
from fracpde.errors import FracpdeWarning, InputError

pytestmark = pytest.mark.usefixtures("in_process")

FILES = Path(__file__).parent / "files"
TRUTHS = {
    "sparse.msh": (2, {"fine sand": 1, "all": 2}, {"Zufluß <west>": 1, "8": 1}),
    "bare.msh": (2, {}, {}),
    "assembly.inp": (
        8,
        {"Core": 6, "_Lid_S2": 6, "Tip-1.Body": 1, "Tip-2.Body": 1},
        {"Lid": 2, "Soles of tips": 2, "Skin": 22, "West": 6},
    ),
    "flat.inp": (2, {"sand": 1, "clay": 1, "all": 2}, {"inlet": 1, "outlet": 1}),
    "plate.mesh": (2, {"4": 1, "7": 1}, {"9": 1}),
    "ell.obj": (7, {"floor": 3, "wall": 4, "room": 7}, {"door": 2}),
    "plate.ply": (2, {"4": 1, "7": 1}, {}),
    "solids.stl": (3, {"floor": 1, "wall": 2}, {}),
    "plate.vtk": (2, {"4": 1, "7": 1}, {"9": 1}),
    "tagged.xdmf": (2, {"4": 1, "7": 1}, {"9": 1}),
}


def truth(name):
    measure, regions, boundaries = TRUTHS[name]
    if name == "flat.inp":  # the set of all nodes covers the rim
        boundaries = boundaries | {"NALL": 6}
    return {"measure": measure, "regions": regions, "boundaries": boundaries}


@pytest.mark.parametrize("name", TRUTHS)
def test_measures_and_names_survive_reading_refine_and_scale(name):
    assert_measures(fp.read_mesh(FILES / name), truth(name))
    mesh = fp.read_mesh(FILES / name, refine=1, scale=1e3)
    assert_measures(mesh, scaled(truth(name), 1e3, mesh.dimension))


@pytest.mark.parametrize("name", TRUTHS)
def test_text_may_come_from_any_editor(name, tmp_path):
    text = (FILES / name).read_text(encoding="utf-8")
    path = tmp_path / f"Größe 1{Path(name).suffix.upper()}"
    for encoding, line_end in [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\n")]:
        path.write_bytes(text.replace("\n", line_end).encode(encoding))
        assert_measures(fp.read_mesh(path), truth(name))


def test_arrays_stay_with_their_cells_and_nodes():
    mesh = fp.read_mesh(FILES / "sparse.msh")
    is_left = mesh.points[mesh.cells, 0].mean(axis=1) < 1
    assert mesh.cell_data["porosity"] == pytest.approx(np.where(is_left, 0.25, 0.5))
    mesh = fp.read_mesh(FILES / "plate.ply")
    assert mesh.point_data["head"] == pytest.approx(mesh.points[:, 0])


def test_abaqus_instances_are_moved_and_turned():
    mesh = fp.read_mesh(FILES / "assembly.inp")
    corners = mesh.points[mesh.cells[mesh.regions["Tip-2.Body"][0]]]
    assert sorted(corners.round(9).tolist()) == [[7, 0, 0], [9, 0, 0], [9, 0, 3], [9, 1, 0]]


def test_abaqus_files_include_others(tmp_path):
    nodes, mark, rest = (FILES / "flat.inp").read_text().partition("*element")
    (tmp_path / "main.inp").write_text(f"*INCLUDE, INPUT=nodes.inp\n{mark}{rest}")
    with pytest.raises(InputError, match=r"includes nodes\.inp, which is missing"):
        fp.read_mesh(tmp_path / "main.inp")
    (tmp_path / "nodes.inp").write_text(nodes)
    assert_measures(fp.read_mesh(tmp_path / "main.inp"), truth("flat.inp"))


@pytest.mark.parametrize("suffix, closing", [("obj", "# end"), ("inp", "** end")])
def test_many_nodes_without_a_cell_mean_a_cut_unless_the_file_is_closed(suffix, closing, tmp_path):
    corners = [(number, number % 2) for number in range(1, 20)]
    if suffix == "obj":
        text = "".join(f"v {x} {y} 0\n" for x, y in corners) + "f 1 2 3\n"
    else:
        text = (
            "*Node\n" + "".join(f"{x}, {x}, {y}\n" for x, y in corners) + "*Element, type=CPS3\n1, 1, 2, 3\n"
        )
    path = tmp_path / f"a.{suffix}"
    path.write_text(text)
    with pytest.raises(InputError, match="cut short: 16 of its 19 nodes") as refusal:
        fp.read_mesh(path)
    assert f'"{closing}"' in str(refusal.value)
    path.write_text(text + closing)
    assert fp.read_mesh(path).measure == pytest.approx(1)


def test_binary_stl_may_begin_with_the_word_solid(tmp_path):
    facet = struct.pack("<12fH", 0, 0, 1, 0, 0, 0, 2, 0, 0, 0, 3, 0, 0)
    (tmp_path / "a.stl").write_bytes(b"solid part".ljust(80) + struct.pack("<I", 1) + facet)
    assert fp.read_mesh(tmp_path / "a.stl").measure == pytest.approx(3)


def test_big_endian_msh(tmp_path):
    nodes = b"".join(struct.pack(">i3d", *node) for node in [(1, 0, 0, 0), (2, 2, 0, 0), (3, 0, 3, 0)])
    (tmp_path / "a.msh").write_bytes(
        b"$MeshFormat\n2.2 1 8\n\0\0\0\1\n$EndMeshFormat\n$Nodes\n3\n%b\n$EndNodes\n$Elements\n1\n%b\n"
        b"$EndElements\n" % (nodes, struct.pack(">9i", 2, 1, 2, 1, 5, 1, 1, 2, 3))
    )
    assert_measures(fp.read_mesh(tmp_path / "a.msh"), {"regions": {"5": 3}})


def exodus(path, kind, points, cells, sides, form="NETCDF3_64BIT_OFFSET"):
    """The block 10, the side set "wall" of (element, side), and x as the variable "head"."""
    points, sides = np.array(points, float), np.array(sides, "i4")
    arrays = {
        "coord": (("num_dim", "num_nodes"), points.T),
        "connect1": (("num_elem", "num_nod_per_el1"), np.array(cells, "i4")),
        "eb_prop1": (("num_el_blk",), np.array([10], "i4")),
        "elem_ss1": (("num_side_ss1",), sides[:, 0]),
        "side_ss1": (("num_side_ss1",), sides[:, 1]),
        "ss_names": (("num_side_sets", "len_name"), np.array([list("wall")], "S1")),
        "name_nod_var": (("num_nod_var", "len_name"), np.array([list("head")], "S1")),
        "vals_nod_var1": (("time_step", "num_nodes"), points[None, :, 0]),
    }
    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, (dimensions, values) in arrays.items():
            for dimension, size in zip(dimensions, values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, None if dimension == "time_step" else size)
            file.createVariable(name, values.dtype, dimensions)[:] = values
        file["connect1"].elem_type = kind
    return path


SHEET = [(0, 0), (2, 0), (2, 3), (0, 3)]
FLAT, RAISED = ([(x, y, z) for x, y in SHEET] for z in (0, 5))
FOLDED = [*FLAT[:3], (2, 0, 4)]
HALVES = [[1, 2, 3], [1, 3, 4]]


@pytest.mark.parametrize(
    "kind, points, cells, sides, measure, wall",
    [
        ("QUAD4", SHEET, [[1, 2, 3, 4]], [(1, 2)], 6, 3),
        ("QUAD4", FLAT, [[1, 2, 3, 4]], [(1, 1)], 6, 2),
        ("SHELL4", FLAT, [[1, 2, 3, 4]], [(1, 3)], 6, 2),
        ("SHELL4", SHEET, [[1, 2, 3, 4]], [(1, 3), (1, 6)], 6, 5),
        ("TRI3", SHEET, HALVES, [(2, 3)], 6, 3),
        ("TRI3", FLAT, HALVES, [(1, 1), (2, 3)], 6, 5),
        ("TRI3", FLAT, HALVES, [(1, 2)], 6, 3),
        ("TRI3", FLAT, HALVES, [(1, 3), (2, 5)], 6, 5),
        ("TRI3", FLAT, HALVES, [(1, 3)], 6, 2),
        ("HEX8", FLAT + RAISED, [range(1, 9)], [(1, 1), (1, 4), (1, 6)], 30, 31),
        ("WEDGE", FLAT + RAISED, [[1, 2, 3, 5, 6, 7], [1, 3, 4, 5, 7, 8]], [(1, 2), (2, 4)], 30, 18),
        ("TETRA", FOLDED, [[1, 2, 3, 4]], [(1, 2), (1, 4)], 4, 9),
    ],
)
def test_exodus_side_sets_in_each_writers_numbering(kind, points, cells, sides, measure, wall, tmp_path):
    mesh = fp.read_mesh(exodus(tmp_path / "a.exo", kind, points, cells, sides))
    assert_measures(mesh, {"regions": {"10": measure}, "boundaries": {"wall": wall}})
    assert mesh.point_data["head"] == pytest.approx(mesh.points[:, 0])


def test_the_faces_of_exodus_shells_are_regions(tmp_path):
    path = exodus(tmp_path / "a.exo", "TRI3", FOLDED, [[2, 3, 1], [3, 2, 4]], [(1, 1)], "NETCDF4")
    assert_measures(fp.read_mesh(path), {"regions": {"10": 9, "wall": 3}, "boundaries": {}})


def test_classic_exodus_that_is_cut_short_is_refused(tmp_path):
    data = exodus(tmp_path / "a.exo", "QUAD4", SHEET, [[1, 2, 3, 4]], [(1, 2)]).read_bytes()
    for length in range(len(data) - 1, 4, -37):
        (tmp_path / "a.exo").write_bytes(data[:length])
        with pytest.raises(InputError, match="cut short"):
            fp.read_mesh(tmp_path / "a.exo")


def test_what_a_reader_leaves_out_is_told(tmp_path):
    (tmp_path / "a.inp").write_text((FILES / "flat.inp").read_text() + "*Element, type=MASS\n20, 1\n")
    with pytest.warns(FracpdeWarning, match="MASS elements are no cells"):
        assert fp.read_mesh(tmp_path / "a.inp").measure == pytest.approx(2)
