"""Projected runs against Laplace inversion, and against steps on the mesh at a far tighter tolerance."""

import numpy as np
import pytest
import skfem
from coated_body import CoatedBody
from scipy.sparse.linalg import spsolve
from skfem.models import laplace, mass
from slab import STEP_DATA, invert, slab, slab_problem
from threadpoolctl import threadpool_limits

import fracpde as fp

# The mesh undershoots in the earliest frames, and the truth here is that of the same mesh.
pytestmark = pytest.mark.filterwarnings("ignore:.*thinner than a cell")
PROJECTED, ON_THE_MESH = {"projection": True}, {"projection": False}
SQUARE = fp.rectangle(size=[1.0, 1.0], cells=[16, 16])
DECADES, EVEN = np.logspace(-3, 1, 9), np.linspace(0.1, 2, 20)
PULSE = "exp(-50*((x - 0.3)**2 + (y - 0.5)**2))"


def solve(problem, times, tolerance, method=PROJECTED, **options):
    return fp.solve(problem, end=times[-1], times=times, tolerance=tolerance, method=method, **options)


def error(frames, exact):
    sizes = np.abs(exact).max(axis=1)
    return (np.abs(frames - exact).max(axis=1) / (sizes + 1e-10 * sizes.max())).max()


def field(left=0.0, **keys):
    boundary = {} if left is None else {"left": fp.Dirichlet(left)}
    return fp.Field(**{"order": 0.7, "diffusivity": 1.0, "boundary": boundary} | keys)


@pytest.mark.parametrize(("order", "tolerance"), [(0.2, 1e-3), (0.6, 1e-8), (0.9, 1e-5)])
def test_ten_decades_meet_the_tolerance_and_the_estimate_covers_the_error(order, tolerance):
    times = np.logspace(-4, 6, 11)
    solution = solve(slab_problem(order=order, initial=STEP_DATA, left=0.2), times, tolerance)
    exact = [slab(t, lambda s: s**order, initial=STEP_DATA, left=0.2) for t in times]
    assert solution.basis_size
    assert solution.factorisations <= 6
    assert error(solution["u"][1:], exact) < 2 * solution.error_estimate["u"] < 2 * tolerance


def test_a_large_mesh_is_projected_by_itself_in_few_solves():
    mesh = fp.rectangle(size=[1.0, 1.0], cells=[64, 64])
    block = "where(abs(x - 0.5) < 0.25 and abs(y - 0.5) < 0.125, 1e-3, 1)"
    u = field(1.0, order=0.9, diffusivity=block, initial=PULSE)
    times = np.logspace(-5, 3, 9)
    solution = solve(fp.Problem(mesh, {"u": u}), times, 1e-5, None)
    assert solution.factorisations <= 6
    assert 0 < solution.basis_size <= solution.solves + 2 <= 150

    basis = skfem.Basis(skfem.MeshTri(mesh.points[:, :2].T.copy(), mesh.cells.T.copy()), skfem.ElementTriP1())
    x, y = basis.global_coordinates()
    k = np.where((abs(x - 0.5) < 0.25) & (abs(y - 0.5) < 0.125), 1e-3, 1)
    A = skfem.BilinearForm(lambda u, v, w: k * laplace.form(u, v, w)).assemble(basis)
    M, free = mass.assemble(basis), mesh.points[:, 0] > 0

    def transform(s):
        matrix, values = s**0.9 * M + A, np.ones(len(free), complex)
        known = s**0.9 * M @ solution["u"][0] - matrix[:, ~free].sum(axis=1).A1
        values[free] = spsolve(matrix[free][:, free].tocsc(), known[free])
        return values / s

    with threadpool_limits(1):
        assert error(solution["u"][1::2], [invert(transform, t, 20) for t in times[::2]]) < 1e-5


CASES = {
    "reaction with data": ({"u": field(reaction="3*(1 - u)*(x > 0.5) + sin(3*t)*y")}, EVEN),
    "growth": ({"u": field(diffusivity=0.1, reaction="2*u", initial="x < 0.3")}, EVEN),
    "decay to nothing": ({"u": field(order=1, initial=1.0)}, DECADES),
    "fast exchange": (
        {
            "u": field(1.0, order=1, reaction="50*(v - u)"),
            "v": field(None, diffusivity=0.0, reaction="50*(u - v)"),
        },
        DECADES,
    ),
    "chain in other units": (
        {
            "w": field(None, order=0.9, diffusivity=0.01, reaction="1e-6*v"),
            "u": field(1.0, order=1, reaction="-2*u"),
            "v": field(None, order=0.5, diffusivity=0.1, reaction="2*u - v"),
        },
        DECADES,
    ),
    "doses": ({"u": field("sin(5*t)*y", diffusivity=0.1, source=f"(t % 1 < 0.25)*{PULSE}")}, EVEN),
    "flow": ({"u": field(order=1, diffusivity=0.04, velocity=[1.0, 0.0], initial=PULSE)}, EVEN),
    "inertia": ({"u": field(order=1.5, initial="x*(1 - x)", initial_rate="y")}, EVEN),
    "laws by region": ({"u": field(1.0, order={"near": 1.0, "far": 0.4})}, DECADES),
    "singular source": ({"u": field(source="x*t**-0.3")}, DECADES),
}


