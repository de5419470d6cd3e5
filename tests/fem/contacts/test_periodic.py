import numpy as np
import pytest
from coated_body import balance_defect, inflow

import fracpde as fp

SIDES = [("left", "right"), ("bottom", "top"), ("back", "front")]


def by_position(solution, name, shift):
    """Return the last frame in the order of the positions, after a periodic shift, and without copies."""
    places = np.round((solution.points - shift) * 48).astype(int) % 48
    return solution[name][-1][np.unique(places, axis=0, return_index=True)[1]]


@pytest.mark.parametrize(
    ("mesh", "keys"),
    [
        (fp.interval(1, 48), {"drift": [1], "diffusivity": 1e-4}),
        (fp.rectangle(1, 12), {"drift": [1, "0.3*u"], "diffusivity": 1e-3}),
        (fp.rectangle(1, 6).with_degree(2), {"reaction": "u - u^3", "diffusivity": "0.1 + u^2"}),
        (fp.rectangle(1, 6), {"storage": "u + u^3", "diffusivity": 0.1}),
        (fp.box(1, 6), {"velocity": [0.1, 0.2, 0.3], "diffusivity": 0.1}),
    ],
)
def test_the_solution_does_not_notice_where_the_sides_are(mesh, keys):
    def solve(shift):
        bumps = [f"(1.1 + sin(2*pi*({axis} - {shift})))/2" for axis in "xyz"[: mesh.dimension]]
        field = fp.Field(order=0.9, initial="*".join(bumps), **keys)
        solution = fp.solve(
            fp.Problem(mesh, {"u": field}, periodic=SIDES[: mesh.dimension]), end=0.1, steps=20
        )
        assert list(solution.series)[:2] == ["t", "u:total"] and not inflow(solution.series)
        return by_position(solution, "u", shift * (np.arange(3) < mesh.dimension))

    # The upwinding of an edge that lies in a side is found for each half alone, which adds a little.
    np.testing.assert_allclose(solve(0), solve(1 / 3), atol=1e-3 if keys.get("drift", [])[1:] else 1e-8)


def test_a_default_leaves_periodic_sides_alone_and_a_value_reaches_across_them():
    boundary = {"default": fp.Robin(2, 1), "corner": fp.Dirichlet(3)}
    field = fp.Field(order=1, diffusivity=1, boundary=boundary)
    groups = {"corner": "y == 0 and x < 0.3"}
    solution = fp.solve(
        fp.Problem(fp.rectangle(1, 8), {"u": field}, periodic=SIDES[0], boundaries=groups), end=0.1, steps=8
    )
    series, (x, y) = solution.series, solution.points.T[:2]
    assert solution["u"][-1, (x == 1) & (y == 0)] == 3
    np.testing.assert_array_equal(solution["u"][:, x == 0], solution["u"][:, x == 1])
    assert "u:inflow:left" not in series
    assert (
        balance_defect(series, series["u:total"], series["u:inflow:bottom"] + series["u:inflow:top"]) < 1e-10
    )


def test_an_interface_also_holds_where_its_regions_meet_across_the_period():
    field = fp.Field(
        order=0.8, diffusivity=1, initial={"a": 1, "b": 0}, interfaces=[fp.Interface(("a", "b"), 2, 3)]
    )
    regions = {"a": "x < 0.5", "b": "x > 0.5"}
    ring = fp.solve(
        fp.Problem(fp.interval(1, 16), {"u": field}, periodic=SIDES[:1], regions=regions),
        end=0.1,
        steps=8,
        probes={"p": [0.25]},
    )
    halves = {"a": "x < 0.25", "b": "x > 0.25"}
    mirrored = fp.solve(
        fp.Problem(fp.interval(0.5, 8), {"u": field}, regions=halves), end=0.1, steps=8, probes={"p": [0]}
    )
    np.testing.assert_allclose(ring.series["u@p"], mirrored.series["u@p"], rtol=1e-12)


@pytest.mark.parametrize("dimension", [2, 3])
def test_gmsh_s_periodic_mesh_is_taken_and_its_ordinary_one_is_refused_with_advice(dimension, tmp_path):
    gmsh = pytest.importorskip("gmsh", exc_type=(ImportError, OSError))

    def problem(is_periodic):
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            gmsh.model.occ.addRectangle(0, 0, 0, 1, 1) if dimension == 2 else gmsh.model.occ.addBox(
                0, 0, 0, 1, 1, 1
            )
            gmsh.model.occ.synchronize()
            left, right = (4, 2) if dimension == 2 else (1, 2)
            gmsh.model.mesh.setSizeCallback(lambda dim, tag, x, y, z, size: 0.2 + 0.15 * x)
            if is_periodic:
                shift = np.eye(4) + np.eye(4, k=3)
                gmsh.model.mesh.setPeriodic(dimension - 1, [right], [left], shift.ravel().tolist())
            gmsh.model.mesh.generate(dimension)
            gmsh.write(str(tmp_path / "cell.msh"))
        finally:
            gmsh.finalize()
        field = fp.Field(order=1, diffusivity=1, initial="x", drift=[1, 0, 0])
        sides = {"left": "x < 1e-9", "right": "x > 1 - 1e-9"}
        return fp.Problem(
            fp.read_mesh(tmp_path / "cell.msh").refine(3 - dimension),
            {"u": field},
            boundaries=sides,
            periodic=SIDES[:1],
        )

    np.testing.assert_allclose(fp.solve(problem(True), end=3, steps=30)["u"][-1], 0.5, rtol=1e-8)
    with pytest.raises(fp.InputError, match=r"mesh.periodic\[0\]: the nodes .* do not match.*Periodic Curve"):
        fp.solve(problem(False), end=1, steps=1)


@pytest.mark.parametrize(
    ("options", "boundary", "message"),
    [
        ({"periodic": [["left", "rihgt"]]}, {}, 'no such boundary.*"right"'),
        ({"periodic": [["left", "top"]]}, {}, "do not match.*not by a rotation"),
        ({"periodic": [["left", "right"], ["right", "top"]]}, {}, "periodic already"),
        ({"periodic": True}, {}, "expected two names"),
        ({"periodic": SIDES[:1]}, {"left": {"value": 1}}, "boundary.left: this side is periodic"),
        ({"periodic": SIDES[:1], "axisymmetric": True}, {}, "x is the radius"),
    ],
)
def test_bad_periodic_sides_are_refused(options, boundary, message):
    with pytest.raises(fp.InputError, match=message):
        field = fp.Field(order=1, diffusivity=1, boundary=boundary)
        fp.solve(fp.Problem(fp.rectangle(1, 4), {"u": field}, **options), end=1, steps=1)
