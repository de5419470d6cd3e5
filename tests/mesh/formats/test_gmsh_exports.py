"""Files that Gmsh writes, against the measures that Gmsh's own Jacobians give."""

from contextlib import contextmanager

import numpy as np
import pytest
from mesh_samples import assert_measures, read_quietly, scaled

import fracpde as fp
from fracpde.errors import FracpdeWarning, InputError

try:
    import gmsh
except (ImportError, OSError):
    pytest.skip("gmsh does not load", allow_module_level=True)

pytestmark = pytest.mark.usefixtures("in_process")

PLATE = """
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {2, 0, 0}; Point(4) = {1, 1, 0}; Point(5) = {0, 1, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Circle(3) = {3, 2, 4}; Line(4) = {4, 5}; Line(5) = {5, 1};
Line(6) = {2, 4};
Curve Loop(1) = {1, 6, 4, 5}; Plane Surface(1) = {1}; Curve Loop(2) = {2, 3, -6}; Plane Surface(2) = {-2};
Mesh.MeshSizeMax = 0.4;
"""
PLATE_GROUPS = """
Physical Surface("sand", 1) = {1}; Physical Surface("clay", 2) = {2}; Physical Surface("all", 3) = {1, 2};
Physical Curve("inlet", 1) = {5}; Physical Curve("rim", 2) = {1:5}; Physical Curve("seam", 3) = {6};
"""
QUADS = "Transfinite Curve{1, 4, 5, 6} = 3; Transfinite Surface{1}; Recombine Surface{1};"
SOLID_GROUPS = """
Physical Volume("sand", 1) = {1}; Physical Volume("clay", 2) = {2}; Physical Volume("all", 3) = {1, 2};
Physical Surface("floor", 1) = {1, 2}; Physical Surface("skin", 2) = CombinedBoundary{Volume{1, 2};};
Physical Surface("seam", 3) = {a[3]};
"""
MODELS = {
    "triangles": PLATE + PLATE_GROUPS,
    "quads": PLATE + PLATE_GROUPS + "Mesh.RecombineAll = 1; Mesh.SubdivisionAlgorithm = 1;",
    "triangles and quads": PLATE + PLATE_GROUPS + QUADS,
    "tetrahedra": PLATE + "a[] = Extrude{0, 0, 0.5}{Surface{1, 2};};" + SOLID_GROUPS,
    "hexahedra and wedges": PLATE
    + QUADS
    + "a[] = Extrude{0, 0, 0.5}{Surface{1, 2}; Layers{2}; Recombine;};"
    + SOLID_GROUPS,
    "pyramids": PLATE + QUADS + "a[] = Extrude{0, 0, 0.5}{Surface{1, 2};};" + SOLID_GROUPS,
    "shell": """
        SetFactory("OpenCASCADE"); Sphere(1) = {0, 0, 0, 1, 0, Pi/2}; Delete{Volume{1};}
        Physical Surface("dome", 1) = {1}; Physical Surface("floor", 2) = {2};
        Physical Curve("equator", 1) = Boundary{Surface{2};}; Mesh.MeshSizeMax = 0.6;
    """,
    "network": """
        Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {0, 1, 0}; Point(4) = {1, 2, 2};
        Point(5) = {3, 0, 1}; Circle(1) = {3, 1, 2}; Line(2) = {2, 4}; Line(3) = {2, 5};
        Physical Curve("bend", 1) = {1}; Physical Curve("twigs", 2) = {2, 3};
        Physical Point("root", 1) = {3}; Physical Point("tips", 2) = {4, 5}; Mesh.MeshSizeMax = 0.5;
    """,
}
MIXED = ("triangles and quads", "hexahedra and wedges", "pyramids")
SUFFIXES = ("msh", "vtk", "med", "inp", "mesh")
ORDERS = {
    "linear": "",
    "quadratic": "Mesh.ElementOrder = 2;",
    "serendipity": "Mesh.ElementOrder = 2; Mesh.SecondOrderIncomplete = 1;",
}


@contextmanager
def meshed(folder, script):
    """Gmsh with the script meshed, and the true measures in the form of `Mesh.describe`."""
    (folder / "model.geo").write_text(script + "\n", encoding="utf-8")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(folder / "model.geo"))
        dimension = gmsh.model.getDimension()
        gmsh.model.mesh.generate(dimension)
        yield {
            "measure": measure(dimension, [-1]),
            "regions": groups(dimension),
            "boundaries": groups(dimension - 1),
        }
    finally:
        gmsh.finalize()


