"""Applies the corrections that averaged sources need near a switch, by solving the implicit step again."""

from collections.abc import Mapping

from fracpde.arrays import Array
from fracpde.integrators.interface import StepRequest
from fracpde.integrators.semi_implicit.implicit.equations import ImplicitSolver, NonlinearSystem
from fracpde.integrators.semi_implicit.implicit.step import Solve, with_residuals
from fracpde.integrators.semi_implicit.scheme import Scheme
from fracpde.system.components import largest
from fracpde.system.step import Step

_REDUCTION = 0.01
"""A load that may be negative is scaled down by this, so that nonlinear terms stay in their range."""


def corrected_for_sources(
    scheme: Scheme, solver: ImplicitSolver, solve: Solve, request: StepRequest, step: Step
) -> tuple[Step, Array]:
    """Given the step with the averaged loads, return the step to be shown and the state for the history.

    The remainder of the load passes through the step's matrix twice. It then restores the amount in the
    slow modes, and leaves alone the fast ones, which follow the present value of the load.
    """
    correction, averaged = request.source_correction, solver.equations(request.data_time)
    assert correction is not None

    def response(loads: Mapping[int, Array]) -> Array:
        reduced = solve(_with_loads(averaged, loads, _REDUCTION), step.state[:, None].copy())
        return 0 * step.state if reduced is None else (reduced[:, 0] - step.state) / _REDUCTION

    remembered = step.state + response(correction.history) if correction.history else step.state
    equations = _with_loads(averaged, correction.shown)
    if any(largest(abs(load)) for load in correction.remainder.values()):
        stored: dict[int, Array] = {}
        for row, (field, change) in enumerate(
            zip(scheme.fields, response(correction.remainder), strict=True)
        ):
            terms = zip(field.memories, field.masses, strict=True)
            stored[row] = sum((memory.leading * (mass @ change) for memory, mass in terms), 0 * change)
        equations = _with_loads(equations, stored)
    # The last state is the guess, so that a field that is still at rest stays exactly as it is.
    shown = solve(
        equations, scheme.system.with_prescribed(scheme.recent.states[0], request.data_time)[:, None]
    )
    if shown is not None:
        step = with_residuals(scheme, solver, equations, step.number, request, shown[:, 0])
    return step, remembered


def _with_loads(
    equations: NonlinearSystem, loads: Mapping[int, Array], factor: float = 1.0
) -> NonlinearSystem:
    known = equations.known.copy()
    for row, load in loads.items():
        known[row, 0] += factor * load
    return equations._replace(known=known)
