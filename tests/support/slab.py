"""Linear problems on (0, 1), exact in time: linear elements written out by hand, and Laplace inversion."""

from functools import cache

import numpy as np
from scipy.linalg import solve_banded

import fracpde as fp

CELLS = 200
NODES = np.linspace(0, 1, CELLS + 1)
STEP_DATA = np.where(NODES < 0.5, 1.0, 0.0)


def invert(transform, t, points=32):
    """The trapezoidal rule on Trefethen, Weideman and Schmelzer's parabola; good to about 1e-11."""
    angles = (np.arange(points // 2) + 0.5) * 2 * np.pi / points
    contour = points / t * (0.1309 - 0.1194 * angles**2 + 0.25j * angles)
    slopes = points / t * (-0.2388 * angles + 0.25j)
    terms = [np.exp(s * t) * slope * transform(s) for s, slope in zip(contour, slopes, strict=True)]
    return 2 / points * np.sum(terms, axis=0).imag


def slab(t, symbol, *, diffusivity=0.1, initial=0.0, left=0.0, source=0.0):
    """Nodal values of  K(∂t)(u − u0) = diffusivity u_xx + source,  with u(0) = left and u(1) = 0."""
    initial = np.broadcast_to(initial, NODES.shape)

    def transform(s):
        mass = symbol(s) / (6 * CELLS)
        beside, centre = mass - diffusivity * CELLS, 4 * mass + 2 * diffusivity * CELLS
        known = mass * np.convolve(initial, [1, 4, 1], "valid") + source / CELLS
        known[0] -= beside * left
        inner = solve_banded((1, 1), np.outer([beside, centre, beside], np.ones(CELLS - 1)), known)
        return np.r_[left, inner, 0] / s

    return invert(transform, t)


def observed_order(errors):
    """From errors at steps that halve."""
    return np.log2(np.divide(errors[:-1], errors[1:]))


def slab_problem(*, left=0.0, **field):
    """The same slab, for fracpde."""
    boundary = {"left": fp.Dirichlet(left), "right": fp.Dirichlet(0.0)}
    return fp.Problem(
        fp.interval(1.0, CELLS), {"u": fp.Field(**{"diffusivity": 0.1, "boundary": boundary} | field)}
    )


@cache
def tolerance_study(name):
    """A problem, its output times, and the truth at them."""
    if name == "step":
        times = np.logspace(-4, 6, 11)
        exact = [slab(t, lambda s: s**0.9, initial=STEP_DATA) for t in times]
        return slab_problem(order=0.9, initial=STEP_DATA), times, exact
    if name == "late source":
        times = np.array([1, 49, 50, 50.0001, 50.01, 51, 100])
        exact = [
            slab(t, lambda s: s**0.6, initial=STEP_DATA)
            + (slab(t - 50, lambda s: s**0.6, source=1) if t > 50 else 0)
            for t in times
        ]
        return slab_problem(order=0.6, initial=STEP_DATA, source="where(t > 50, 1, 0)"), times, exact
    problem, times = slab_problem(order=0.8, initial=STEP_DATA, reaction="u - u**3"), [0.001, 0.01, 0.1, 1]
    # Each time has a run of its own at a fixed step, which is another discretisation altogether.
    return (
        problem,
        times,
        [fp.solve(problem, end=t, steps=2**13, series_every=1000).frame()["u"] for t in times],
    )
