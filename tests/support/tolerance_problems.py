"""Problems on which a tolerance is judged, each with the truth at all its output times.

The linear ones are solved by Laplace inversion. The nonlinear ones are solved at a tolerance of 1e-10, and
that solution is held to a value that two other collocation methods, with the full history, agree on.
"""

import warnings
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from slab import NODES, slab, slab_problem

import fracpde as fp

BOX_DATA = np.heaviside(0.25 - np.abs(NODES - 0.5).round(12), 0.5)
# Stepping on the mesh is what is judged here.
ON_THE_MESH = {"projection": False}


class Outcome(NamedTuple):
    values: np.ndarray
    """Shape (times, components, nodes). Each component is measured on its own scale."""
    run: fp.Solution | fp.OdeSolution

    @property
    def estimate(self):
        found = self.run.error_estimate
        return max(found.values()) if isinstance(found, dict) else found


class Study(NamedTuple):
    solve: Callable[[float], Outcome]
    truth: np.ndarray

    def error(self, outcome):
        """The largest over the frames, each relative to the component's size at that time."""
        return (np.abs(outcome.values - self.truth).max(axis=2) / np.abs(self.truth).max(axis=2)).max()


def on_mesh(problem, times, **options):
    def solve(tolerance):
        run = fp.solve(
            problem, end=times[-1], tolerance=tolerance, times=times, method=ON_THE_MESH, **options
        )
        return Outcome(np.stack([run[name][1:] for name in run.fields], axis=1), run)

    return solve


def of_odes(rhs, initial, times, **options):
    def solve(tolerance):
        run = fp.solve_ode(rhs, initial, end=times[-1], tolerance=tolerance, times=times, **options)
        return Outcome(run.y.T[..., None], run)

    return solve


def anchored(solve, index, known, tolerance=1e-10, agreement=2e-9):
    with warnings.catch_warnings(action="ignore"):  # A front may amplify even this tolerance.
        truth = solve(tolerance).values
    np.testing.assert_allclose(truth[index].ravel(), known, rtol=agreement)
    return Study(solve, truth)


def box_at(t):
    return slab(t, lambda s: s**0.8, initial=BOX_DATA)


def pulse_at(t):
    step = [slab(t - start, lambda s: s**0.6, left=1.0) if t > start else 0 for start in (0, 1)]
    return step[0] - step[1]


@cache
def box():
    times = np.logspace(-4, 4, 33)
    solve = on_mesh(slab_problem(order=0.8, initial=BOX_DATA), times, probes={"p": [0.25]})
    return Study(solve, np.array([box_at(t) for t in times])[:, None])


@cache
def pulse():
    times = [0.01, 0.1, 0.5, 1, 1.01, 1.1, 2, 5, 10]
    solve = on_mesh(slab_problem(order=0.6, left="where(t <= 1, 1, 0)"), times, probes={"p": [0.25]})
    return Study(solve, np.array([pulse_at(t) for t in times])[:, None])


def fisher_front(length, cells, times):
    x = np.linspace(0, length, cells + 1)
    field = fp.Field(order=0.8, diffusivity=1, reaction="u*(1 - u)", initial=np.heaviside(10 - x, 0.5))
    return on_mesh(fp.Problem(fp.interval(length, cells), {"u": field}, mass="lumped"), times)


@cache
def fisher():
    return anchored(fisher_front(100, 400, np.linspace(4, 40, 10)), (-1, 0, 360), 0.6582176515)


def brusselator_rates(t, y):
    return [1 - 4 * y[0] + y[0] ** 2 * y[1], 3 * y[0] - y[0] ** 2 * y[1]]


@cache
def brusselator():
    solve = of_odes(brusselator_rates, [1.2, 2.8], np.linspace(5, 100, 20), order=[0.8, 0.7])
    return anchored(solve, -1, [1.706502172, 1.940414058])


def robertson_rates(t, y):
    first, second, third = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [second - first, first - second - third, third]


@cache
def robertson():
    solve = of_odes(robertson_rates, [1.0, 0, 0], np.logspace(-4, 6, 21), order=0.8)
    return anchored(solve, -1, [0.08099232672, 3.521161825e-7, 0.9190073212])


@cache
def long_front():
    return anchored(fisher_front(400, 800, [40, 80, 160]), (-1, 0, 737), 0.63156, 1e-8, agreement=1e-5)


@cache
def limit_cycle():
    """The ordinary Brusselator over 42 periods, against SciPy."""
    times = np.linspace(1, 300, 300)
    truth = solve_ivp(brusselator_rates, (0, 300), [1.2, 2.8], "DOP853", times, rtol=1e-11, atol=1e-12).y
    return Study(of_odes(brusselator_rates, [1.2, 2.8], times, order=1), truth.T[..., None])


@cache
def fitzhugh_nagumo_front():
    fields = {
        "u": fp.Field(order=0.9, diffusivity=1, reaction="u*(1 - u)*(u - 0.1) - v", initial="x < 10"),
        "v": fp.Field(order=1, diffusivity=0, reaction="0.005*(u - 2*v)"),
    }
    solve = on_mesh(fp.Problem(fp.interval(300, 300), fields), [200, 400, 600])
    return Study(solve, solve(1e-7).values)