def measure(dimension, entities):
    if dimension == 0:
        return len(entities)
    total = 0.0
    for entity in entities:
        for kind in gmsh.model.mesh.getElementTypes(dimension, entity):
            points, weights = gmsh.model.mesh.getIntegrationPoints(kind, "Gauss6")
            determinants = gmsh.model.mesh.getJacobians(kind, points, entity)[1]
            total += (np.abs(determinants).reshape(-1, len(weights)) @ weights).sum()
    return total


def groups(dimension):
    return {
        gmsh.model.getPhysicalName(*group) or str(group[1]): measure(
            dimension, gmsh.model.getEntitiesForPhysicalGroup(*group)
        )
        for group in gmsh.model.getPhysicalGroups(dimension)
    }


def saved(path, **options):
    before = {name: gmsh.option.getNumber(f"Mesh.{name}") for name in options}
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.write(str(path))
    for name, value in before.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    return path


def is_writable(suffix, model, order):
    """Gmsh crashes on mixed cells in Medit, and mangles complete wedges and pyramids in two more formats."""
    if suffix == "mesh":
        return model not in MIXED
    return suffix in ("msh", "vtk") or order != "quadratic" or model not in MIXED[1:]


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("model", MODELS)
def test_every_cell_type_keeps_its_measures_in_every_format(model, order, tmp_path):
    tolerance = 1e-6 if order == "linear" else 1e-3
    with meshed(tmp_path, MODELS[model] + ORDERS[order]) as truth:
        suffixes = [suffix for suffix in SUFFIXES if is_writable(suffix, model, order)]
        paths = [saved(tmp_path / f"a.{suffix}", Binary=1, SaveGroupsOfNodes=1) for suffix in suffixes]
    for path in paths:
        mesh = fp.read_mesh(path)
        if path.suffix == ".inp":  # Gmsh adds a set for each part of the geometry
            for found in (mesh.regions, mesh.boundaries):
                for name in [name for name in found if name[0].isupper()]:
                    del found[name]
        has_names = path.suffix in (".msh", ".med", ".inp")
        assert_measures(mesh, truth if has_names else {"measure": truth["measure"]}, tolerance)


@pytest.mark.parametrize("partitions", [0, 3])
@pytest.mark.parametrize("model", ["triangles and quads", "tetrahedra"])
def test_no_save_option_of_msh_changes_the_mesh(model, partitions, tmp_path):
    with meshed(tmp_path, MODELS[model] + "Mesh.PartitionCreateGhostCells = 1;") as truth:
        if partitions:
            gmsh.model.mesh.partition(partitions)
        paths = [
            saved(
                tmp_path / f"{version}-{binary}-{option}.msh",
                MshFileVersion=version,
                Binary=binary,
                **{option: 1},
            )
            for version, binary in [(2.2, 0), (2.2, 1), (4.0, 0), (4.1, 0), (4.1, 1)]
            for option in ("SaveParametric", "SaveAll" if version > 3 else "SaveTopology")
        ]
    for path in paths:
        assert_measures(fp.read_mesh(path), truth)


@pytest.mark.parametrize("model", ["triangles and quads", "hexahedra and wedges", "shell", "network"])
def test_names_survive_refine_and_scale(model, tmp_path):
    with meshed(tmp_path, MODELS[model] + ORDERS["quadratic"]) as truth:
        path = saved(tmp_path / "a.msh")
    mesh = fp.read_mesh(path, refine=1, scale=1e-6)
    assert_measures(mesh, scaled(truth, 1e-6, mesh.dimension), 1e-3)


@pytest.mark.parametrize("binary", [0, 1])
def test_stl_of_a_closed_surface_is_joined(binary, tmp_path):
    with meshed(tmp_path, MODELS["shell"]) as truth:
        path = saved(tmp_path / "a.stl", Binary=binary)
    mesh = fp.read_mesh(path)
    assert mesh.measure == pytest.approx(truth["measure"], rel=1e-6)
    assert len(mesh.outer_facets) == 0


