"""Memory on the flux, against Laplace inversion and closed forms."""

import mpmath
import numpy as np
import pytest
from scipy.special import erfcx

import fracpde as fp

PROJECTED = {"tolerance": 1e-5, "method": {"projection": True}}
HALVES = {"a": "x < 0.5", "b": "x > 0.5"}
SINK = {"right": fp.Dirichlet(0)}


def problem(cells=20, degree=2, regions=None, compartments=None, **keys):
    field = {"memory_acts_on": "flux", "diffusivity": 1} | keys
    mesh = fp.interval(1, cells)
    return fp.Problem(mesh, {"u": field}, degree=degree, regions=regions, compartments=compartments)


def inverse(transform, t):
    return float(mpmath.invertlaplace(transform, t))


def assert_converges(value, exact, floor=1e-6):
    """Second order with one factorisation at a fixed step, and the tolerance on the mesh and projected."""
    coarse, fine = (abs(value(steps=steps) - exact) for steps in (30, 60))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1) and fine < 1e-3 * abs(exact)
    assert value(tolerance=1e-5) == pytest.approx(exact, rel=floor)
    assert value(**PROJECTED) == pytest.approx(exact, rel=10 * floor)


def last(stated, column, end):
    def value(**stepping):
        solution = fp.solve(stated, end=end, **stepping)
        assert "steps" not in stepping or solution.factorisations == 1
        assert bool(solution.basis_size) == ("method" in stepping)
        return solution.series[column][-1]

    return value


@pytest.mark.parametrize(
    ("law", "symbol"),
    [
        ([{"order": 0.2, "weight": 3}], lambda s: 3 * s**0.2),
        ([{"order": 1}, {"order": 0.5, "weight": 2}], lambda s: s + 2 * s**0.5),
        # Rayleigh-Stokes: u' = (1 + D^0.5) u_xx, with the derivative of Riemann and Liouville.
        ([{"laplace": "s/(1 + s^0.5)"}], lambda s: s / (1 + s**0.5)),
    ],
)
def test_a_slab_drains_as_its_transform_says(law, symbol):
    exact = inverse(lambda s: (1 - mpmath.tanh(symbol(s) ** 0.5) / symbol(s) ** 0.5) / s, 0.3)
    assert_converges(last(problem(memory=law, initial=1, boundary=SINK), "u:total", 0.3), exact)


def test_two_orders_side_by_side_keep_their_mass():
    stated = problem(
        regions=HALVES, order={"a": 0.5, "b": 0.9}, initial={"a": 1, "b": 0}, degree=1, cells=200
    )

    def transform(s):
        # A layer takes up  s tanh(q/2)/q  times the value at the contact, where q² = s^order.
        first, second = (mpmath.tanh(s ** (order / 2) / 2) / s ** (order / 2) for order in (0.5, 0.9))
        return first / (first + second) / s / mpmath.cosh(s**0.45 / 2)

    def value(**stepping):
        solution = fp.solve(stated, end=0.2, **stepping)
        np.testing.assert_allclose(solution.series["u:total"], 0.5, rtol=1e-10)
        np.testing.assert_allclose(solution.series["u:held"], 0, atol=1e-10)
        return solution["u"][-1, -1]

    assert_converges(value, inverse(transform, 0.2), floor=1e-5)


@pytest.mark.parametrize(
    ("law", "response"),
    [
        ({"order": "0.3 + 0.6*x"}, lambda s, x: s ** (0.7 - 0.6 * x)),
        ({"memory": [{"order": 1}, {"order": 0.5, "weight": "3*x"}]}, lambda s, x: 1 / (1 + 3 * x / s**0.5)),
    ],
)
def test_a_law_by_position_equals_the_transform_of_the_elements(law, response):
    solution = fp.solve(problem(10, 1, **law, initial="x < 0.5"), end=0.3, tolerance=1e-7)
    points = (np.arange(10)[:, None] + 0.5 + np.array([-1, 1]) / 12**0.5) / 10
    slopes = np.diff(np.eye(11), axis=0)
    mass = (abs(slopes).T @ abs(slopes) + np.diag(abs(slopes).sum(axis=0))) / 60
    exact = 0
    for angle in (np.arange(12) + 0.5) * np.pi / 12:  # Weideman's rule on Talbot's contour.
        s = 80 * (-0.6122 + 0.5017 * angle / np.tan(0.6407 * angle) + 0.2645j * angle)
        ds = 0.5017 * (1 / np.tan(0.6407 * angle) - 0.6407 * angle / np.sin(0.6407 * angle) ** 2) + 0.2645j
        matrix = s * mass + 10 * slopes.T @ np.diag(response(s, points).mean(axis=1)) @ slopes
        exact += (np.exp(0.3 * s) * 80 * ds * np.linalg.solve(matrix, mass @ solution["u"][0])).imag / 12
    np.testing.assert_allclose(solution["u"][-1], exact, rtol=2e-7)


