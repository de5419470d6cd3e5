"""Interfaces on unstructured meshes, beside other fields and other terms."""

import numpy as np
import pytest
import runs
from coated_body import CoatedBody, balance_defect, inflow, rate

import fracpde as fp

HALVES = {"a": "x < 0.5", "b": "x > 0.5"}
LEVELS = {"a": 1, "b": 2, "c": 6}


@pytest.fixture(scope="module", params=[2, 3])
def three_regions(request, tmp_path_factory):
    """The left half a of the unit square or cube, and the two right quarters b and c."""
    gmsh = pytest.importorskip("gmsh", exc_type=(ImportError, OSError))
    dimension, file = request.param, tmp_path_factory.mktemp("mesh") / "three.msh"
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        occ, parts = gmsh.model.occ, []
        for x, y, height in ((0, 0, 1), (0.5, 0, 0.5), (0.5, 0.5, 0.5)):
            tag = (
                occ.addRectangle(x, y, 0, 0.5, height)
                if dimension == 2
                else occ.addBox(x, y, 0, 0.5, height, 1)
            )
            parts.append((dimension, tag))
        pieces = occ.fragment(parts[:1], parts[1:])[1]
        occ.synchronize()
        for name, ((_, tag),) in zip("abc", pieces, strict=True):
            gmsh.model.addPhysicalGroup(dimension, [tag], name=name)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.15 if dimension == 2 else 0.35)
        gmsh.model.mesh.generate(dimension)
        gmsh.write(str(file))
    finally:
        gmsh.finalize()
    return fp.read_mesh(file)


def nodes_of(mesh, region):
    return np.unique(mesh.cells[mesh.regions[region]])


@pytest.mark.parametrize("permeability", [None, 2.0])
def test_three_regions_come_to_rest_at_their_partitions_beside_a_continuous_field(
    three_regions, permeability
):
    laws = [(("a", "b"), 2, None), (("c", "b"), "1/3", permeability), (("a", "c"), 6, permeability)]
    smooth = {"order": 1, "diffusivity": 0.01, "initial": "x*y", "boundary": {"low": fp.Dirichlet("x + t")}}
    jumping = fp.Field(order=1, diffusivity=1, initial=1, interfaces=[fp.Interface(*law) for law in laws])
    options = {"degree": 2 if three_regions.dimension == 2 else 1, "boundaries": {"low": "y < 1e-9"}}
    both = fp.solve(fp.Problem(three_regions, {"u": jumping, "v": smooth}, **options), end=20, steps=40)
    alone = fp.solve(fp.Problem(three_regions, {"v": smooth}, **options), end=20, steps=40)

    np.testing.assert_allclose(both.series["u:total"], 1, rtol=1e-11)
    for region, level in LEVELS.items():
        np.testing.assert_allclose(both["u"][-1, nodes_of(both.mesh, region)], level / 2.5, rtol=1e-6)
    np.testing.assert_allclose(both["v"][:, both.mesh.cells], alone["v"][:, alone.mesh.cells], atol=1e-10)
    np.testing.assert_allclose(both.series["v:inflow:low"][1:], alone.series["v:inflow:low"][1:], atol=1e-10)


def test_a_steady_flux_through_a_membrane_is_exact_and_vtk_sees_the_jump(three_regions, tmp_path):
    """With the resistances 1/2, 1/4 and 1/4 in series, the flux is 1."""
    field = fp.Field(
        steady=True,
        diffusivity={"a": 1, "default": 0.5},
        boundary={"in": fp.Dirichlet(1), "out": fp.Dirichlet(0)},
        interfaces=[fp.Interface(("a", "default"), partition=4, permeability=4)],
    )
    problem = fp.Problem(three_regions, {"u": field}, boundaries={"in": "x < 1e-9", "out": "x > 1 - 1e-9"})
    assert fp.solve(problem, output=tmp_path).series["u:inflow:in"][-1] == pytest.approx(1)
    (grid,) = runs.frames(tmp_path).values()
    depth = 0.4 * (three_regions.dimension == 3)
    line = grid.sample_over_line((0.001, 0.3, depth), (0.999, 0.3, depth), resolution=99)
    x = line.points[:, 0]
    np.testing.assert_allclose(line["u"], np.where(x < 0.5, 1 - x, 2 - 2 * x), atol=1e-6)


