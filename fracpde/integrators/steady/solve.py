"""Solves a problem without time, and starts the steady fields of a run in time."""

from dataclasses import replace

import numpy as np

from fracpde.arrays import Array
from fracpde.backends.interface import Backend
from fracpde.errors import ComputationError, InputError
from fracpde.integrators.interface import Work
from fracpde.integrators.nonlinear.anderson import Limits, accelerate
from fracpde.integrators.nonlinear.newton import correction_by
from fracpde.integrators.run import Run
from fracpde.integrators.steady.equations import SteadyEquations, with_idle_nodes_held
from fracpde.integrators.steady.pseudo_time import PseudoTime, Rest
from fracpde.system.equation import System
from fracpde.system.right_side import without_corrections

# Where a limiter acts, its slope is up to −2 times that of the upwinding, so full corrections would diverge.
_DAMPING, _RELAXATIONS_A_ROUND, _MOST_ROUNDS = 0.4, 150, 13
_LIMITED_ACCURACY, _LARGEST_STALL = 1e-9, 1e-4


def with_steady_start(system: System, backend: Backend) -> System:
    """Return the system with its steady fields in equilibrium with the initial values of the others."""
    if all(equation.memory for equation in system.equations):
        return system
    system = with_idle_nodes_held(system)
    pairs = zip(system.equations, _solve(system, backend, may_be_closed=False).current.state, strict=True)
    return replace(system, equations=tuple(replace(equation, initial=u) for equation, u in pairs))


def solve_steady(system: System, backend: Backend) -> Run:
    """Solve a problem without time: find the state that time would reach from the initial values."""
    for equation in system.equations:
        if equation.memory:
            raise InputError(f"time.end: it is missing, and {equation.name} changes in time. Give it.")
    return _solve(with_idle_nodes_held(system), backend, may_be_closed=True)


@np.errstate(all="ignore")
def _solve(system: System, backend: Backend, may_be_closed: bool) -> Run:
    """The steps of a run in time have no storage for a steady field, so they could not keep its total."""
    equations = SteadyEquations(without_corrections(system), backend)
    is_driven = equations.norms(equations.residual(equations.guess)).any()  # This also checks the data.
    search = PseudoTime(equations)
    rest = search.settle()
    is_empty = not (is_driven or equations.is_coupled or equations.norms(equations.guess).any())
    if rest.rate and (is_empty or not may_be_closed):
        raise InputError(
            f"{equations.place}: the steady problem has no unique solution, since nothing fixes the level of "
            "the field in some part of the mesh. Give a boundary there a `value` or a `transfer`, or give "
            f"the field an {'`initial` value, whose total it keeps' if may_be_closed else '`order`'}."
        )
    if rest.rate and (unknown := [each.name for each in system.equations if not each.knows_total]):
        raise InputError(
            f"fields.{unknown[0]}: this system is closed, so its state at rest depends on the capacity or "
            "storage, which a steady field does not use. Leave that out, or give an `order` and a late end."
        )
    if equations.system is system:
        return Run(equations.result(rest.state, rest.newton), equations.work)
    limited = SteadyEquations(system, backend)
    step = limited.result(_with_limiter(limited, rest, search.is_linear))
    return Run(step, Work(*map(sum, zip(equations.work, limited.work, strict=True))))


def _with_limiter(equations: SteadyEquations, upwinded: Rest, is_linear: bool) -> Array:
    """Start from the solution with full upwinding, and relax. Faster iterations cycle at the switches."""
    state, newton, rate = upwinded
    limits = Limits(_LIMITED_ACCURACY, _RELAXATIONS_A_ROUND, _RELAXATIONS_A_ROUND)
    correction, damping, error = correction_by(equations.residual, newton.apply_inverse), _DAMPING, np.inf

    def scale(x: Array, change: Array) -> Array:
        return equations.sizes(x)

    for _ in range(_MOST_ROUNDS):
        last, (state, change, error, _) = error, accelerate(correction, state, scale, limits, 0, damping)
        if error <= _LIMITED_ACCURACY:
            break
        if not (is_linear or newton.linearise(equations.step_from(state, rate), state)):
            break
        damping *= 1 if error < last / 2 else 0.7  # A round that has not helped needs more damping.
    if not error <= _LARGEST_STALL:
        raise ComputationError(
            f"{equations.place}: the iteration for the stabilised steady state stalled at a change of "
            f"{error:.1e}. Refine the mesh, or run the problem in time."
        )
    return state + change  # A full correction closes the mass balance.
