"""Against pycaputo's `Trapezoidal`. We lower our tolerance until our error is no larger than its."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pycaputo.controller import make_fixed_controller
from pycaputo.derivatives import CaputoDerivative
from pycaputo.fode.caputo import Trapezoidal
from pycaputo.stepping import evolve
from scipy.sparse import diags_array, eye_array, kronsum
from scipy.sparse.linalg import splu
from tables import Table

import fracpde as fp

ORDER = 0.6
CELLS = 64


class Contest(NamedTuple):
    """Their solver takes a number of steps to its result at the end, and ours a tolerance."""

    name: str
    steps: int
    theirs: Callable[[int], np.ndarray]
    ours: Callable[[float], np.ndarray]
    truth: np.ndarray


@dataclass(frozen=True)
class NewtonTrapezoidal(Trapezoidal):
    """Solves  y = c f(t, y) + r  by Newton's method, with `linear_solve(c, Jacobian, residual)`."""

    linear_solve: Callable

    def solve(self, t: float, y0: np.ndarray, c: np.ndarray, r: np.ndarray) -> np.ndarray:
        y = y0
        for _ in range(30):
            change = self.linear_solve(c, self.source_jac(t, y), y - c * self.source(t, y) - r)
            y = y - change
            if np.abs(change).max() < 1e-7:  # The next change would be about its square.
                return y
        raise RuntimeError("Newton's method did not converge")


def trapezoidal(
    rhs: Callable, jacobian: Callable, linear_solve: Callable, y0: np.ndarray, end: float, steps: int
) -> np.ndarray:
    method = NewtonTrapezoidal(
        ds=(CaputoDerivative(ORDER),) * len(y0),
        control=make_fixed_controller(end / steps, nsteps=steps),
        source=rhs,
        source_jac=jacobian,
        y0=(y0,),
        linear_solve=linear_solve,
    )
    for event in evolve(method, dtinit=end / steps):
        last = event
    assert abs(last.t - end) < 1e-9
    return last.y


def scalar(name: str, rhs: Callable, jacobian: Callable, y0: float, end: float) -> Contest:
    def theirs(steps: int) -> np.ndarray:
        return trapezoidal(rhs, jacobian, lambda c, J, r: r / (1 - c * J), np.array([y0]), end, steps)

    def ours(tolerance: float) -> np.ndarray:
        return fp.solve_ode(rhs, [y0], order=ORDER, end=end, tolerance=tolerance, times=[end]).y[:, -1]

    return Contest(name, 100_000, theirs, ours, ours(1e-11))


def logistic() -> Contest:
    return scalar("logistic ODE", lambda t, y: y * (1 - y), lambda t, y: 1 - 2 * y, 0.1, 50.0)


def forced() -> Contest:
    """The paper's Case III."""
    return scalar(
        "forced ODE", lambda t, y: 2 * math.cos(2 * math.pi * t) - y**3, lambda t, y: -3 * y**2, 1.0, 50.0
    )


def square() -> Contest:
    """D^α u = 0.1 Δu + u − u³ from sin πx sin πy. Lumped linear triangles are the five-point stencil."""
    second = diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(CELLS - 1,) * 2) * CELLS**2
    laplacian = 0.1 * kronsum(second, second, format="csc")
    sine = np.sin(np.pi * np.arange(1, CELLS) / CELLS)
    identity = eye_array(laplacian.shape[0], format="csc")

    def theirs(steps: int) -> np.ndarray:
        return trapezoidal(
            lambda t, u: laplacian @ u + u - u**3,
            lambda t, u: laplacian + diags_array(1 - 3 * u**2),
            lambda c, J, r: splu((identity - c[0] * J).tocsc(), "MMD_AT_PLUS_A").solve(r),
            np.outer(sine, sine).ravel(),
            1.0,
            steps,
        )

    def ours(tolerance: float) -> np.ndarray:
        field = fp.Field(
            order=ORDER,
            diffusivity=0.1,
            reaction="u - u**3",
            initial="sin(pi*x)*sin(pi*y)",
            boundary={"default": fp.Dirichlet(0)},
        )
        problem = fp.Problem(fp.rectangle([1, 1], [CELLS, CELLS]), {"u": field}, mass="lumped")
        solution = fp.solve(problem, end=1, tolerance=tolerance, times=[1])
        grid = np.lexsort(solution.points[:, :2].round(9).T).reshape(CELLS + 1, CELLS + 1)
        return solution.frame()["u"][grid[1:-1, 1:-1]].ravel()

    return Contest(f"{CELLS}² nonlinear PDE", 2000, theirs, ours, ours(1e-10))


def attempt(contestant: Callable, setting: float, truth: np.ndarray) -> tuple[float, float]:
    begun = time.perf_counter()
    result = contestant(setting)
    return time.perf_counter() - begun, float(np.abs(result - truth).max())


def against_pycaputo() -> Table:
    table = Table(
        "Against pycaputo",
        "problem",
        "its steps",
        "its time, s",
        "its error",
        "our tolerance",
        "our time, s",
        "our error",
        "ratio",
    )
    for contest in (logistic(), forced(), square()):
        their_seconds, their_error = attempt(contest.theirs, contest.steps, contest.truth)
        for tolerance in (10.0**-digits for digits in range(3, 10)):
            seconds, error = attempt(contest.ours, tolerance, contest.truth)
            if error <= their_error:
                break
        table.add(
            contest.name,
            contest.steps,
            their_seconds,
            their_error,
            tolerance,
            seconds,
            error,
            their_seconds / seconds,
        )
    return table
