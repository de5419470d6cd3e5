"""Files that meshio and pyvista write, and the meshes that meshio and scikit-fem hold."""

import meshio
import numpy as np
import pytest
import pyvista as pv
import skfem
from mesh_samples import assert_measures, bulge, facets_on, grid, read_quietly
from pyvista.examples import cells as example_cells

import fracpde as fp
from fracpde.errors import FracpdeWarning, InputError
from fracpde.mesh.cleanup.blocks import joined_by_type
from fracpde.mesh.read import as_mesh

pytestmark = pytest.mark.usefixtures("in_process")

MIXTURES = [
    ("line",),
    ("triangle", "quad"),
    ("triangle6",),
    ("quad8",),
    ("tetra10",),
    ("hexahedron20",),
    ("hexahedron", "pyramid"),
    ("wedge",),
]
WRITERS = {
    "msh22": ("msh", meshio.gmsh.write, {"fmt_version": "2.2", "binary": False}),
    "msh22 binary": ("msh", meshio.gmsh.write, {"fmt_version": "2.2", "binary": True}),
    "msh40 binary": ("msh", meshio.gmsh.write, {"fmt_version": "4.0", "binary": True}),
    "vtk42": ("vtk", meshio.vtk.write, {"fmt_version": "4.2", "binary": False}),
    "vtk51 binary": ("vtk", meshio.vtk.write, {}),
    "vtu": ("vtu", meshio.vtu.write, {"binary": False}),
    "vtu lzma": ("vtu", meshio.vtu.write, {"compression": "lzma"}),
    "xdmf": ("xdmf", meshio.xdmf.write, {"data_format": "XML"}),
    "xdmf hdf": ("xdmf", meshio.xdmf.write, {}),
    "xdmf binary": ("xdmf", meshio.xdmf.write, {"data_format": "Binary"}),
    "exodus": ("e", meshio.exodus.write, {}),
    "abaqus": ("inp", meshio.abaqus.write, {}),
    "medit": ("mesh", meshio.medit.write, {}),
    "medit binary": ("meshb", meshio.medit.write, {}),
    "med": ("med", meshio.med.write, {}),
}


def sample(types):
    """The unit cell, bulged to the measure 1.25 if it is of second order."""
    raw = grid(types)
    is_curved = types[0][-1].isdigit()
    blocks = [(block.cell_type, block.cells) for block in joined_by_type(raw.blocks)]
    return meshio.Mesh(bulge(raw.points) if is_curved else raw.points, blocks), 1.25 if is_curved else 1.0


def written(folder, writer, source):
    suffix, write, options = WRITERS[writer]
    write(str(folder / f"a.{suffix}"), source, **options)
    return folder / f"a.{suffix}"


@pytest.mark.parametrize("writer", WRITERS)
def test_meshio_files_of_every_cell_type(writer, tmp_path):
    for types in MIXTURES:
        source, measure = sample(types)
        if (writer.startswith("medit") and measure != 1) or (writer == "abaqus" and "pyramid" in types):
            continue  # meshio cannot write these
        assert fp.read_mesh(written(tmp_path, writer, source)).measure == pytest.approx(measure), types


def marked_square():
    """Triangles and quads with the regions 4 and 7, the boundary 9 at x = 0, and arrays that hold x."""
    raw = grid(("triangle", "quad"))
    blocks = joined_by_type(raw.blocks + facets_on(raw, 0, 0, "left"))
    return meshio.Mesh(
        raw.points,
        [(block.cell_type, block.cells) for block in blocks],
        point_data={"head": raw.points[:, 0], "flow": raw.points},
        cell_data={
            "material": [
                np.full(len(block.cells), tag) for block, tag in zip(blocks, (4, 7, 9), strict=True)
            ],
            "porosity": [raw.points[block.cells, 0].min(axis=1) for block in blocks],
        },
    )


MARKS = {"regions": {"4": 0.5, "7": 0.5}, "boundaries": {"9": 1.0}}


def assert_arrays_follow_their_items(mesh):
    assert mesh.point_data["head"] == pytest.approx(mesh.points[:, 0])
    assert mesh.point_data["flow"] == pytest.approx(mesh.points)
    assert mesh.cell_data["porosity"] == pytest.approx(mesh.points[mesh.cells, 0].min(axis=1))


@pytest.mark.parametrize("writer", [name for name in WRITERS if name.startswith(("vt", "xdmf"))])
def test_arrays_are_read_and_material_numbers_become_groups(writer, tmp_path):
    mesh = fp.read_mesh(written(tmp_path, writer, marked_square()))
    assert_arrays_follow_their_items(mesh)
    assert_measures(mesh, MARKS)


