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
    mended = fp.solve(problem, end=1, step=0.01, method=fp.Method(kappa=2e6, scheme="implicit"))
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


def test_a_blow_up_at_a_fixed_step_is_an_error_with_advice():
    problem = slab_problem(order=0.7, initial=1.0, reaction="u**2", boundary={})
    with pytest.raises(fp.ComputationError, match=r"finite at t = 0\.[45].*smaller step"):
        fp.solve(problem, end=2, step=0.002)


@pytest.mark.parametrize("iteration", ["newton", "fixed-point"])
def test_an_iteration_that_fails_says_so(iteration):
    with pytest.raises(fp.ComputationError, match="did not converge at t = "):
        fp.solve_ode(
            lambda t, y: y**2,
            [1.0],
            order=1,
            end=2,
            steps=20,
            method=fp.Method(scheme="implicit", iteration=iteration),
        )
