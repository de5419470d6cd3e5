"""Stiff and runaway reactions: the answer is right, or the user is told."""

import numpy as np
import pytest
from slab import invert, slab_problem

import fracpde as fp

CELLS = 50


def exchange(k, orders):
    """A diffusing field and an immobile one, and their amplitudes of cos πx at t = 1."""
    a, b = orders
    fields = {
        "u": fp.Field(order=a, diffusivity=0.1, reaction="k*(v - u)", initial="cos(pi*x)"),
        "v": fp.Field(order=b, diffusivity=0, reaction="k*(u - v)", initial=0),
    }
    angle = np.pi / CELLS
    eigenvalue = 0.1 * 6 * CELLS**2 * (1 - np.cos(angle)) / (2 + np.cos(angle))
    exact = invert(
        lambda s: np.linalg.solve([[s**a + k + eigenvalue, -k], [-k, s**b + k]], [s ** (a - 1), 0]), 1.0
    )
    return fp.Problem(fp.interval(1.0, CELLS), fields, parameters={"k": k}), exact


def amplitudes(solution):
    return [solution.frame()[name][0] for name in "uv"]


@pytest.mark.parametrize("orders", [(1, 1), (0.5, 0.5), (0.3, 0.9)])
@pytest.mark.parametrize("k", [1, 1e3, 1e6, 1e9])
def test_an_exchange_is_right_at_any_rate(k, orders):
    problem, exact = exchange(k, orders)
    assert amplitudes(fp.solve(problem, end=1, step=0.01)) == pytest.approx(exact, rel=1e-4)


def test_a_fast_exchange_is_right_under_a_tolerance():
    problem, exact = exchange(1e6, (0.8, 0.8))
    assert amplitudes(fp.solve(problem, end=1, tolerance=1e-4)) == pytest.approx(exact, rel=1e-4)


def test_a_penalty_that_swamps_the_solution_draws_a_warning_whose_remedy_works():
    problem, exact = exchange(1e6, (0.8, 0.8))
    with pytest.warns(fp.FracpdeWarning, match='may be wrong.*scheme = "implicit"'):
        fp.solve(problem, end=1, step=0.01, method=fp.Method(kappa=2e6))
    mended = fp.solve(problem, end=1, step=0.01, method=fp.Method(scheme="implicit"))
    assert amplitudes(mended) == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("steps", [5, 10, 40])
def test_a_needlessly_large_penalty_draws_a_warning(steps):
    problem = slab_problem(order=0.6, initial=0.0, left=1.0, reaction="-u**2/2")
    with pytest.warns(fp.FracpdeWarning, match="penalty κ outweighs"):
        fp.solve(problem, end=1, steps=steps, method=fp.Method(kappa=1e3))


def test_fast_binding_reaches_its_equilibrium_and_conserves_mass():
    rate = "1e6*(u*(1 - v) - 0.5*v)"
    fields = {
        "u": fp.Field(order=0.7, diffusivity=1.0, reaction=f"-{rate}", initial="1 + cos(pi*x)"),
        "v": fp.Field(order=0.7, diffusivity=0, reaction=rate, initial=0),
    }
    solution = fp.solve(fp.Problem(fp.interval(1.0, CELLS), fields), end=1, step=0.01)
    u, v = solution.frame().values()
    assert v == pytest.approx(u / (u + 0.5), abs=1e-5)
    assert solution.series["u:total"] + solution.series["v:total"] == pytest.approx(1, abs=1e-7)


def test_a_reaction_that_stiffens_late_is_followed():
    # u' = −k(t) (u − cos t) − sin t has the solution cos t, whatever k does.
    problem = slab_problem(
        order=1, initial=1.0, reaction="-where(t > 0.5, 1e5, 1)*(u - cos(t)) - sin(t)", boundary={}
    )
    solution = fp.solve(problem, end=1, step=0.01, every=0.01)
    assert solution["u"][:, 0] == pytest.approx(np.cos(solution.times), abs=2e-4)


@pytest.mark.parametrize("pace", [{"steps": 100}, {"tolerance": 1e-3}])
def test_the_units_of_one_unknown_do_not_matter_to_it(pace):
    def ode(unit):
        run = fp.solve_ode(lambda t, y: [-y[0], -50 / unit * y[1] ** 2], [1, unit], order=0.7, end=1, **pace)
        return run.y[1, -1] / unit

    def pde(unit):
        fields = {
            "p": fp.Field(order=1, diffusivity=1, initial="1e5*(1 + x)"),
            "c": fp.Field(order=0.7, diffusivity=0.01, reaction=f"-{50 / unit}*c**2", source=50 * unit),
        }
        return fp.solve(fp.Problem(fp.interval(1, 10), fields), end=1, **pace).frame()["c"][0] / unit

    for scaled in (ode, pde):
        assert [scaled(1e-14), scaled(1e9)] == pytest.approx([scaled(1)] * 2, rel=1e-7)


def test_a_field_that_holds_only_rounding_does_not_keep_the_others_from_converging():
    fields = {
        "u": fp.Field(order=0.7, diffusivity=0.1, reaction="-u**2", initial="1 + x"),
        "v": fp.Field(order=0.7, diffusivity=0.1, reaction="-(3*v)**2/9", initial="1 + x"),
        "gap": fp.Field(order=0.7, diffusivity=0.1, reaction="u - v"),
    }
    solution = fp.solve(
        fp.Problem(fp.interval(1, 10), fields), end=1, steps=50, method={"scheme": "implicit"}
    )
    assert np.abs(solution["gap"]).max() < 1e-10
    assert solution.factorisations < 10


