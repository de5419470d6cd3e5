"""Forms that particular programs write, and libraries that do not load."""

import sys

import meshio
import numpy as np
import pytest

import fracpde as fp
from fracpde.mesh.read import as_mesh

CUBE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
AVS = """# A cube under a pyramid.
10 3 1 2 0
{nodes}
90 0.5 0.5 2
99 2 0.5 1
1 4 hex 50 60 70 80 10 20 30 40
7 5 pyr 90 50 60 70 80
3 4 pt 90
1 1
head, m
{heads}
1 2
flow, m/s
3 0 0
7 1 2
1 3 4
"""


@pytest.fixture
def read(tmp_path, in_process):
    def read(name, text):
        (tmp_path / name).write_text(text)
        return fp.read_mesh(tmp_path / name)

    return read


def lines(rows, separator=" ", first=None):
    rows = rows if first is None else [(first + k, *row) for k, row in enumerate(rows)]
    return "\n".join(separator.join(map(str, row)) for row in rows)


def test_xdmf_whose_later_steps_point_to_the_first_by_position(read, tmp_path):
    with pytest.importorskip("h5py").File(tmp_path / "run.h5", "w") as file:
        file["m/geometry"] = np.array([[(0, 0, 0), (2, 0, 0), (2, 1, 0), (0, 1, 0)]], float)
        file["m/topology"] = [[0, 1, 2, 0, 2, 3]]
        file["m/MaterialIDs"] = [[3, 8]]
        file["m/p"] = np.arange(12.0).reshape(3, 4)

    def item(key, size, slab):
        return f'<DataItem Dimensions="{size}" Format="HDF">run.h5:/m/{key}|{slab}</DataItem>'

    def pressure(step):
        return f'<Attribute Center="Node" Name="p">{item("p", 4, f"{step} 0:1 1:1 4:3 4")}</Attribute>'

    includes = "".join(f'<xi:include xpointer="element(/1/1/2/1/{k})"/>' for k in (2, 3, 4))
    text = f"""<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude" Version="3.0"><Domain><Information/>
    <Grid CollectionType="Temporal" GridType="Collection"><Grid><Time Value="0"/>
    <Geometry Type="XYZ">{item("geometry", "4 3", "0 0 0:1 1 1:1 4 3:3 4 3")}</Geometry>
    <Topology Type="Triangle">{item("topology", 6, "0 0:1 1:1 6:3 6")}</Topology>
    <Attribute Center="Cell" Name="MaterialIDs">{item("MaterialIDs", 2, "0 0:1 1:1 2:3 2")}</Attribute>
    {pressure(0)}</Grid><Grid><Time Value="1"/>{includes}{pressure(1)}</Grid></Grid></Domain></Xdmf>"""
    with pytest.warns(fp.FracpdeWarning, match="2 time steps"):
        mesh = read("run.xdmf", text)
    assert mesh.region_measures() == {"3": 1, "8": 1}
    assert mesh.point_data["p"].tolist() == [4, 5, 6, 7]
    with pytest.raises(fp.InputError, match=r"element\(/1/1/2/1/9\), which is not there"):
        read("run.xdmf", text.replace("1/4)", "1/9)"))


@pytest.mark.parametrize("entry", ['"Plate A" lower_dimensional_block', '"Plate A"', "Plate A"])
def test_a_gmsh_name_ends_at_its_closing_quote(read, entry):
    text = f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n1\n2 7 {entry}\n$EndPhysicalNames\n"
    text += f"$Nodes\n3\n{lines(CUBE[:3], first=1)}\n$EndNodes\n$Elements\n1\n1 2 2 7 1 1 2 3\n$EndElements\n"
    assert read("plate.msh", text).region_measures() == {"Plate A": 0.5}


def test_avs_under_the_suffix_of_abaqus(read):
    nodes = lines([(10 * k, *point) for k, point in enumerate(CUBE, 1)])
    heads = lines([(99, 0), (90, 2), *((10 * k, point[2]) for k, point in enumerate(CUBE, 1))])
    text = AVS.format(nodes=nodes, heads=heads)
    mesh = read("site.inp", text)
    assert mesh.region_measures() == pytest.approx({"4": 1, "5": 1 / 3})
    np.testing.assert_array_equal(mesh.point_data["head"], mesh.points[:, 2])
    assert (mesh.cell_data["flow"][mesh.regions["5"]] == [1, 2]).all()
    for end in range(text.index("10 0"), len(text) - 4, 9):
        with pytest.raises(fp.InputError):
            read("site.inp", text[:end])


def test_avs_as_meshio_writes_it(tmp_path):
    box = fp.box([1, 2, 3], 2)
    meshio.write(tmp_path / "box.inp", meshio.Mesh(box.points, [("tetra", box.cells)]), "avsucd")
    assert fp.read_mesh(tmp_path / "box.inp").measure == pytest.approx(6)


