"""The stability tools against closed forms, polynomial roots and runs of the schemes."""

import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.polynomial import Polynomial
from scipy.sparse import diags_array

import fracpde as fp
from fracpde import stability

MODEL = {"linear": -1.0, "jacobian": -2.0}
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=25)


def growth_by_roots(step, linear, jacobian, kappa, weights, weight_order, penalty_order):
    """The largest 1/|z| over the zeros at α = 1/2, which are roots of a polynomial in w = √(1 − z)."""
    w = Polynomial([0, 1])
    right = math.sqrt(step) * (linear + jacobian - (jacobian + kappa) * w ** (2 * penalty_order))
    if weights == "bdf":
        roots = (sum(w ** (2 * k) / k for k in range(1, weight_order + 1)) - right**2).roots()
        ratio = sum(roots ** (2 * k - 2) / k for k in range(1, weight_order + 1))
        roots = roots[(roots * np.sqrt(ratio + 0j) / right(roots)).real > 0]
    else:
        gregory = [1, 1 / 4, 13 / 96, 35 / 384, 6271 / 92160, 2211 / 40960][:weight_order]
        roots = (sum(g * w ** (2 * k + 1) for k, g in enumerate(gregory)) - right).roots()
    return np.max(1 / abs(1 - roots[roots.real > 0] ** 2), initial=0)


def polar(low, high):
    return st.builds(lambda r, turn: r * np.exp(1j * turn), st.floats(0.2, 5), st.floats(low, high))


schemes = st.fixed_dictionaries(
    {
        "linear": polar(1.0, 5.0),
        "jacobian": polar(0.1, 6.1),
        "kappa": st.floats(0, 3),
        "weights": st.sampled_from(["newton-gregory", "bdf"]),
        "weight_order": st.integers(1, 6),
        "penalty_order": st.integers(1, 2),
    }
)


@seeded
@given(scheme=schemes, log_step=st.floats(-2, 2))
def test_the_criterion_and_the_region_agree_with_polynomial_roots(scheme, log_step):
    step = 10**log_step
    growth = growth_by_roots(step, **scheme)
    assume(abs(growth - 1) > 1e-4)
    assert stability.is_stable(0.5, step, **scheme) == (growth < 1)
    assert stability.region(0.5, **scheme).contains(math.sqrt(step) * scheme["linear"]) == (growth < 1)


@seeded
@given(scheme=schemes)
def test_the_largest_step_is_where_a_root_first_crosses(scheme):
    limit = stability.largest_step(0.5, **scheme)
    if limit == 0:
        assert abs(np.angle(scheme["linear"] + scheme["jacobian"])) < np.pi / 4
        return
    for step in 0.999 * min(limit, 1e4) * np.geomspace(1e-3, 1, 7):
        assert growth_by_roots(step, **scheme) < 1
    if limit < 1e4:
        assert growth_by_roots(1.001 * limit, **scheme) > 1


@pytest.mark.parametrize("order", [0.02, 0.3, 1.0])
def test_real_coefficients_lose_stability_at_z_equal_minus_one(order):
    expected = 2 * ((1 + order) / (-3 - 4 * (-2 + 0.5))) ** (1 / order)
    assert stability.largest_step(order, kappa=0.5, **MODEL) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("order", "options"),
    [
        (0.2, {"kappa": 0.0}),
        (0.2, {"kappa": 0.4}),
        (0.9, {"kappa": 1.2}),
        (0.5, {"kappa": 0.2, "penalty_order": 1, "weights": "bdf", "weight_order": 3}),
        (0.7, {"kappa": 0.3, "jacobian": -1 + 2j}),
    ],
)
@pytest.mark.filterwarnings("ignore::fracpde.FracpdeWarning")
def test_runs_decay_just_under_the_limit_and_grow_just_over_it(order, options):
    problem = MODEL | options
    limit = stability.largest_step(order, **problem)
    linear, jacobian = problem.pop("linear"), problem.pop("jacobian")

    def last_size(step):
        method = fp.Method(start="implicit", **problem)
        y0 = [1 + 0 * jacobian]
        run = fp.solve_ode(
            lambda t, y: jacobian * y,
            y0,
            order=order,
            end=3000 * step,
            steps=3000,
            linear=linear,
            method=method,
        )
        return abs(run.y[0, -20:]).max()

    factor = (
        1.02 if order < 0.9 else 1.5
    )  # near the unconditional κ the growth rate hardly depends on the step
    assert last_size(limit / factor ** (1 / order)) < 0.25
    assert last_size(limit * factor ** (1 / order)) > 100


@pytest.mark.parametrize(("q", "expected"), [(1, 0.5), (2, 1.25)])
@pytest.mark.parametrize(("weights", "p"), [("newton-gregory", 2), ("bdf", 1)])
def test_the_unconditional_kappa_is_that_of_the_theorem(weights, p, q, expected):
    assert (
        stability.unconditional_kappa(0.6, weights=weights, weight_order=p, penalty_order=q, **MODEL)
        == expected
    )


def test_the_unconditional_kappa_is_sharp_where_the_theorem_does_not_apply():
    scheme = {"linear": -1 + 1j, "jacobian": -2 + 1j, "weights": "bdf", "weight_order": 4, "penalty_order": 2}
    kappa = stability.unconditional_kappa(0.5, **scheme)
    steps = np.geomspace(1e-2, 1e8, 60)
    assert max(growth_by_roots(step, kappa=kappa, **scheme) for step in steps) < 1
    assert max(growth_by_roots(step, kappa=0.99 * kappa, **scheme) for step in steps) > 1


