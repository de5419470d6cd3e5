"""Orders and weights that depend on position and time, on manufactured solutions and by Laplace inversion."""

import math

import numpy as np
import pytest
from scipy.linalg import solve_banded
from scipy.special import hyp1f1
from slab import invert, observed_order

import fracpde as fp
from fracpde.memory.spectrum import Modes
from fracpde.memory.variable_order import SharedModes

ORDERS = {
    "position": "0.5 + 0.3*x",
    "time": "0.9 - 0.5*t",
    "both": "0.4 + 0.3*x + 0.3*sin(3*t)*x",
    "from 0 to 1": "t",
}


def manufactured(order, mesh, shape="1 + x", curvature="0", weight="1", **problem):
    """u = (1 + t^2.5) · shape. With a linear shape, the mesh has almost no error of its own."""
    exact = f"(1 + t^2.5)*({shape})"
    source = f"({weight})*gamma(3.5)/gamma(3.5 - a)*t^(2.5 - a)*({shape}) - (1 + t^2.5)*({curvature})/10"
    field = fp.Field(
        memory=[fp.Term("a", weight)],
        diffusivity=0.1,
        source=source,
        initial=exact,
        exact=exact,
        boundary={"default": fp.Dirichlet(exact)},
    )
    return fp.Problem(mesh, {"u": field}, parameters={"a": order}, **problem)


def error(problem, **timing):
    return fp.solve(problem, end=1, times=[1], **timing).errors["u"]["max"]


@pytest.mark.parametrize("order", ORDERS)
def test_a_manufactured_solution_converges_in_time(order):
    problem = manufactured(ORDERS[order], fp.interval(1, 40), degree=2)
    errors = [error(problem, steps=steps) for steps in (20, 40, 80)]
    assert observed_order(errors) == pytest.approx(2, abs=0.1)
    assert errors[-1] < 5e-4
    for tolerance in (1e-3, 1e-6):
        assert error(problem, tolerance=tolerance) < 4 * tolerance  # The field reaches 4.


@pytest.mark.parametrize(
    ("order", "weight"), [("0.5 + 0.3*x*y", "1 + y"), ("0.9 - 0.3*t*y", "1 + x*t"), ("0.6", "1 + y")]
)
def test_a_manufactured_solution_converges_in_space(order, weight):
    data = {"shape": "sin(2*x + y)", "curvature": "-5*sin(2*x + y)", "weight": weight}
    errors = [error(manufactured(order, fp.rectangle(1, n), **data), tolerance=1e-5) for n in (8, 16)]
    assert observed_order(errors) == pytest.approx(2, abs=0.15)
    assert errors[-1] < 1e-2


def by_position(t, order, cells):
    """Lumped linear elements for  D^order(x) u = u_xx,  with u(0) = 1 and u(1) = 0."""
    x = np.linspace(0, 1, cells + 1)[1:-1]

    def transform(s):
        bands = np.outer([-1, 2, -1], np.ones(cells - 1)) * cells**2 + np.outer([0, 1, 0], s ** order(x))
        return solve_banded((1, 1), bands, np.eye(cells - 1)[0] * cells**2 / s)

    return invert(transform, t)


@pytest.mark.parametrize("method", [{}, {"projection": True}])
def test_an_order_by_position_holds_over_many_decades(method):
    boundary, times = {"left": fp.Dirichlet(1), "right": fp.Dirichlet(0)}, np.logspace(-4, 2, 4)
    field = fp.Field(order=lambda x: 0.3 + 0.7 * x, diffusivity=1, boundary=boundary)
    problem = fp.Problem(fp.interval(1, 100), {"u": field}, mass="lumped")
    solution = fp.solve(problem, end=100, tolerance=1e-5, times=times, method=method)
    exact = [by_position(t, lambda x: 0.3 + 0.7 * x, 100) for t in times]
    assert np.abs(solution["u"][1:, 1:-1] - exact).max() < 1e-5
    assert bool(solution.basis_size) == bool(method)
    assert fp.solve(problem, end=1, steps=20).factorisations == 1


@pytest.mark.parametrize("timing", [{"steps": 200}, {"tolerance": 1e-5}])
def test_an_order_by_position_may_cross_1(timing):
    field = fp.Field(order="0.75 + 0.5*x", diffusivity=0, source=1, initial_rate=3)
    solution = fp.solve(fp.Problem(fp.interval(1, 5), {"u": field}, mass="lumped"), end=2, **timing)
    exact = [2**a / math.gamma(1 + a) + 6 * (a > 1) for a in np.linspace(0.75, 1.25, 6)]
    assert solution.frame()["u"] == pytest.approx(exact, rel=5e-5)


def test_an_order_from_the_cells_equals_that_by_region():
    def run(order):
        field = fp.Field(order=order, diffusivity=1, capacity="1 + x", initial="x")
        problem = fp.Problem(fp.interval(1, 8), {"u": field}, regions={"a": "x < 0.5", "b": "x > 0.5"})
        return fp.solve(problem, end=1, steps=10).frame()["u"]

    assert run(np.repeat([0.41, 0.47], 4)) == pytest.approx(run({"a": 0.41, "b": 0.47}), rel=1e-12)