@pytest.mark.parametrize("writer", ["msh22", "msh22 binary", "med"])
def test_arrays_in_formats_that_have_groups_of_their_own(writer, tmp_path):
    assert_arrays_follow_their_items(fp.read_mesh(written(tmp_path, writer, marked_square())))


@pytest.mark.parametrize("writer", ["medit", "medit binary"])
def test_medit_references_become_groups(writer, tmp_path):
    source = marked_square()
    source.point_data = {}
    assert_measures(fp.read_mesh(written(tmp_path, writer, source)), MARKS)


def test_med_families_become_groups_that_overlap(tmp_path):
    source = marked_square()
    source.cell_data = {"cell_tags": [-tags for tags in source.cell_data["material"]]}
    source.cell_tags = {-4: ["sand", "all"], -7: ["all"], -9: ["inlet"]}
    path = written(tmp_path, "med", source)
    for given in (path, meshio.read(path)):
        assert_measures(as_mesh(given), {"regions": {"sand": 0.5, "all": 1}, "boundaries": {"inlet": 1}})


def test_the_sets_of_a_meshio_mesh_become_groups(tmp_path):
    source = marked_square()
    del source.cell_data["material"]
    source.cell_sets = {"sand": [np.arange(4), [], []], "inlet": [[], [], np.arange(2)]}
    source.point_sets = {"outlet": np.flatnonzero(source.points[:, 0] == 1)}
    truth = {"regions": {"sand": 0.5}, "boundaries": {"inlet": 1, "outlet": 1}}
    assert_arrays_follow_their_items(as_mesh(source))
    for given in (source, written(tmp_path, "abaqus", source)):
        assert_measures(as_mesh(given), truth)


def test_an_xdmf_time_series_gives_its_last_step(tmp_path):
    source, _ = sample(("triangle",))
    with meshio.xdmf.TimeSeriesWriter(tmp_path / "a.xdmf", data_format="XML") as writer:
        writer.write_points_cells(source.points, source.cells)
        for time in (0.0, 2.0):
            writer.write_data(time, point_data={"head": time * source.points[:, 0]})
    with pytest.warns(FracpdeWarning, match="2 time steps"):
        mesh = fp.read_mesh(tmp_path / "a.xdmf")
    assert mesh.point_data["head"] == pytest.approx(2 * mesh.points[:, 0])


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("suffix", ["stl", "ply", "obj", "vtp", "vtk"])
def test_a_closed_surface_from_pyvista(suffix, binary, tmp_path):
    sphere = pv.Sphere(theta_resolution=6, phi_resolution=5)
    sphere.save(tmp_path / f"a.{suffix}", binary=binary)
    mesh = fp.read_mesh(tmp_path / f"a.{suffix}")
    assert mesh.measure == pytest.approx(sphere.area, rel=1e-5 if suffix == "obj" else 1e-6)
    assert len(mesh.outer_facets) == 0


@pytest.mark.parametrize("suffix", ["ply", "obj"])
def test_graphics_formats_are_joined_along_their_creases(suffix, tmp_path):
    cylinder = pv.Cylinder(resolution=6)  # its hexagonal caps have vertices of their own
    cylinder.save(tmp_path / f"a.{suffix}")
    mesh = fp.read_mesh(tmp_path / f"a.{suffix}")
    assert mesh.measure == pytest.approx(3 + 0.75 * 3**0.5, rel=1e-5)
    assert len(mesh.outer_facets) == 0


BRICKS = pv.ImageData(dimensions=(3, 3, 2), spacing=(1, 2, 3))
DATASETS = {
    "image.vti": (BRICKS, 24),
    "image.vtk": (BRICKS, 24),
    "pixels.vtk": (pv.ImageData(dimensions=(3, 1, 4)), 6),
    "rectilinear.vtr": (BRICKS.cast_to_rectilinear_grid(), 24),
    "structured.vts": (BRICKS.cast_to_structured_grid(), 24),
    "voxels.vtu": (BRICKS.cast_to_unstructured_grid(), 24),
    "strips.vtp": (pv.Plane(i_resolution=3, j_resolution=2).triangulate().strip(), 1),
    "polyline.vtp": (pv.MultipleLines([[0, 0, 0], [1, 2, 2], [1, 2, 0]]), 5),
}


