"""Linear problems on (0, 1), exact in time: linear elements written out by hand, and Laplace inversion."""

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