@pytest.mark.parametrize("name", CASES)
def test_frames_and_series_are_those_of_the_mesh(name):
    fields, times = CASES[name]
    problem = fp.Problem(SQUARE, fields, regions={"near": "x < 0.5", "far": "x > 0.5"})
    probes = {"inside": [0.4, 0.4]}
    projected = solve(problem, times, 1e-4, probes=probes)
    stepped = solve(problem, times, 1e-6, ON_THE_MESH, probes=probes)
    assert projected.basis_size
    assert not stepped.basis_size
    for key in fields:
        assert error(projected[key], stepped[key]) < min(1e-4, 3 * projected.error_estimate[key])
    rows = [np.abs(run.series["t"][:, None] - times).argmin(axis=0) for run in (projected, stepped)]
    for column, values in stepped.series.items():
        assert projected.series[column][rows[0]] == pytest.approx(
            values[rows[1]], abs=2e-4 * np.abs(values[rows[1]]).max() + 1e-14
        )


@pytest.mark.parametrize("permeability", [None, 2.0])
def test_partitions_and_a_bath_keep_the_projection(permeability):
    bath = {"volume": 2.0, "order": 0.9, "clearance": 0.3, "partition": 3.0, "permeability": permeability}
    body = CoatedBody(permeability=permeability, bath=bath)
    projected = solve(body.problem(200), [0.01, 0.3], 1e-6)
    assert projected.basis_size
    assert body.error(projected) < 1e-5
    assert error(projected["u"], solve(body.problem(200), [0.01, 0.3], 1e-8, ON_THE_MESH)["u"]) < 1e-6


def test_periodic_sides_keep_the_projection():
    u = field(None, diffusivity=0.1, velocity=[0.5, 0.0], initial=PULSE)
    problem = fp.Problem(SQUARE, {"u": u}, periodic=[("left", "right")])
    projected = solve(problem, EVEN, 1e-4)
    assert projected.basis_size
    assert error(projected["u"], solve(problem, EVEN, 1e-6, ON_THE_MESH)["u"]) < 1e-4


def test_a_closed_body_keeps_its_mass_at_a_loose_tolerance():
    solution = solve(fp.Problem(SQUARE, {"u": field(None, initial=PULSE)}), DECADES, 1e-2)
    assert solution.basis_size
    assert solution.series["u:total"] == pytest.approx(solution.series["u:total"][0], rel=1e-10)


def test_inflows_balance_a_source_at_rest_at_a_loose_tolerance():
    solution = solve(fp.Problem(SQUARE, {"u": field(order=1, source="6*x*y**2")}), [1e-3, 100.0], 1e-2)
    assert solution.basis_size
    assert solution.series["u:inflow:left"][-1] == pytest.approx(-1, rel=1e-9)


@pytest.mark.parametrize(
    "keys",
    [
        {"reaction": "-u**2"},
        {"reaction": "-(1 + t)*u"},
        {"reaction": "-u*(u > 0.5)"},
        {"reaction": "sin(x*t) - u"},
        {"source": "sin(x*t)"},
        {"diffusivity": "1 + t"},
        {"order": "0.5 + 0.1*t"},
        {"order": 2, "initial_rate": 0.0},
    ],
    ids=str,
)
def test_what_is_not_linear_separable_and_smoothing_steps_on_the_mesh(keys):
    problem = fp.Problem(SQUARE, {"u": field(initial=PULSE, **keys)})
    with pytest.warns(fp.FracpdeWarning, match="cannot be projected"):
        tried, stepped = (solve(problem, [2.0], 1e-2, method) for method in (PROJECTED, ON_THE_MESH))
    assert not tried.basis_size
    assert np.array_equal(tried["u"], stepped["u"])


@pytest.mark.filterwarnings("ignore:method.projection")
def test_data_that_stop_being_finite_are_reported_at_their_time():
    with pytest.raises(fp.ComputationError, match="at t = 1"):
        solve(fp.Problem(SQUARE, {"u": field(source="sqrt(1 - t)")}), EVEN, 1e-3)


def test_an_unknown_choice_is_refused():
    with pytest.raises(fp.InputError, match=r"method\.projection"):
        fp.Method(projection="yes")