@pytest.mark.parametrize("name", DATASETS)
def test_every_kind_of_vtk_dataset(name, tmp_path):
    dataset, measure = DATASETS[name]
    dataset = dataset.copy()
    dataset["head"] = dataset.points[:, 0]
    dataset.save(tmp_path / name)
    mesh = fp.read_mesh(tmp_path / name)
    assert mesh.measure == pytest.approx(measure)
    assert mesh.point_data["head"] == pytest.approx(mesh.points[:, 0])


@pytest.mark.parametrize("components", [0, 1, 2, 3])
def test_vtk_text_that_ends_within_an_array_is_refused(components, tmp_path):
    dataset = BRICKS.cast_to_structured_grid()
    if components:
        dataset.point_data["head"] = dataset.points[:, :components].squeeze()
    if components == 3:
        dataset.point_data.active_scalars_name, dataset.point_data.active_vectors_name = None, "head"
    dataset.save(tmp_path / "a.vtk", binary=False)
    assert fp.read_mesh(tmp_path / "a.vtk").measure == pytest.approx(24)
    text = (tmp_path / "a.vtk").read_text().partition("METADATA")[0]
    (tmp_path / "a.vtk").write_text(text.rsplit(None, 1)[0] + "\n")
    with pytest.raises(InputError, match="ends within the array"):
        fp.read_mesh(tmp_path / "a.vtk")


def test_the_pieces_of_a_parallel_file_are_joined(tmp_path):
    for number in (0, 1):
        pv.ImageData(dimensions=(2, 3, 1), origin=(number, 0, 0)).cast_to_unstructured_grid().save(
            tmp_path / f"{number}.vtu"
        )
    (tmp_path / "a.pvtu").write_text(
        '<VTKFile type="PUnstructuredGrid" version="0.1"><PUnstructuredGrid>'
        '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>'
        '<Piece Source="0.vtu"/><Piece Source="1.vtu"/></PUnstructuredGrid></VTKFile>'
    )
    mesh = fp.read_mesh(tmp_path / "a.pvtu")
    assert (mesh.measure, len(mesh.points)) == (pytest.approx(4), 9)
    (tmp_path / "1.vtu").unlink()
    with pytest.raises(InputError, match="cut short or damaged"):
        fp.read_mesh(tmp_path / "a.pvtu")


def test_polyhedra_are_refused_with_a_remedy(tmp_path):
    example_cells.Polyhedron().save(tmp_path / "a.vtu")
    with pytest.raises(InputError, match=r"polyhedron.*Tetrahedralize"):
        fp.read_mesh(tmp_path / "a.vtu")


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("module, options", [("gmsh", {"fmt_version": "4.1"}), ("ply", {}), ("stl", {})])
def test_meshio_files_that_hold_one_cell_type(module, options, binary, tmp_path):
    source = sample(("triangle",))[0]
    source.point_data["head"] = source.points[:, 0]
    path = tmp_path / f"a.{module}"
    getattr(meshio, module).write(str(path), source, binary=binary, **options)
    mesh = fp.read_mesh(path)
    assert mesh.measure == pytest.approx(1)
    assert module == "stl" or mesh.point_data["head"] == pytest.approx(mesh.points[:, 0])


@pytest.mark.parametrize("suffix", ["off", "vol", "avs"])
def test_further_formats_of_meshio(suffix, tmp_path):
    sample(("triangle",))[0].write(tmp_path / f"a.{suffix}")
    assert read_quietly(tmp_path / f"a.{suffix}").measure == pytest.approx(1)


@pytest.mark.parametrize(
    "kind", ["Line", "Tri", "Quad", "Tet", "Hex", "Tri2", "Quad2", "Tet2", "Hex2", "Wedge"]
)
def test_a_scikit_fem_mesh_keeps_its_names(kind):
    if kind == "Wedge":
        source = skfem.MeshTri().refined() * skfem.MeshLine().refined()
    else:
        source = getattr(skfem, f"Mesh{kind.rstrip('2')}")().refined()
    if kind.endswith("2"):
        source = getattr(skfem, f"Mesh{kind}").from_mesh(source)
    source = source.with_boundaries({"left": lambda x: x[0] == 0, "floor": lambda x: x[-1] == 0})
    source = source.with_subdomains({"all": lambda x: x[0] < 2})
    assert_measures(as_mesh(source), {"regions": {"all": 1}, "boundaries": {"left": 1, "floor": 1}})


def test_a_curved_scikit_fem_mesh_stays_curved():
    source = skfem.MeshTri2.init_circle(2)
    assert as_mesh(source).measure == pytest.approx(np.pi, rel=1e-3)