def wedge18():
    corners = np.array(CUBE, float)[[0, 1, 3, 4, 5, 7]]
    between = "01 12 02 34 45 35 03 14 25 0134 1245 0235"
    middles = [corners[list(map(int, word))].mean(axis=0) for word in between.split()]
    return np.vstack([corners, middles]).tolist()


@pytest.mark.parametrize(
    ("name", "points", "cells", "dimension", "measure"),
    [
        ("F3D8", CUBE, [range(1, 9)], 3, 1),
        ("F3D6", CUBE, [(1, 2, 4, 5, 6, 8), (2, 3, 4, 6, 7, 8)], 3, 1),
        ("F3D4", CUBE[:5], [(1, 2, 4, 5), (2, 3, 4, 5)], 3, 1 / 3),
        ("F3D4", CUBE[:6], [(1, 2, 3, 4), (1, 5, 6, 2)], 2, 2),
        ("C3D18", wedge18(), [range(1, 19)], 3, 0.5),
        ("C3D15V", wedge18(), [range(1, 19)], 3, 0.5),
        ("C3D15V", wedge18()[:15], [range(1, 16)], 3, 0.5),
    ],
)
def test_elements_of_calculix_and_wedges_of_18_nodes(read, name, points, cells, dimension, measure):
    text = f"*NODE\n{lines(points, ', ', 1)}\n*ELEMENT, TYPE={name}\n{lines(cells, ', ', 1)}\n"
    mesh = read("part.inp", text.replace("15, 16", "15,\n16"))
    assert (mesh.dimension, mesh.measure) == (dimension, pytest.approx(measure))


@pytest.mark.parametrize("end", ["End\n", ""])
def test_medit_in_one_dimension(read, end):
    text = "MeshVersionFormatted 1\nDimension 1\nVertices 3\n0 1\n0.5 0\n2 2\nEdges 2\n1 2 1\n2 3 2\n"
    assert read("bar.mesh", text + end).region_measures() == {"1": 0.5, "2": 1.5}


def test_a_surface_around_many_unused_nodes_draws_a_warning(read):
    box = fp.box(1, 4)
    vertices, faces = (
        lines([(*row, 1) for row in rows.tolist()]) for rows in (box.points, box.outer_facets.nodes + 1)
    )
    text = f"MeshVersionFormatted 2\nDimension 3\nVertices 125\n{vertices}\nTriangles 192\n{faces}\nEnd\n"
    with pytest.warns(fp.FracpdeWarning, match="only a surface, and 27 of its 125 nodes belong to no cell"):
        assert read("box.mesh", text).measure == pytest.approx(6)


def run(points, cells, probe):
    field = fp.Field(
        order=1,
        diffusivity=[1, 2],
        velocity=[0, "1e-30*y"],
        initial=lambda y: y - points[0, 1],
        boundary={"default": fp.Flux(0)},
        wells={"well": fp.Well(probe, 0)},
    )
    problem = fp.Problem(as_mesh(meshio.Mesh(points, [("triangle", cells)])), {"u": field})
    return fp.solve(problem, end=0.1, steps=2, probes={"p": probe}).series["u@p"]


@pytest.mark.parametrize("node", [0, 12])
def test_a_mesh_with_noise_in_z_takes_points_and_vectors_of_two_components(node):
    mesh = fp.rectangle(1, 4)
    points = mesh.points.copy()
    points[node, 2] = 1e-7
    flat = run(mesh.points, mesh.cells, [0.4, 0.3])
    np.testing.assert_allclose(run(points, mesh.cells, [0.4, 0.3]), flat, rtol=1e-9)


def test_a_probe_on_a_boundary_that_single_precision_has_moved():
    mesh = fp.rectangle(100, 4)
    points = (mesh.points + np.array([500000, 5400000.3, 0])).astype(np.float32)
    assert points[0, 1] == 5400000.5
    assert run(points, mesh.cells, [500030, 5400000.3])[0] == pytest.approx(0, abs=1e-6)
    with pytest.raises(fp.InputError, match="outside the mesh"):
        run(points, mesh.cells, [500030, 5399998])


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("raise ValueError('numpy.dtype size changed')", "ValueError: numpy.dtype size changed"),
        ("import os; os._exit(3)", "stopped with status 3"),
    ],
)
def test_a_library_that_does_not_load_is_not_taken_for_a_damaged_file(tmp_path, monkeypatch, code, cause):
    (tmp_path / "netCDF4.py").write_text(code)
    (tmp_path / "mesh.exo").write_bytes(b"CDF\1")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(fp.InputError, match=f"library that this format needs does not load .*{cause}"):
        fp.read_mesh(tmp_path / "mesh.exo")


def test_nor_is_one_that_meshio_imports_late(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(fp.InputError, match=r"does not load .*h5py"):
        read("mesh.h5m", "anything")
