"""The methods of the paper that its tables leave out, through the public API."""

from functools import partial

import numpy as np
import paper_equations as paper
import pytest
from scipy.sparse import block_diag, diags_array
from scipy.special import gamma

import fracpde as fp

SCHEMES = {
    "extrapolated": {},
    "taylor": {"scheme": "taylor"},
    "newton": {"scheme": "implicit"},
    "fixed-point": {"scheme": "implicit", "iteration": "fixed-point"},
}
OWN_EXPONENTS = {"derivative": [0.4, 0.8, 1.2], "penalty": [0.7], "extrapolation": [0.3, 0.9]}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"penalty_order": 1, "weights": "bdf", "weight_order": 6},
        {"corrections": [0.4, 0.8], "weight_order": 4},
        {"corrections": OWN_EXPONENTS, "penalty_order": 1, "weights": "bdf"},
    ],
)
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.filterwarnings("ignore:method.*no effect with the implicit scheme")
def test_a_complex_system_with_a_matrix_kappa_obeys_the_papers_equations(scheme, options):
    method = fp.Method(kappa=np.array([[2, 0.5], [-0.2, 3]]), start="implicit", **SCHEMES[scheme], **options)
    run = fp.solve_ode(
        paper.reaction,
        paper.INITIAL,
        order=paper.ORDERS,
        end=0.25,
        steps=8,
        linear=paper.LINEAR,
        method=method,
    )
    np.testing.assert_allclose(run.y, paper.solve(method, 1 / 32, 8), rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        SCHEMES["taylor"] | {"history": "talbot", "base": 3, "window": 30, "contour_points": 40},
        SCHEMES["newton"] | {"history": "hyperbola", "weights": "bdf", "weight_order": 3},
        SCHEMES["fixed-point"] | {"history": "direct", "corrections": [0.4, 0.8]},
        {"penalty_order": 1, "corrections": [0.4]},
        {"weight_order": 5, "corrections": OWN_EXPONENTS},
    ],
)
@pytest.mark.filterwarnings("ignore:method.*no effect with the implicit scheme")
def test_a_pde_takes_the_same_steps_as_its_difference_equations(options):
    def field(order, reaction, initial):
        boundary = {"default": fp.Dirichlet(0.0)}
        return fp.Field(order=order, diffusivity=0.1, reaction=reaction, initial=initial, boundary=boundary)

    fields = {"u": field(0.4, "cos(t) - u*v", "sin(pi*x)"), "v": field(0.8, "u - v**3", "x*(1 - x)")}
    problem = fp.Problem(fp.interval(1.0, 6), fields, mass="lumped")
    pde = fp.solve(problem, end=1, steps=60, method=fp.Method(kappa={"u": 2, "v": 3}, **options))
    inner = np.argsort(pde.points[:, 0])[1:-1]

    x, laplacian = np.arange(1, 6) / 6, diags_array([3.6, -7.2, 3.6], offsets=[-1, 0, 1], shape=(5, 5))
    ode = fp.solve_ode(
        lambda t, y: paper.reaction(t, y.reshape(2, 5)).ravel(),
        np.r_[np.sin(np.pi * x), x * (1 - x)],
        order=np.repeat([0.4, 0.8], 5),
        end=1,
        steps=60,
        linear=block_diag([laplacian] * 2),
        method=fp.Method(kappa=np.repeat([2, 3], 5), **options),
    )
    np.testing.assert_allclose(np.r_[pde["u"][-1, inner], pde["v"][-1, inner]], ode.y[:, -1], atol=1e-9)


def rate_for_a_smooth_solution(initial, steps, **options):
    def reaction(t, y):
        return gamma(8) / gamma(7.5) * t**6.5 + (initial + t**7) ** 2 - y**2

    method = fp.Method(start="implicit", history="direct", **options)
    coarse, fine = (
        fp.solve_ode(reaction, [initial], order=0.5, end=1, steps=n, method=method).y[0, -1] - initial - 1
        for n in (steps, 2 * steps)
    )
    return np.log2(coarse / fine)


@pytest.mark.parametrize("p", range(1, 7))
@pytest.mark.parametrize("family", ["newton-gregory", "bdf"])
def test_the_implicit_scheme_has_the_order_of_its_weights(family, p):
    rate = rate_for_a_smooth_solution(0.0, 48, scheme="implicit", weights=family, weight_order=p)
    assert rate == pytest.approx(p, abs=0.1)


@pytest.mark.parametrize("q", [1, 2])
@pytest.mark.parametrize("scheme", ["extrapolated", "taylor"])
def test_the_semi_implicit_schemes_have_the_order_of_their_penalty(scheme, q):
    rate = rate_for_a_smooth_solution(1.0, 256, scheme=scheme, weight_order=4, penalty_order=q, kappa=6.0)
    assert rate == pytest.approx(q, abs=0.1)


def test_corrected_runs_agree_with_every_history_long_after_the_start():
    def final(history):
        method = fp.Method(history=history, corrections=[0.4, 0.8, 1.2, 1.6])
        return fp.solve_ode(None, [1.0], order=0.4, end=20, step=0.01, linear=-3, method=method).y[0, -1]

    direct = final("direct")
    assert direct == pytest.approx(fp.mittag_leffler(-3 * 20**0.4, 0.4), abs=5e-6)
    assert [final(name) for name in ("modes", "talbot", "hyperbola")] == pytest.approx([direct] * 3, rel=1e-8)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"corrections": np.arange(1, 7) / 10}, "ill-conditioned"),
        ({"corrections": {"penalty": [2.0]}}, "not below penalty_order"),
        ({"corrections": {"extrapolation": [1.0]}, "penalty_order": 1}, "not below penalty_order"),
        ({"corrections": [2.6], "scheme": "implicit"}, r"not below order \+ weight_order"),
    ],
)
def test_risky_exponents_draw_a_warning(options, cause):
    with pytest.warns(fp.FracpdeWarning, match=cause):
        fp.solve_ode(lambda t, y: -(y**2), [1.0], order=0.5, end=0.2, steps=20, method=fp.Method(**options))


def test_corrections_with_an_order_by_region_draw_a_warning_whose_advice_works():
    u = fp.Field(order={"a": 0.9, "default": 0.3}, diffusivity=0.5, boundary={"left": fp.Dirichlet(1)})
    run = partial(fp.solve, fp.Problem(fp.interval(1, 10), {"u": u}, regions={"a": "x < 0.6"}), end=0.1)
    reference = run(tolerance=1e-5)["u"][-1]
    with pytest.warns(fp.FracpdeWarning, match="different orders, from 0.3 to 0.9"):
        assert abs(run(steps=10, method=fp.Method(corrections=[0.3]))["u"][-1] - reference).max() > 0.01
    assert run(steps=10)["u"][-1] == pytest.approx(reference, abs=2e-3)


@pytest.mark.parametrize("scheme", ["newton", "fixed-point"])
def test_an_iteration_without_a_solution_says_so(scheme):
    with pytest.raises(fp.ComputationError, match=f"(?i){scheme}.* did not converge"):
        fp.solve_ode(lambda t, y: y**2, [1.0], order=0.5, end=5, steps=5, method=fp.Method(**SCHEMES[scheme]))
