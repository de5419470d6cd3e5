"""Each kind of wall and contact against an independent solution: the rates in space and in time."""

from math import gamma

import numpy as np
import pytest
from coated_body import CoatedBody, rate
from slab import invert

import fracpde as fp

END = 0.5
BATH = {"volume": 3.0, "order": 0.7, "clearance": 0.8, "partition": 2.0, "permeability": None}


def nodal_error(exact):
    def error(solution):
        values = exact(*solution.points.T[:2])
        return max(
            np.abs(solution[name][-1] - u).max() for name, u in zip(solution.fields, values, strict=True)
        )

    return error


def reacting_wall():
    """u = w − w² (x² − 1) with w = 1 + t² has the inflow −2u² at x = 1."""
    square, fourth = f"{2 / gamma(2.3)}*t^1.3", f"{24 / gamma(4.3)}*t^3.3"
    field = fp.Field(
        order=0.7,
        diffusivity=1,
        initial="2 - x^2",
        source=f"{square} - (2*{square} + {fourth})*(x^2 - 1) + 2*(1 + t^2)^2",
        boundary={"right": fp.Flux("-k*u^2")},
    )
    w = 1 + END**2

    def problem(cells, degree=1):
        return fp.Problem(fp.interval(1, cells), {"u": field}, parameters={"k": 2}, degree=degree)

    return problem, nodal_error(lambda x, _: [w - w**2 * (x**2 - 1)])


def well():
    """The well at x = 1/2 gives 3 (1 − u), and the ends are closed."""
    field = fp.Field(order=0.7, diffusivity=1, wells={"pump": fp.Well([0.5], "3*(1 - u)")})

    def transform(s, x):
        q = s**0.35
        return 3 * np.cosh(q * np.minimum(x, 1 - x)) / s / (2 * q * np.sinh(q / 2) + 3 * np.cosh(q / 2))

    def problem(cells, degree=1):
        return fp.Problem(fp.interval(1, cells), {"u": field}, degree=degree)

    return problem, nodal_error(lambda x, _: [invert(lambda s: transform(s, x), END)])


def wave(key):
    field = {"order": 0.7, "diffusivity": 0.1, key: [0.3, 0], "initial": "sin(2*pi*x + 1)"}
    decay = 0.1 * 4 * np.pi**2 + 0.6j * np.pi

    def transform(s, x):
        return np.sum(
            [
                s**-0.3 / (s**0.7 + z) * np.exp(k * 1j * (2 * np.pi * x + 1)) / (2j * k)
                for k, z in ((1, decay), (-1, decay.conjugate()))
            ],
            axis=0,
        )

    def problem(cells, degree=1):
        sides = [("left", "right"), ("bottom", "top")]
        return fp.Problem(fp.rectangle([1, 0.1], [cells, 1]), {"u": field}, degree=degree, periodic=sides)

    return problem, nodal_error(lambda x, _: [invert(lambda s: transform(s, x), END)])


def cross_diffusion():
    matrix, orders = np.array([[0.3, 0.2], [-0.1, 0.5]]), np.array([0.7, 0.9])
    fields = {
        "u": fp.Field(order=0.7, diffusivity=0.3, cross_diffusivity={"v": 0.2}, initial="cos(pi*x)"),
        "v": fp.Field(order=0.9, diffusivity=0.5, cross_diffusivity={"u": -0.1}),
    }
    amplitudes = invert(lambda s: np.linalg.solve(np.diag(s**orders) + np.pi**2 * matrix, [s**-0.3, 0]), END)

    def problem(cells, degree=1):
        return fp.Problem(fp.interval(1, cells), fields, degree=degree)

    return problem, nodal_error(lambda x, _: np.outer(amplitudes, np.cos(np.pi * x)))


def coated(**keys):
    body = CoatedBody(**keys)
    return body.problem, body.error


CASES = {
    "reacting wall": reacting_wall(),
    "well": well(),
    "slab": coated(),
    "slab with a permeability": coated(permeability=3.0),
    "ball": coated(spherical=True, partition=4.0),
    "ball with a permeability": coated(spherical=True, permeability=3.0),
    "bath": coated(bath=BATH),
    "bath of another order, behind a film": coated(
        spherical=True, bath=BATH | {"order": 1, "permeability": 5.0}
    ),
    "wave by velocity": wave("velocity"),
    "wave by drift": wave("drift"),
    "cross-diffusion": cross_diffusion(),
}
each_case = pytest.mark.parametrize("name", CASES)


@each_case
def test_the_error_is_of_second_order_in_space(name):
    problem, error = CASES[name]
    errors = [error(fp.solve(problem(cells), end=END, tolerance=1e-4, times=[END])) for cells in (32, 64)]
    assert errors[1] < 3e-4
    assert rate(errors) == pytest.approx(2, abs=0.2)


@each_case
def test_the_error_is_of_second_order_at_a_fixed_step(name):
    problem, error = CASES[name]
    solutions = [fp.solve(problem(128, 2), end=END, steps=steps) for steps in (40, 80)]
    errors = [error(solution) for solution in solutions]
    assert errors[1] < 1e-4
    assert rate(errors) == pytest.approx(2, abs=0.15)
    assert name == "reacting wall" or solutions[1].factorisations == 1
    assert name in ("reacting wall", "cross-diffusion") or solutions[1].solves < 85


@each_case
@pytest.mark.parametrize("projection", [False, True])
@pytest.mark.filterwarnings("ignore:method.projection")
def test_the_error_follows_the_tolerance(name, projection):
    problem, error = CASES[name]
    method = fp.Method(projection=projection)
    solution = fp.solve(problem(128, 2), end=END, tolerance=1e-5, times=[END], method=method)
    assert bool(solution.basis_size) == (projection and name != "reacting wall")
    assert error(solution) < 1e-5 * np.abs(solution["u"][-1]).max()