def test_a_force_that_changes_moves_a_cloud_by_its_present_value():
    u = fp.Field(order=0.6, memory_acts_on="flux", diffusivity=0.2, drift="sin(t)", initial="exp(-(x-15)^2)")
    exact = float(mpmath.quad(lambda t: mpmath.sin(t) * t**-0.4, [0, 1, 2 * np.pi]) / mpmath.gamma(0.6))
    assert exact == pytest.approx(0.4910, abs=5e-5)

    def error(**stepping):
        solution = fp.solve(fp.Problem(fp.interval(30, 100), {"u": u}), end=2 * np.pi, **stepping)
        return abs(np.average(solution.points[:, 0] - 15, weights=solution["u"][-1]) - exact)

    assert error(tolerance=1e-4) < 1e-5
    assert np.log2(error(steps=50) / error(steps=100)) == pytest.approx(2, abs=0.1)


def test_a_reaction_is_a_real_rate():
    exact = inverse(lambda s: 1 / (s + 3) + 1 / (s + 3 + np.pi**2 * s**0.5), 0.4)
    stated = problem(order=0.5, initial="1 + cos(pi*x)", reaction="-3*u")
    for stepping, error in (({"steps": 200}, 1e-4), (PROJECTED, 1e-5)):
        assert fp.solve(stated, end=0.4, **stepping)["u"][-1, 0] == pytest.approx(exact, rel=error)


@pytest.mark.parametrize("beta", [0.3, 0.9])
def test_the_cable_equation_as_the_theory_page_writes_it(beta):
    u = {"diffusivity": 1, "initial": "cos(pi*x)"}
    fields = {
        "u": u | {"order": 0.6, "reaction": "-2*w"},
        "w": {"order": 0.3, "diffusivity": 0, "reaction": "u"},
    }
    if beta < 0.6:
        law = [{"order": 0.6}, {"order": 0.3, "weight": 2}]
        fields = {"u": u | {"memory": law, "source": "-2*cos(pi*x)*t^-0.3/gamma(0.7)"}}
    solution = fp.solve(fp.Problem(fp.interval(1, 12), fields, degree=2), end=1, tolerance=1e-4)
    exact = inverse(lambda s: 1 / (s + np.pi**2 * s**0.4 + 2 * s ** (1 - beta)), 1)
    assert solution["u"][-1, 0] == pytest.approx(exact, rel=3e-4)


def test_a_diffusivity_multiplies_the_remembered_gradient():
    # A second field stands for the factor 2 from the start, which the first must read at each step.
    u = {"order": 0.5, "memory_acts_on": "flux", "diffusivity": "v", "initial": "cos(pi*x)"}
    v = {"order": 1, "diffusivity": 0, "storage": "v^3", "initial": 2}
    stated = fp.Problem(fp.interval(1, 10), {"u": u, "v": v}, degree=2)
    for stepping in ({"steps": 80}, {"tolerance": 1e-3}):
        assert fp.solve(stated, end=1, **stepping)["u"][-1, 0] == pytest.approx(erfcx(2 * np.pi**2), rel=2e-4)


