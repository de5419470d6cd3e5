"""Fully implicit steps: for the start, for jumps of the data, and for reactions that are too stiff."""

from collections.abc import Callable

import numpy as np

from fracpde.arrays import Array
from fracpde.integrators.discontinuities import SIDE, Jump
from fracpde.integrators.interface import StepRequest
from fracpde.integrators.semi_implicit.implicit.equations import ImplicitSolver, NonlinearSystem
from fracpde.integrators.semi_implicit.scheme import Scheme
from fracpde.integrators.semi_implicit.start_up import Phase
from fracpde.system.step import Step

_JUMP_REDUCTION = 0.01

Solve = Callable[[NonlinearSystem, Array], Array | None]
"""Takes equations and a guess to their solution, or to None if the iteration does not converge."""


def implicit_step(
    scheme: Scheme, solver: ImplicitSolver, solve: Solve, number: int, request: StepRequest, phase: Phase
) -> Step | None:
    """Return the step, or None if the iteration does not converge."""
    equations, recent = solver.equations(request.data_time), scheme.recent
    guesses = [recent.states[0]]
    if phase.is_past_start and not request.jumps:
        guesses.insert(0, recent.extrapolate(1.0))
    for guess in guesses:
        solution = solve(equations, scheme.system.with_prescribed(guess, request.data_time)[:, None])
        if solution is not None:
            return with_residuals(scheme, solver, equations, number, request, solution[:, 0])
    return None


def with_residuals(
    scheme: Scheme,
    solver: ImplicitSolver,
    equations: NonlinearSystem,
    number: int,
    request: StepRequest,
    state: Array,
) -> Step:
    """Complete the solution of implicit equations by what the mass balance needs."""
    prescribed = [equation.prescribed for equation in scheme.system.equations]
    residual = state.real
    if any(map(len, prescribed)):
        residual = solver.final_residual(equations, state[:, None])[:, 0]
    residuals = tuple(-row[nodes] for row, nodes in zip(residual, prescribed, strict=True))
    products = tuple(field.right_side.varying_products(state, request.data_time) for field in scheme.fields)
    return Step(number, request.time, state, residuals, products, request.data_time)


def state_for_history(
    scheme: Scheme, solver: ImplicitSolver, solve: Solve, start: float, request: StepRequest, state: Array
) -> Array:
    """Return the new state plus each jump's share of the response to it.

    The response is found by solving the step again with slightly smaller jumps. Frames show the plain state.
    """
    equations, guess = solver.equations(request.data_time), state.copy()
    for jump in request.jumps:
        at_jump = scheme.recent.extrapolate((jump.time - start) / scheme.recent.step)
        rhs, values = _change_of_data(scheme, jump, at_jump)
        equations.known[:, 0] -= _JUMP_REDUCTION * jump.share * rhs
        guess -= _JUMP_REDUCTION * jump.share * values
    reduced = solve(equations, guess[:, None])
    return state if reduced is None else state + (state - reduced[:, 0]) / _JUMP_REDUCTION


def _change_of_data(scheme: Scheme, jump: Jump, state: Array) -> tuple[Array, Array]:
    """Return by how much the right sides and the prescribed values jump, if the fields are in this state."""
    rhs, values = np.zeros((2, 2, *state.shape), state.dtype)
    for side, t in enumerate((jump.time * (1 - SIDE), jump.time * (1 + SIDE))):
        values[side] = scheme.system.with_prescribed(values[side], t)
        for field, out in zip(scheme.fields, rhs[side], strict=True):
            field.right_side.add_to(out, state, t)
            if (load := field.equation.load_at(t)) is not None:
                out += load
    return rhs[1] - rhs[0], values[1] - values[0]
