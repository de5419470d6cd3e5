"""The default scheme at a fixed step, on rough data."""

import numpy as np
import pytest
from slab import NODES, STEP_DATA, observed_order, slab, slab_problem

import fracpde as fp

ORDERS = [0.2, 0.5, 0.8, 1.0]
ROUGH = {"step": {"initial": STEP_DATA}, "boundary jump": {"initial": 0.0, "left": 1.0}}


def errors_at_end(problem, exact, counts=(64, 128, 256), **options):
    ends = (fp.solve(problem, end=1, steps=count, times=[1], **options).frame()["u"] for count in counts)
    return [np.abs(u - exact).max() for u in ends]


@pytest.mark.parametrize("data", ROUGH)
@pytest.mark.parametrize("order", ORDERS)
def test_rough_data_converge_at_second_order(order, data):
    errors = errors_at_end(
        slab_problem(order=order, **ROUGH[data]), slab(1, lambda s: s**order, **ROUGH[data])
    )
    assert observed_order(errors) == pytest.approx(2, abs=0.1)
    assert errors[-1] < 4e-6


@pytest.mark.parametrize("scheme", ["extrapolated", "taylor", "implicit"])
@pytest.mark.parametrize("order", [0.3, 0.8])
def test_a_linear_reaction_keeps_the_order_whatever_the_penalty(order, scheme):
    # K(u − u0) + 3u = (K + 3)(u − u0) + 3 u0
    exact = slab(1, lambda s: s**order + 3, left=1.0)
    problem = slab_problem(order=order, initial=0.0, left=1.0, reaction="-3*u")
    for kappa in ("auto",) if scheme == "implicit" else ("auto", 2.5, 6.0):
        errors = errors_at_end(problem, exact, method=fp.Method(scheme=scheme, kappa=kappa))
        assert observed_order(errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("reaction", [None, "u - u**3"])
@pytest.mark.parametrize("data", ROUGH)
@pytest.mark.parametrize("order", ORDERS)
def test_the_first_steps_do_not_overshoot(order, data, reaction):
    problem = slab_problem(order=order, reaction=reaction, **ROUGH[data])
    values = np.array([state["u"] for state in fp.iterate(problem, end=1 / 16, step=1 / 256)])
    assert values.min() >= -1e-12
    assert values.max() <= 1 + 1e-12


def test_a_rough_nonlinear_problem_is_accurate_with_one_factorisation():
    problem = slab_problem(order=0.8, initial=STEP_DATA, reaction="u - u**3")
    # Steps under a tolerance are another discretisation altogether.
    reference = fp.solve(problem, end=1, tolerance=1e-6, times=[1]).frame()["u"]
    solution = fp.solve(problem, end=1, steps=256)
    assert np.abs(solution.frame()["u"] - reference).max() < 9.6e-6
    assert solution.factorisations == 1


@pytest.mark.parametrize("onset", [0.25, 0.3])
@pytest.mark.parametrize("order", [0.4, 1.0])
@pytest.mark.parametrize("key", ["source", "left"])
def test_data_that_jump_later_keep_second_order(key, order, onset):
    problem = slab_problem(order=order, initial=0.0, **{key: f"where(t > {onset}, 1, 0)"})
    errors = errors_at_end(problem, slab(1 - onset, lambda s: s**order, **{key: 1.0}), (64, 1024))
    assert errors[0] < 2e-4
    assert errors[1] < 2e-4 / 16**2


@pytest.mark.parametrize("order", [0.3, 0.7])
def test_a_reaction_that_switches_on_keeps_second_order(order):
    problem = slab_problem(order=order, initial=1.0, reaction="-where(t > 0.5, 4, 0)*u", boundary={})
    exact = fp.mittag_leffler(-4 * 0.5**order, order)
    errors = errors_at_end(problem, exact, (128, 256, 512), method=fp.Method(kappa=6))
    assert observed_order(errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    ("initial", "left", "right", "point", "expected"),
    [
        ("1.5*sin(pi*x) - 0.5*sin(3*pi*x)", 0, fp.Dirichlet(0), (0.5, 1.0), 0.0884886044437297),
        ("where(x < 0.5, 1, 0)", 0, fp.Dirichlet(0), (0.25, 0.1), 0.107757099864101),
        (0, 1, fp.Flux(0), (0.5, 0.1), 0.535616345352),
    ],
)
def test_half_order_problems_match_their_laplace_inversion(initial, left, right, point, expected):
    boundary = {"left": fp.Dirichlet(left), "right": right}
    problem = slab_problem(order=0.5, diffusivity=1.0, initial=initial, boundary=boundary)
    u = fp.solve(problem, end=point[1], steps=400).frame()["u"]
    assert np.interp(point[0], NODES, u) == pytest.approx(expected, abs=5e-6)


def two_fields(cells):
    """The paper's two-dimensional Case I."""
    bump = "(sin(pi*x)*sin(pi*y))"
    u, v = (f"(mittag_leffler(-t**{order}, {order})*{bump})" for order in (0.2, 0.8))
    common = {"diffusivity": 1.0, "initial": bump, "boundary": {"default": fp.Dirichlet(0)}}
    fields = {
        "u": fp.Field(
            order=0.2, reaction="-v*u**2", source=f"(2*pi**2 - 1)*{u} + {v}*{u}**2", exact=u, **common
        ),
        "v": fp.Field(
            order=0.8, reaction="-u*v**2", source=f"(2*pi**2 - 1)*{v} + {u}*{v}**2", exact=v, **common
        ),
    }
    return fp.Problem(fp.rectangle([1, 1], [cells, cells]), fields)


def test_two_coupled_fields_converge_to_the_exact_solution():
    solutions = [fp.solve(two_fields(cells), end=1, steps=4 * cells) for cells in (8, 16, 32)]
    for name in "uv":
        errors = [solution.errors[name]["l2"] for solution in solutions]
        assert observed_order(errors) == pytest.approx(2, abs=0.1)
        assert errors[-1] < 1e-3
    assert [solution.factorisations for solution in solutions] == [2, 2, 2]


def test_fast_and_direct_histories_give_the_same_run():
    fast, direct = (
        fp.solve(two_fields(8), end=10, steps=1000, method=fp.Method(history=history))
        for history in ("modes", "direct")
    )
    for name in "uv":
        assert np.abs(fast[name] - direct[name]).max() < 1e-9


def test_a_pulse_between_steps_is_delivered():
    problem = slab_problem(order=1, initial=0.0, source="exp(-((t - 0.55)/0.005)**2)", boundary={})
    assert fp.solve(problem, end=1, step=0.1).frame()["u"] == pytest.approx(0.005 * np.sqrt(np.pi), rel=1e-5)


def test_frames_between_steps_are_second_order():
    problem, times = slab_problem(order=0.6, initial=STEP_DATA), [0.31, 0.777]
    exact = [slab(t, lambda s: s**0.6, initial=STEP_DATA) for t in times]
    errors = [
        np.abs(fp.solve(problem, end=1, steps=n, times=times)["u"][1:3] - exact).max() for n in (128, 256)
    ]
    assert observed_order(errors) == pytest.approx(2, abs=0.1)
