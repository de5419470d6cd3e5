"""By default a plume that the mesh resolves gets the plain scheme, and any other the limiter."""

import json

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erfc

import fracpde as fp
from fracpde.fem.terms import advection
from fracpde.request import make_request
from fracpde.simulation import Simulation

BLOB = "exp(-((x - 200)^2 + y^2)/3000)"
STRIP = {"left": fp.Dirichlet("y < 45")}


def plume(mesh=None, head="-0.05*x", others=None, **keys):
    """The pore velocity is 0.2, and the cell Péclet number 1."""
    h = {"steady": True, "diffusivity": 1, "boundary": {"default": fp.Dirichlet(head)}}
    c = {"order": 1, "capacity": 0.25, "carried_by": "h", "dispersivity": [10, 1]}
    fields = {"h": h, "c": c | keys} | {name: c | own for name, own in (others or {}).items()}
    return fp.Problem(mesh or fp.rectangle([600, 200], [30, 20]), fields)


def shares(problem):
    with Simulation(make_request(problem, {"end": 1000, "steps": 20})) as simulation:
        return simulation.discretisation.upwinding


def test_a_resolved_plume_is_as_accurate_as_without_the_limiter_and_is_projected():
    solution = fp.solve(plume(initial=BLOB), end=1000, tolerance=1e-3, method={"projection": True})
    x, y, _ = solution.points.T
    along, across = 3000 + 4 * 2000, 3000 + 4 * 200
    exact = 3000 / np.sqrt(along * across) * np.exp(-((x - 400) ** 2) / along - y**2 / across)
    assert np.abs(solution["c"][-1] - exact)[x < 550].max() < 0.015 * exact.max()
    assert solution.basis_size > 0


@pytest.mark.parametrize(
    ("keys", "share"),
    [
        ({"boundary": STRIP}, 0),
        (
            {
                "initial": f"100 + {BLOB}",
                "boundary": {"left": fp.Incoming(100)},
                "reaction": "1e-3*(100 - c)",
            },
            0,
        ),
        ({"boundary": {"left": fp.Dirichlet(lambda y, t: np.exp(-(y**2) / (1800 + t)))}}, 0),
        ({"initial": BLOB, "dispersivity": [5, 0.5]}, 0),
        ({"initial": BLOB, "stabilise": True}, 1),
        ({"initial": BLOB, "dispersivity": [4, 0.4]}, 1),
        ({"initial": BLOB, "dispersivity": [7, 0.7], "boundary": {"right": fp.Dirichlet(0)}}, 1),
        ({"initial": BLOB, "dispersivity": [7, 0.7], "capacity": None, "storage": "c/(1 + c)"}, 1),
        ({"boundary": STRIP, "dispersivity": [10, 0.01]}, 1),
        ({"initial": "(150 < x < 250)*(60 < y < 140)", "head": "-0.04*x + 0.03*y"}, 1),
        ({"boundary": STRIP, "head": "-0.04*x + 0.03*y"}, 1),
        (
            {
                "initial": 100,
                "boundary": {"left": fp.Incoming(100)},
                "wells": {"w": fp.Well([200, 100], "t > 9")},
            },
            1,
        ),
    ],
)
def test_the_limiter_acts_only_where_the_plain_scheme_would_leave_its_bounds(keys, share):
    assert shares(plume(**keys)) == {"c": share}


def test_the_product_of_a_sharp_plume_is_limited_too():
    others = {"product": {"reaction": "1e-3*c"}, "tracer": {"initial": BLOB}}
    assert shares(plume(others=others, wells={"w": fp.Well([200, 100], 1)})) == {
        "c": 1,
        "product": 1,
        "tracer": 0,
    }


def test_the_result_does_not_jump_where_the_limiter_sets_in():
    def outflow(length):
        problem = plume(fp.interval(600, 30), dispersivity=length, initial="x < 200")
        return fp.solve(problem, end=1000, steps=40)["c"][-1]

    plain, *between, limited = map(outflow, np.linspace(5.01, 4.53, 9))
    assert np.abs(np.diff([plain, *between, limited], axis=0)).max() < 0.25 * np.abs(limited - plain).max()


def test_a_resumed_run_keeps_its_scheme(tmp_path, monkeypatch):
    """A checkpoint without shares, as earlier releases wrote it, has gone by the Péclet numbers alone."""
    options = {"end": 500, "steps": 20}
    with monkeypatch.context() as patch:
        patch.setattr(advection, "needed_share", lambda *arguments: 1.0)
        patch.setattr(fp.fem.discretise.FiniteElements, "upwinding", {})
        for snapshot in (steps := fp.iterate(plume(initial=BLOB), output=tmp_path, **options)):
            if snapshot.number == 8:
                steps.close()
    resumed = fp.solve(plume(initial=BLOB), output=tmp_path, resume=True, **options)
    assert np.array_equal(resumed["c"], fp.solve(plume(initial=BLOB, stabilise=True), **options)["c"])
    assert json.loads((tmp_path / "run.json").read_text())["upwinding"] == {"c": 1}


def test_a_plume_that_is_narrower_than_the_cells_draws_a_warning_whose_advice_serves():
    def run(cells):
        mesh, wells = fp.rectangle(90, cells), {"w": fp.Well([10, 10], 1)}
        problem = plume(mesh, "-0.05*(x + y)/sqrt(2)", dispersivity=[2, 0.2], wells=wells)
        return fp.solve(problem, end=400, steps=3 * cells, probes={"p": [10 + 50 / 2**0.5] * 2})

    with pytest.warns(fp.FracpdeWarning, match=r"fields.c: the mesh is far too coarse .* at \(10, 10\)"):
        run(9)
    exact = quad(lambda t: np.exp(-((50 - 0.2 * t) ** 2) / (1.6 * t)) / (np.pi * t * 0.016**0.5), 1, 400)[0]
    assert run(36).series["c@p"][-1] == pytest.approx(exact, rel=0.03)


def test_a_thin_aquifer_has_its_own_vertical_dispersivity():
    """A patch source in a quarter space. The solution is an integral of products over the travel time."""

    def arriving(t):
        spreads = (erfc(-half / np.sqrt(0.8 * length * t)) - 1 for half, length in ((25, 1), (2.5, 0.01)))
        return (
            200
            / np.sqrt(8 * np.pi * t**3)
            * np.exp(-((200 - 0.2 * t) ** 2) / (8 * t))
            * np.prod(list(spreads))
        )

    patch = {"left": fp.Dirichlet("(y < 25)*(z < 2.5)")}
    problem = plume(fp.box([360, 70, 7], [18, 7, 7]), dispersivity=[10, 1, 0.01], boundary=patch)
    series = fp.solve(problem, end=1500, steps=40, probes={"p": [200, 0, 0]}).series
    assert series["c@p"][-1] == pytest.approx(quad(arriving, 1, 1500)[0], rel=0.02)
