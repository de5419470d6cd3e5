"""Fast binding, dissolution and dry soil, against closed forms and finite differences with SciPy's BDF."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.sparse import diags_array

import fracpde as fp


def traps(order, mesh, k, p, n, diffusivity, supply):
    parameters, rate = {"k": k, "p": p, "n": n}, "k*c*(n - b) - p*b"
    c = fp.Field(
        order=order, diffusivity=diffusivity, reaction=f"-({rate})", boundary={"left": fp.Dirichlet(supply)}
    )
    return fp.Problem(
        mesh, {"c": c, "b": fp.Field(order=order, diffusivity=0, reaction=rate)}, parameters=parameters
    )


@pytest.mark.parametrize(
    ("order", "mesh", "pace"),
    [
        (1, fp.interval(1e-3, 12), {"tolerance": 1e-3}),
        (0.6, fp.rectangle([1e-3, 1e-4], [12, 1]), {"tolerance": 1e-3}),
        (1, fp.interval(1e-3, 12), {"steps": 20}),
    ],
)
def test_deep_traps_fill_behind_the_front_of_the_closed_form(order, mesh, pace):
    """With few atoms in motion, the front of order 1 is at √(2 D c0 t / n), and no trap holds two."""
    problem = traps(order, mesh, k=1e-16, p=0.01, n=5e25, diffusivity=2e-9, supply=1e20)
    solution = fp.solve(problem, end=5e7 ** (1 / order), **pace)
    assert solution["b"].max() <= 5e25 * (1 + 1e-4)
    assert min(solution["b"].min() / 5e25, solution["c"].min() / 1e20) > -1e-4
    front = solution.series["b:total"][-1] / 5e25 / (1e-4 if mesh.dimension == 2 else 1)
    # With memory, the traps behind the front go on drawing, so the first moment has the closed form.
    x = solution.points[:, 0]
    moment = np.trapezoid(
        (x * solution["b"][-1] / 5e25)[solution.points[:, 1] == 0], x[solution.points[:, 1] == 0]
    )
    assert moment == pytest.approx(2e-7 / math.gamma(1 + order), rel=0.01)
    assert front == pytest.approx((2 * moment) ** 0.5, rel=0.02)


def test_a_subdivided_run_reports_at_its_steps_and_resumes(tmp_path):
    problem = traps(1, fp.interval(1, 8), k=1e3, p=1, n=100, diffusivity=1, supply=1)
    whole = fp.solve(problem, end=10, steps=10, times=[4.5])
    assert whole.series["t"] == pytest.approx(np.arange(11))
    assert whole.implicit_steps > 10
    reference = fp.solve(problem, end=10, times=[4.5], tolerance=1e-5)
    assert whole["b"] == pytest.approx(reference["b"], abs=0.1)
    steps = fp.iterate(problem, end=10, steps=10, times=[4.5], output=tmp_path)
    assert [next(steps).number for _ in range(4)] == [0, 1, 2, 3]
    steps.close()
    resumed = fp.solve(problem, end=10, steps=10, times=[4.5], output=tmp_path, resume=True)
    assert resumed["b"] == pytest.approx(whole["b"], rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("pace", [{"steps": 10}, {"tolerance": 1e-3}])
def test_an_ode_binds_no_more_than_its_sites(pace):
    def rates(t, y):
        binding = 1e6 * y[0] * (1 - y[1]) - 1e-2 * y[1]
        return [0.3 - binding, binding]

    assert fp.solve_ode(rates, [0.0, 0.0], order=1, end=10, **pace).y[:, -1] == pytest.approx(
        [2, 1], abs=0.01
    )


def test_a_solid_that_dissolves_within_a_step_does_not_turn_negative():
    rate = "200*max(s, 0)^(2/3)*(1 - c)"
    c = fp.Field(order=1, diffusivity=1, initial=1, reaction=rate, boundary={"right": fp.Dirichlet(0)})
    s = fp.Field(order=1, diffusivity=0, initial=4, reaction=f"-{rate}")
    solution = fp.solve(fp.Problem(fp.interval(1, 100), {"c": c, "s": s}), end=2, steps=200)
    assert solution.series["s:total"][-1] == pytest.approx(0.1620, abs=2e-4)  # From finite volumes.
    assert solution["s"].min() > -4e-4


def test_water_infiltrates_a_dry_column_under_gravity():
    """Richards' equation for the total head h = p + x, with van Genuchten's curves of a sandy loam."""
    n, m, length, end = 1.89, 1 - 1 / 1.89, 20.0, 2.0

    def conductivity(saturation):
        return 4.42 * np.sqrt(saturation) * (1 - (1 - saturation ** (1 / m)) ** m) ** 2

    def rates(t, saturation, dx=length / 200):
        saturation = np.r_[saturation, (1 + 0.75**n) ** -m]
        p, k = -((saturation ** (-1 / m) - 1) ** (1 / n)) / 0.075, conductivity(saturation)
        flux = (k[1:] + k[:-1]) / 2 * (np.diff(p) / dx + 1)
        return np.diff(flux, prepend=-flux[0]) / dx / 0.345

    x = np.linspace(0, length, 201)
    dry = (1 + (0.075 * (280 + x[:-1])) ** n) ** -m
    band = diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(200, 200))
    wet = solve_ivp(rates, (0, end), dry, method="BDF", rtol=1e-5, jac_sparsity=band).y[:, -1]
    water = np.trapezoid(0.065 + 0.345 * np.r_[wet, (1 + 0.75**n) ** -m], x)

    saturation = "(1 + (0.075*abs(h - x))^n)^-m"
    head = fp.Field(
        order=1,
        storage="0.065 + 0.345*where(h < x, Se, 1) + 1e-8*h",
        diffusivity="4.42*where(h < x, sqrt(Se)*(1 - (1 - Se^(1/m))^m)^2, 1)",
        initial=-280,
        boundary={"right": fp.Dirichlet(length - 10)},
    )
    problem = fp.Problem(fp.interval(length, 40), {"h": head}, parameters={"n": n, "m": m, "Se": saturation})
    solution = fp.solve(problem, end=end, tolerance=3e-3)
    assert solution.series["h:stored"][-1] == pytest.approx(water, rel=0.01)
    assert solution["h"].min() > -281


def test_a_pulse_shorter_than_a_step_keeps_its_mass_with_freundlich_s_isotherm():
    ends = {"left": fp.Incoming("t < 0.23"), "right": fp.Outflow()}
    u = fp.Field(order=1, storage="0.3*u + 0.5*u^0.5", diffusivity=0.001, drift=[1], boundary=ends)
    solution = fp.solve(fp.Problem(fp.interval(1, 20), {"u": u}), end=0.6, steps=2, every=0.3)
    assert solution.series["u:stored"][1:] == pytest.approx(0.23, rel=1e-3)  # None has left yet.
    assert solution["u"].min() > -1e-4


def test_a_fixed_step_does_not_rest_on_the_unstable_root_of_a_wall():
    wall = {"right": fp.Flux("26*(0.01 + u*(0.99 - u))")}
    problem = fp.Problem(fp.interval(1, 40), {"u": fp.Field(order=0.35, diffusivity=0.34, boundary=wall)})
    fixed, adaptive = (fp.solve(problem, end=1, **pace)["u"][-1] for pace in ({"steps": 20}, {}))
    assert fixed == pytest.approx(adaptive, abs=1e-3)
    assert fixed[-1] == pytest.approx(1, abs=0.03)


def test_a_mild_reaction_at_degree_2_shortens_no_step():
    u = fp.Field(order=0.7, diffusivity=0.2, reaction="-0.5*u^2", boundary={"left": fp.Dirichlet(1)})
    assert fp.solve(fp.Problem(fp.rectangle(1, 8), {"u": u}, degree=2), end=1).steps < 70