@pytest.mark.parametrize(
    "name, version, binary",
    [("a.msh", 2.2, 0), ("a.msh", 2.2, 1), ("a.msh", 4.1, 0), ("a.msh", 4.1, 1), ("a.med", 4.1, 1)],
)
def test_views_become_arrays(name, version, binary, tmp_path):
    with meshed(tmp_path, MODELS["triangles and quads"]):
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.option.setNumber("PostProcessing.Binary", binary)
        tags, points, _ = gmsh.model.mesh.getNodes()
        view = gmsh.view.add("head")
        gmsh.view.addHomogeneousModelData(view, 0, "model", "NodeData", tags, points[::3])
        gmsh.view.write(view, str(tmp_path / name))
    mesh = read_quietly(tmp_path / name)
    assert mesh.point_data["head"] == pytest.approx(mesh.points[:, 0])


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_a_surface_without_a_physical_group_draws_advice(version, tmp_path):
    with meshed(tmp_path, PLATE + 'Physical Curve("rim") = {1:5};'):
        path = saved(tmp_path / "a.msh", MshFileVersion=version)
    with pytest.warns(FracpdeWarning, match="only lines.*Physical Surface"):
        assert fp.read_mesh(path).dimension == 1


@pytest.mark.parametrize(
    "script, options, advice",
    [
        (PLATE + 'Physical Surface("sand") = {1};', {}, "no cells for surface 2"),
        (MODELS["triangles"], {"MshFileVersion": 2.2, "SaveAll": 1}, "SaveAll in MSH 2.2"),
        (MODELS["triangles"] + "Mesh.ElementOrder = 3;", {}, "reduced to their corners"),
    ],
    ids=["surface left out", "groups lost", "third order"],
)
def test_what_a_file_has_lost_is_told(script, options, advice, tmp_path):
    with meshed(tmp_path, script):
        path = saved(tmp_path / "a.msh", **options)
    with pytest.warns(FracpdeWarning, match=advice):
        fp.read_mesh(path)


def test_one_file_of_a_split_partition_is_told(tmp_path):
    with meshed(tmp_path, MODELS["triangles"]):
        gmsh.model.mesh.partition(2)
        saved(tmp_path / "a.msh", PartitionSplitMeshFiles=1)
    assert "1 of the mesh's 2 partitions" in " ".join(read_quietly(tmp_path / "a_1.msh").warnings)


def test_a_script_is_meshed_with_what_it_includes_and_writes_nothing(tmp_path):
    with meshed(tmp_path, MODELS["triangles"]) as truth:
        truth["boundaries"]["Return"] = 1.0
    script = (
        'Include "model.geo"; // the plate\'s parts\nPhysical Curve("Return") = {4};\nMesh 2; Save "out.msh";'
    )
    (tmp_path / "main.geo").write_text(script)
    assert_measures(fp.read_mesh(tmp_path / "main.geo"), truth)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["main.geo", "model.geo"]


def test_a_script_may_load_a_cad_file_and_loop(tmp_path):
    with meshed(tmp_path, 'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 2, 3}; Mesh.MeshSizeMin = 2;'):
        saved(tmp_path / "brick.step")
    (tmp_path / "main.geo").write_text(
        'SetFactory("OpenCASCADE"); Merge "brick.step"; Mesh.MeshSizeMin = 2; Physical Volume("all") = {1};\n'
        'For i In {1:2}\n If (i > 1)\n Physical Surface(Sprintf("side%g", i)) = {i};\n EndIf\nEndFor\n'
    )
    assert_measures(fp.read_mesh(tmp_path / "main.geo"), {"regions": {"all": 6}, "boundaries": {"side2": 6}})


@pytest.mark.parametrize(
    "line, cause",
    [
        ("Line(9) = {1, 2", "Gmsh cannot mesh it.*syntax error"),
        ("Line(9) = {1, 77};", "Gmsh cannot mesh it"),
        ('Include "absent.geo";', "which is missing"),
        ('Include "main.geo";', "includes itself"),
        ('SystemCall "true";', "uses SystemCall"),
        ('Printf("a") > "notes.txt";', "Printf to a file"),
        ('If (0) Printf("EndIf"); EndIf', "ends a block inside the string"),
    ],
)
def test_a_script_that_is_wrong_or_does_more_than_mesh_is_refused(line, cause, tmp_path):
    (tmp_path / "main.geo").write_text(PLATE + line)
    with pytest.raises(InputError, match=cause):
        fp.read_mesh(tmp_path / "main.geo")
    assert [path.name for path in tmp_path.iterdir()] == ["main.geo"]