@pytest.mark.parametrize("permeability", [None, 3.0])
def test_a_coated_ball_of_curved_tetrahedra_converges_to_its_laplace_inversion(permeability, tmp_path):
    gmsh = pytest.importorskip("gmsh", exc_type=(ImportError, OSError))
    bath = {"volume": 3.0, "order": 0.7, "clearance": 0.8, "partition": 2.0, "permeability": permeability}
    whole, eighth = (
        CoatedBody(True, permeability=permeability, bath=bath | {"volume": v}) for v in (3, 3 / 8)
    )
    errors = []
    for size in (0.4, 0.2):
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            balls = [(3, gmsh.model.occ.addSphere(0, 0, 0, r, -1, 0, np.pi / 2, np.pi / 2)) for r in (0.5, 1)]
            (core,), both = gmsh.model.occ.fragment(balls[:1], balls[1:])[1]
            gmsh.model.occ.synchronize()
            gmsh.model.addPhysicalGroup(3, [core[1]], name="core")
            gmsh.model.addPhysicalGroup(3, [tag for _, tag in both if tag != core[1]], name="shell")
            gmsh.model.mesh.setSize(gmsh.model.getEntities(0), size)
            gmsh.option.setNumber("Mesh.ElementOrder", 2)
            gmsh.option.setNumber("Mesh.HighOrderOptimize", 1)
            gmsh.model.mesh.generate(3)
            gmsh.write(str(tmp_path / "ball.msh"))
        finally:
            gmsh.finalize()
        problem = eighth.on(tmp_path / "ball.msh", boundaries={"right": "x^2 + y^2 + z^2 > 0.99"})
        solution = fp.solve(problem, end=0.5, tolerance=1e-3, times=[0.5])
        found = np.r_[solution["u"][-1], solution.series["bath"][-1]]
        errors.append(np.sqrt(np.mean((found - whole.exact(solution.mesh, 0.5)) ** 2)))
    assert errors[1] < 3e-4 and rate(errors) > 2.5


def test_partitions_that_contradict_each_other_are_refused_or_draw_a_warning(three_regions):
    def solve(permeability):
        field = fp.Field(
            order=1, diffusivity=1, initial=1, interfaces=[fp.Interface(("a", "b"), 2, permeability)]
        )
        return fp.solve(fp.Problem(three_regions, {"u": field}), end=1, steps=4)

    with pytest.raises(fp.InputError, match=r"meet at \(0.5, 0.5.*do not multiply to 1"):
        solve(None)
    with pytest.warns(fp.FracpdeWarning, match="no state of rest"):
        np.testing.assert_allclose(solve(1.0).series["u:total"], 1, rtol=1e-11)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("permeability", [None, 2.0, "(1 + t)*(1 + u^2)"])
@pytest.mark.parametrize("flow", [{}, {"velocity": [1, 0]}, {"drift": [1, 0]}, {"carried_by": "head"}])
def test_the_balance_closes_across_an_interface(flow, permeability, degree):
    head = fp.Field(
        steady=True, diffusivity=1, boundary={"left": fp.Dirichlet(1), "default": fp.Robin(0.5, "-y")}
    )
    field = fp.Field(
        order=1,
        diffusivity=0.5,
        initial="y",
        boundary={"left": fp.Robin(2, 1), "low": fp.Dirichlet(0.5)},
        interfaces=[fp.Interface(("a", "b"), 3, permeability)],
        **flow,
    )
    options = {"regions": HALVES, "boundaries": {"low": "y == 0 and x < 0.5"}, "degree": degree}
    series = fp.solve(
        fp.Problem(fp.rectangle(1, 4), {"head": head, "u": field}, **options), end=0.2, steps=8
    ).series
    assert balance_defect(series, series["u:total"], inflow(series) - series["u:inflow:low"]) < 1e-9


def test_a_tracer_passes_the_membrane_of_its_head_and_stays_uniform():
    fault = fp.Interface(("a", "b"), permeability="1 + y")
    ends = {"left": fp.Dirichlet(1), "right": fp.Dirichlet(0), "top": fp.Dirichlet("1 - x")}
    head = fp.Field(steady=True, diffusivity=1, source=0, boundary=ends, interfaces=[fault])
    tracer = fp.Field(
        order=0.8, diffusivity=0.001, carried_by="head", initial=1, boundary={"default": fp.Incoming(1)}
    )
    solution = fp.solve(
        fp.Problem(fp.rectangle(1, 8), {"head": head, "c": tracer}, regions=HALVES), end=1, steps=40
    )
    np.testing.assert_allclose(solution["c"], 1, rtol=1e-9)
    np.testing.assert_allclose(
        solution.series["c:inflow:top"][1:], solution.series["head:inflow:top"][1:], atol=1e-9
    )