@pytest.mark.parametrize(("timing", "accuracy"), [({"steps": 201}, 2e-4), ({"tolerance": 1e-6}, 1e-6)])
def test_an_order_that_jumps_acts_on_the_whole_past(timing, accuracy):
    def order(t):
        return 0.9 if t < 0.5 else 0.3

    def rhs(t, y):
        a = order(t)
        return 2 * t ** (2 - a) / math.gamma(3 - a) * hyp1f1(1 - a, 3 - a, -2 * t) + t**4 - y**2

    memory = [fp.Term("where(t < 0.5, 0.9, 0.3)", tempering=2)]
    ode = fp.solve_ode(rhs, [0.0], memory=memory, end=1, times=[0.4, 0.7, 1], **timing)
    assert ode.y[0] == pytest.approx(ode.t**2, abs=accuracy)


@pytest.mark.parametrize("timing", [{"steps": 100}, {"tolerance": 1e-4}])
def test_a_body_and_its_bath_of_one_changing_order_keep_their_sum(timing):
    field = fp.Field(
        order="0.9 - 0.5*t", diffusivity=1, initial=1, boundary={"left": fp.Contact("bath", 2, 5)}
    )
    bath = fp.Compartment(volume=3, order="0.9 - 0.5*t")
    series = fp.solve(
        fp.Problem(fp.interval(1, 8), {"u": field}, compartments={"bath": bath}), end=1, **timing
    ).series
    assert series["u:total"] + 3 * series["bath"] == pytest.approx(1, abs=1e-5)
    assert series["bath"][-1] > 0.1


@pytest.mark.parametrize("timing", [{"step": 0.02}, {"tolerance": 1e-4}])
def test_a_stopped_run_resumes_to_the_unbroken_one_and_its_history_does_not_grow(timing, tmp_path):
    problem, sizes = manufactured(ORDERS["both"], fp.interval(1, 50)), []
    for last in (5, 15):
        for snapshot in fp.iterate(problem, end=1, output=tmp_path, resume=True, **timing):
            if snapshot.number == last:
                break
        sizes.append((tmp_path / "checkpoint.npz").stat().st_size)
    assert sizes[1] < 1.1 * sizes[0]
    resumed = fp.solve(problem, end=1, output=tmp_path, resume=True, **timing)
    assert resumed.frame()["u"] == pytest.approx(fp.solve(problem, end=1, **timing).frame()["u"], rel=1e-13)


@pytest.mark.parametrize("accuracy", [1e-4, 1e-8, 1e-12])
@pytest.mark.parametrize("tempering", [0.0, 3.0])
def test_one_set_of_rates_serves_every_order(tempering, accuracy):
    shared, orders = SharedModes(tempering, 1e-5, 1e3, accuracy), np.array([0, 1e-9, 0.1, 0.5, 0.999, 1])
    s = np.outer([1, 1j], np.geomspace(1e-3, 7e5, 300))
    weights, slopes = shared.weights(orders, np.ones(1))
    for order, column, slope in zip(orders, weights.T, slopes, strict=True):
        exact = s * (s + tempering) ** (order - 1)
        assert np.abs(Modes(shared.rates, column, slope)(s) / exact - 1).max() < 2 * accuracy


@pytest.mark.parametrize("timing", [{"steps": 10}, {"tolerance": 1e-3}])
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"order": "0.5 + 2*x"}, r"order: it is 2\.\d+ at x = .*between 0 and 2"),
        ({"order": "0.5 + t"}, r"order: at t = 0\.[56]\d* it is 1\.\d+\. Keep it between 0 and 1"),
        ({"order": "0.5 - t*x"}, r"order: at t = .* it is -.* at x = "),
        ({"order": "0.5 + 0.1*u"}, "order: a dependence on the field"),
        ({"order": "0.5 + 0.1*x", "initial_rate": 1}, "initial_rate: only an order above 1"),
        ({"memory": fp.Term(0.5, "x - 0.5")}, r"memory\[0\].weight: it is -.*0 or more"),
        ({"memory": fp.Term(0.5, "x > 0.5")}, r"memory\[0\].weight: in some cells all weights are zero"),
        ({"memory": fp.Term(0.5, tempering="x")}, r"memory\[0\].tempering: it must be a constant"),
    ],
)
def test_bad_laws_are_refused_with_their_place(keys, message, timing):
    with pytest.raises(fp.InputError, match=f"fields.u.{message}"):
        fp.solve(
            fp.Problem(fp.interval(1, 4), {"u": fp.Field(diffusivity=1, initial="x", **keys)}),
            end=1,
            **timing,
        )


def test_the_options_of_the_quadrature_are_refused_with_an_order_by_time():
    with pytest.raises(fp.InputError, match=r"method.weight_order: .*a memory law that changes with time"):
        error(manufactured(ORDERS["time"], fp.interval(1, 4)), steps=10, method={"weight_order": 3})