@pytest.mark.parametrize("right", [fp.Dirichlet("1 + t"), fp.Flux(0), fp.Outflow()])
def test_the_forms_agree_for_one_order_and_the_inflows_are_rates(right):
    keys = {"order": 0.6, "drift": "2*x", "initial": "x < 0.5", "boundary": {"right": right}}
    flux, storage = (
        fp.solve(problem(8, **keys, memory_acts_on=form), end=0.5, tolerance=1e-7)
        for form in ("flux", "storage")
    )
    np.testing.assert_allclose(flux["u"][-1], storage["u"][-1], rtol=1e-6)
    series = flux.series
    slope = np.gradient(series["u:total"], series["t"], edge_order=2)[-1]
    assert series["u:inflow:right"][-1] == pytest.approx(slope, rel=1e-4, abs=1e-9)


def test_walls_membranes_and_baths_of_any_orders_keep_the_amount():
    stated = problem(
        8,
        regions=HALVES,
        compartments={"bath": fp.Compartment(volume=3, order=1)},
        order={"a": 0.3, "b": 0.8},
        capacity={"a": 2, "b": 0.5},
        initial={"a": 1, "b": 0},
        interfaces=[fp.Interface(("a", "b"), 0.5, 4)],
        boundary={"right": fp.Contact("bath", 2, "1 + u^2")},
    )
    for stepping in ({"steps": 20}, {"tolerance": 1e-3}):
        series = fp.solve(stated, end=5, **stepping).series
        np.testing.assert_allclose(series["u:stored"] + 3 * series["bath"], 1, rtol=1e-9)
        assert series["bath"][-1] > 0.1


def test_mixed_orders_in_the_storage_warn_if_they_change_the_total():
    keys = {
        "regions": HALVES,
        "order": {"a": 0.5, "b": 0.9},
        "initial": "x < 0.5",
        "memory_acts_on": "storage",
    }
    with pytest.warns(UserWarning, match=r'changed by \+\d+.*memory_acts_on = "flux"'):
        fp.solve(problem(8, **keys), end=10, steps=10)
    for opening in ({"boundary": SINK}, {"reaction": "-u"}, {"source": "t < 1"}):
        assert not fp.solve(problem(8, **keys, **opening), end=10, steps=10).warnings


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"order": 1.5, "initial_rate": 0}, "memory_acts_on: it does not go with an order above 1"),
        ({"order": "1 + x", "initial_rate": 0}, "memory_acts_on: it does not go with an order above 1"),
        ({"order": "0.5 + t/9"}, "memory_acts_on: it does not go with a memory law that changes"),
        ({"steady": True, "boundary": SINK}, "memory_acts_on: it does not go with a steady field"),
        ({"order": 0.5, "velocity": 1}, "velocity: it does not go with memory on the flux.*drift"),
        ({"order": 0.5, "storage": "u^3"}, "storage: it does not go with memory on the flux"),
        ({"order": 0.5, "drift": 1, "boundary": {"left": fp.Incoming(1)}}, "left.incoming: it does not go"),
        ({"order": 0.5, "memory_acts_on": "fluxes"}, "memory_acts_on.*flux"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(keys, message):
    with pytest.raises(fp.InputError, match=message):
        fp.solve(problem(4, **keys), end=1, steps=4)


def test_a_fit_finds_the_order(tmp_path):
    times = np.arange(1, 7) / 10
    left = [inverse(lambda s: (1 - mpmath.tanh(s**0.3) / s**0.3) / s, t) * np.exp(-0.5 * t) for t in times]
    np.savetxt(
        tmp_path / "left.csv",
        np.c_[times, left + 2e-5 * (-1) ** np.arange(6)],
        delimiter=",",
        header="t,left",
        comments="",
    )
    (tmp_path / "case.toml").write_text("""
        mesh = { shape = "interval", cells = 16, degree = 2 }
        parameters = { alpha = 0.8, k = 0.2 }
        time = { end = 0.6 }
        fit.parameters = { alpha = [0.1, 1], k = [0, 5] }
        fit.data = [{ file = "left.csv", series = "u:total" }]
        [fields.u]
        order = "alpha"
        memory_acts_on = "flux"
        decay = "k"
        diffusivity = 1
        initial = 1
        boundary.right = { value = 0 }
    """)
    assert fp.fit(fp.load_case(tmp_path / "case.toml")).values == pytest.approx(
        {"alpha": 0.6, "k": 0.5}, rel=1e-3
    )