def test_nonlinear_storage_keeps_its_mass_across_a_membrane_and_across_the_cut_of_another_field():
    storage = {"a": "{0} + {0}/(1 + {0})", "b": "3*{0}"}
    fields = {
        name: fp.Field(
            order=1,
            diffusivity=1,
            storage={region: law.format(name) for region, law in storage.items()},
            initial="1 - x",
            interfaces=interfaces,
        )
        for name, interfaces in {"u": [fp.Interface(("a", "b"), 2, 5)], "v": []}.items()
    }
    solution = fp.solve(fp.Problem(fp.interval(1, 10), fields, regions=HALVES), end=30, steps=60)
    for name, ratio in (("u", 2), ("v", 1)):
        np.testing.assert_allclose(solution.series[f"{name}:stored"], solution.series[f"{name}:stored"][0])
        first, second = (solution[name][-1, nodes_of(solution.mesh, region)] for region in HALVES)
        np.testing.assert_allclose(second, ratio * first, rtol=1e-6)


def test_a_run_starts_from_an_earlier_one_with_its_jump(tmp_path):
    def problem(initial):
        field = fp.Field(order=1, diffusivity=1, initial=initial, interfaces=[fp.Interface(("a", "b"), 3)])
        return fp.Problem(fp.rectangle(1, 4), {"u": field}, regions=HALVES)

    first = fp.solve(problem("x + y"), end=0.05, steps=5, output=tmp_path)
    second = fp.solve(problem({"result": tmp_path}), end=1, steps=2)
    np.testing.assert_allclose(second["u"][0], first["u"][-1], atol=1e-5)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"interfaces": [{"between": ["a", "bb"]}]}, r'interfaces.bb: the mesh has no such region.*"b"'),
        ({"interfaces": [{"between": ["a"]}]}, r"interfaces\[0\].between: expected two names"),
        ({"interfaces": [{"between": ["a", "a"]}]}, "stands twice"),
        ({"interfaces": [{"between": ["a", "end"]}]}, "share no facet.*BooleanFragments"),
        ({"interfaces": [{"between": ["a", "b"]}, {"between": ["b", "a"]}]}, "have an interface already"),
        ({"interfaces": [{"between": ["a", "b"], "partition": 0}]}, "partition: 0 is not positive"),
        ({"interfaces": [{"between": ["a", "b"], "permeability": "x - 1"}]}, "permeability: it is negative"),
        ({"interfaces": [{"between": ["a", "b"], "partition": 2}], "storage": "u^3 + u"}, "a permeability"),
    ],
)
def test_a_bad_interface_is_refused(keys, message):
    with pytest.raises(fp.InputError, match=message):
        fields = {"u": {"order": 1, "diffusivity": 1} | keys}
        fp.solve(fp.Problem(fp.interval(1, 10), fields, regions=HALVES | {"end": "x > 0.8"}), end=1, steps=1)


def test_a_probe_on_the_jump_draws_a_warning_and_one_beside_it_reads_its_own_side():
    field = fp.Field(
        order=1, diffusivity=1, initial={"a": 1, "b": 3}, interfaces=[fp.Interface(("a", "b"), 3)]
    )
    problem = fp.Problem(fp.rectangle(1, 4), {"u": field}, regions=HALVES)
    series = fp.solve(problem, end=1, steps=1, probes={"a": [0.5 - 1e-6, 0.3], "b": [0.5 + 1e-6, 0.3]}).series
    assert (series["u@a"][-1], series["u@b"][-1]) == pytest.approx((1, 3))
    with pytest.warns(fp.FracpdeWarning, match=r"probes.p: the point lies on fields.u.interfaces\[0\]"):
        fp.solve(problem, end=1, steps=1, probes={"p": [0.5, 0.3]})


@pytest.mark.parametrize("key", ["interfaces", "boundary"])
def test_a_permeability_that_rounding_would_spoil_draws_a_warning(key):
    entries = {
        "interfaces": [fp.Interface(("a", "b"), 2, 1e12)],
        "boundary": {"left": fp.Contact("bath", 2, 1e12)},
    }
    fields, bath = {"u": {"order": 1, "diffusivity": 1, key: entries[key]}}, {"volume": 1, "order": 1}
    with pytest.warns(fp.FracpdeWarning, match="permeability: it is over 1e.08.*perfect contact"):
        fp.solve(
            fp.Problem(fp.interval(1, 4), fields, regions=HALVES, compartments={"bath": bath}), end=1, steps=1
        )


@pytest.mark.parametrize("degree", [1, 2])
def test_data_that_jump_at_the_interface_are_read_on_each_side(degree):
    exact = "where(x < 0.5, 1, 2)*(1 + y)"
    field = fp.Field(
        order=0.6,
        diffusivity=1,
        initial=exact,
        exact=exact,
        boundary={"default": fp.Dirichlet(exact)},
        interfaces=[fp.Interface(("a", "b"), 2)],
    )
    solution = fp.solve(
        fp.Problem(fp.rectangle(1, 4), {"u": field}, regions=HALVES, degree=degree), end=1, steps=4
    )
    assert solution.errors["u"]["max"] < 1e-7 and solution.errors["u"]["l2"] < 1e-7