@pytest.mark.parametrize("steps", [50, 100, 400])
def test_reactions_that_oscillate_are_not_wound_up(steps):
    fields = {
        "u": fp.Field(order=0.8, diffusivity=0, reaction="30*v", initial=1),
        "v": fp.Field(order=0.8, diffusivity=0, reaction="-30*u"),
    }
    u = fp.solve(fp.Problem(fp.interval(1, 2), fields), end=1, steps=steps).frame()["u"]
    assert u == pytest.approx(fp.mittag_leffler(-900, 1.6), abs=1e-5)


def oscillator_beside_a_sink(order, matrix):
    """On the left D^α y = matrix y. The fast decay on the right sets the penalty for both."""
    names = "uvw"[: len(matrix)]
    fields = {}
    for name, row in zip(names, matrix, strict=True):
        swing = " + ".join(f"{rate}*{other}" for rate, other in zip(row, names, strict=True))
        reaction = f"where(x < 0.5, {swing}, -150*{name})"
        fields[name] = fp.Field(order=order, diffusivity=0, reaction=reaction, initial=float(name == "u"))
    return fp.Problem(fp.interval(1, 3), fields, mass="lumped")


@pytest.mark.parametrize(
    "order, matrix",
    [
        (1, [[0, 10], [-10, 0]]),
        (0.9, [[0, 15], [-15, 0]]),
        (1, [[0, 6, -6], [-6, 0, 6], [6, -6, 0]]),
    ],
)
def test_a_penalty_that_winds_up_an_oscillation_draws_a_warning_whose_remedies_work(order, matrix):
    problem = oscillator_beside_a_sink(order, matrix)
    rates, vectors = np.linalg.eig(matrix)
    times = [0.25, 0.5, 0.75, 1.0]
    weights = vectors[0] * np.linalg.inv(vectors)[:, 0]
    exact = [(weights @ fp.mittag_leffler(rates * t**order, order)).real for t in times]

    def error(**settings):
        return np.abs(fp.solve(problem, end=1, times=times, **settings)["u"][1:, 0] - exact).max()

    with pytest.warns(fp.FracpdeWarning, match='may be wrong.*scheme = "implicit"'):
        assert error(steps=200) > 0.1
    assert error(steps=200, method=fp.Method(scheme="implicit")) < 0.01
    assert error(steps=1000) < 0.01


def test_the_errors_of_a_driven_exchange_do_not_pile_up():
    fields = {
        "u": fp.Field(order=1, diffusivity=0, reaction="50*(v - u)", source="5*cos(5*t)"),
        "v": fp.Field(order=1, diffusivity=0, reaction="50*(u - v)"),
    }
    solution = fp.solve(fp.Problem(fp.interval(1, 2), fields), end=60, step=0.01)
    assert solution.implicit_steps == 2
    assert sum(solution.frame().values()) == pytest.approx(np.sin(300), abs=0.05)


def test_opposed_reactions_that_do_not_oscillate_stay_semi_implicit():
    matrix = np.array([[-100.0, 45.0], [-45.0, 0.0]])
    fields = {
        "u": fp.Field(order=1, diffusivity=0, reaction="-100*u + 45*v", initial=1),
        "v": fp.Field(order=1, diffusivity=0, reaction="45 - 45*u"),
    }
    solution = fp.solve(fp.Problem(fp.interval(1, 2), fields), end=1, steps=100)
    assert np.isreal(np.linalg.eigvals(matrix)).all()
    assert [u[0] for u in solution.frame().values()] == pytest.approx(np.linalg.solve(matrix, [0, -45]))
    assert solution.implicit_steps == 2


def test_growth_that_a_step_cannot_follow_draws_a_warning_whose_remedy_works():
    problem = slab_problem(order=0.7, reaction="1e3*(u - u**3)", initial=0.05, boundary={})
    with pytest.warns(fp.FracpdeWarning, match="even in sign.*tolerance"):
        fp.solve(problem, end=1, steps=100)
    assert fp.solve(problem, end=1, tolerance=1e-3).frame()["u"] == pytest.approx(1, abs=1e-3)


def test_growth_that_diffusion_holds_back_draws_no_warning():
    problem = slab_problem(order=0.5, diffusivity=1.0, reaction="5*u", initial="sin(pi*x)")
    u = fp.solve(problem, end=100, steps=100).frame()["u"]
    assert u.max() == pytest.approx(fp.mittag_leffler((5 - np.pi**2) * 10, 0.5), rel=1e-3)


def test_a_blow_up_at_a_fixed_step_is_an_error_with_advice():
    problem = slab_problem(order=0.7, initial=1.0, reaction="u**2", boundary={})
    with pytest.raises(fp.ComputationError, match=r"finite at t = 0\.[45].*smaller step"):
        fp.solve(problem, end=2, step=0.002)


@pytest.mark.parametrize(
    ("iteration", "cause"),
    [("newton", r"at t = (0\.9|1\.0).*blows up"), ("fixed-point", "did not converge at t = ")],
)
def test_an_iteration_that_fails_says_so(iteration, cause):
    with pytest.raises(fp.ComputationError, match=cause):
        fp.solve_ode(
            lambda t, y: y**2,
            [1.0],
            order=1,
            end=2,
            steps=20,
            method=fp.Method(scheme="implicit", iteration=iteration),
        )