def test_a_mild_reaction_needs_no_kappa_and_a_growing_problem_has_none():
    assert stability.unconditional_kappa(0.5, linear=-4, jacobian=-1) == 0
    assert stability.unconditional_kappa(0.5, linear=-1, jacobian=2) == math.inf


@pytest.mark.parametrize("order", [0.01, 0.1, 0.9])
def test_a_zero_extremely_near_z_equal_one_is_found(order):
    edge = order * np.pi / 2
    assert not stability.is_stable(order, 1e-3, linear=1e-6 * np.exp(0.99j * edge))
    assert stability.is_stable(order, 1e-3, linear=1e-6 * np.exp(1.01j * edge))


def test_neutral_modes_count_as_stable():
    assert stability.is_stable([0.1, 1.0], 0.1, linear=[[-1, 1], [1, -1]])
    assert stability.largest_step(1.0, linear=1j) == math.inf
    assert stability.largest_step(0.5) == math.inf


@pytest.mark.parametrize("copies", [2, 4])
def test_a_multiple_zero_beside_the_circle_is_counted(copies):
    system = {"linear": -np.eye(copies), "jacobian": -2.0}
    assert stability.is_stable(0.5, 0.18 * (1 - 1e-6), **system)
    assert not stability.is_stable(0.5, 0.18 * (1 + 1e-6), **system)


def test_a_sparse_system_is_as_stable_as_its_weakest_mode():
    size = 20
    linear = diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(size, size))
    limit = stability.largest_step(0.7, linear=-4 * np.sin(np.pi / 2 / (size + 1)) ** 2, jacobian=-2)
    assert stability.is_stable(0.7, 0.999 * limit, linear=linear, jacobian=-2)
    assert not stability.is_stable(0.7, 1.001 * limit, linear=linear, jacobian=-2)


@pytest.mark.parametrize(("step", "stable"), [(0.5, True), (5.0, False)])
@pytest.mark.filterwarnings("ignore::fracpde.FracpdeWarning")
def test_the_determinant_predicts_a_run_with_two_orders_and_a_matrix_kappa(step, stable):
    linear, jacobian = np.array([[-1, 0.5], [0, -2]]), np.array([[-2.0, 3], [-1, -1]])
    kappa, order = np.array([[0.5, -0.2], [0.1, 0.3]]), [0.4, 0.9]
    assert stability.is_stable(order, step, linear=linear, jacobian=jacobian, kappa=kappa) == stable
    method = fp.Method(kappa=kappa)
    run = fp.solve_ode(
        lambda t, y: jacobian @ y,
        [1, 1],
        order=order,
        end=200 * step,
        steps=200,
        linear=linear,
        method=method,
    )
    assert (abs(run.y[:, -1]).max() < 1) == stable


def test_backward_euler_is_stable_outside_a_unit_disc():
    xi = np.linspace(-1.01, 3, 28) + 1j * np.linspace(-2, 2, 21)[:, None]
    region = stability.region(1.0, weight_order=1)
    np.testing.assert_allclose(abs(region.boundary - 1), 1)
    np.testing.assert_array_equal(region.contains(xi), abs(xi - 1) > 1)


@pytest.mark.parametrize("kappa", [1.2499, 1.252])
def test_the_region_keeps_its_shape_near_the_unconditional_kappa(kappa):
    edge = 1.5 * math.sqrt(2) / (4 * kappa - 5)  # ξ at z = −1; the region is nearly a disc on (0, edge)
    xi = edge / 2 * (1 + np.outer([0.99, 1.01], np.exp(1j * np.linspace(0.1, 2, 6))))
    expected = [
        growth_by_roots(1.0, x, 2 * x, -kappa * x, "newton-gregory", 2, 2) < 1 for x in xi.ravel().tolist()
    ]
    assert sum(expected) == 6
    assert stability.region(0.5, kappa=kappa, **MODEL).contains(xi).ravel().tolist() == expected


def test_the_plot_frames_the_region():
    axes = stability.region(0.5, **MODEL).plot(Figure().subplots())
    assert -1 < axes.get_xlim()[0] < -math.sqrt(0.18)
    assert len(axes.collections) == 2


@pytest.mark.parametrize(
    ("call", "place"),
    [
        (lambda: stability.largest_step(0.0), "order"),
        (lambda: stability.largest_step(0.5, linear="stiff"), "linear"),
        (lambda: stability.largest_step(0.5, linear=[-1, -2]), "stability"),
        (lambda: stability.largest_step(0.5, weight_order=7), "method.weight_order"),
        (lambda: stability.is_stable(0.5, -1.0), "step"),
        (lambda: stability.is_stable([0.5, 0.6], 1.0, linear=np.eye(3)), "order"),
        (lambda: stability.is_stable(0.5, 1.0, jacobian=[[1], [2, 3]]), "jacobian"),
        (lambda: stability.is_stable(0.5, 1.0, kappa=np.nan), "kappa"),
        (lambda: stability.is_stable(0.5, 1.0, linear=diags_array(np.ones(10**5))), "linear"),
        (lambda: stability.region(0.5, linear=0), "linear"),
        (lambda: stability.region(0.5).plot(Figure().subplots(), extent=(1, 0, 0, 1)), "extent"),
    ],
)
def test_bad_input_is_named(call, place):
    with pytest.raises(fp.InputError, match=f"^{place}:"):
        call()
