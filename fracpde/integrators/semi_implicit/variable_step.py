"""The semi-implicit integrator under a tolerance, with the estimate of its local error."""

from collections.abc import Sequence

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import ComputationError
from fracpde.integrators.interface import StepRequest, StepResult
from fracpde.integrators.semi_implicit.checks import at_free_nodes, extrapolation_residuals
from fracpde.integrators.semi_implicit.integrator import SemiImplicitIntegrator
from fracpde.integrators.semi_implicit.scheme import Proposal, Scheme
from fracpde.integrators.semi_implicit.stiffness import StiffnessDetector
from fracpde.saving import Saved
from fracpde.system import Step, System

# (τ/T)² may reach this many tolerances. Calibrated on the problems of benchmarks/work_precision.py.
_ALLOWANCE = 2.0
_NEGLIGIBLE = 1e-10
"""Errors are relative to a field's present size, but not to less than this share of its largest."""

_ROUNDING = 1e-13


class ErrorEstimate:
    """Gives a proposal's error in units of the tolerance; it grows like the square of the step."""

    def __init__(
        self, scheme: Scheme, detector: StiffnessDetector, tolerance: float, expected: Array
    ) -> None:
        self._scheme, self._detector, self._tolerance = scheme, detector, tolerance
        self._system = system = scheme.system
        self._allowed = _ALLOWANCE * tolerance
        self._is_extrapolated = any(equation.reactions or equation.varying for equation in system.equations)
        self._sizes = system.norms(system.initial_state())
        self._largest = np.maximum(self._sizes, expected)

    def of(self, current: Step, proposal: Proposal) -> float:
        step, (last, before) = proposal.request.size, self._scheme.recent.sizes
        states = (proposal.step.state, *self._scheme.recent.states)
        slopes = [
            (a - b) / size for a, b, size in zip(states, states[1:], (step, last, before), strict=False)
        ]
        second_difference = (slopes[0] - slopes[1]) / (step + last)
        third_difference = (second_difference - (slopes[1] - slopes[2]) / (last + before)) / (
            step + last + before
        )
        sizes = self._sizes_with(proposal)
        factor = 6 * step**3
        if current.data_time < current.time:
            # The data have just jumped. For a short step after long ones, only its distance from the old
            # parabola tells by how much. Elsewhere that would take a stiff field's lag for an event.
            factor = max(factor, step * (step + last) * (step + last + before))
        third = factor * (self._system.norms(third_difference) / sizes).max()
        error = max(third - _ROUNDING, 0) ** (2 / 3)
        if self._is_extrapolated and not proposal.is_implicit:
            second = 2 * step**2 * (self._system.norms(second_difference) / sizes).max()
            error = max(error, second / 2, self._effect_of_residuals(proposal, sizes))
        return float(error / self._allowed)

    def accept(self, proposal: Proposal) -> None:
        self._sizes = self._sizes_with(proposal)
        self._largest = np.maximum(self._largest, self._sizes)

    def save(self) -> dict[str, Array]:
        return {"sizes": self._sizes, "largest": self._largest}

    def restore(self, saved: Saved) -> None:
        self._sizes, self._largest = saved["sizes"], saved["largest"]

    def _sizes_with(self, proposal: Proposal) -> Array:
        """A size fades no faster than a resolved solution can, so that passing through zero costs nothing."""
        remembered = np.maximum(
            self._sizes * max(0.5, 1 - 4 * self._tolerance**0.5), _NEGLIGIBLE * self._largest
        )
        return np.maximum(self._system.norms(proposal.step.state), remembered + 1e-290)

    def _effect_of_residuals(self, proposal: Proposal, sizes: Array) -> float:
        """The solution of a semi-implicit step has not yet seen a reaction that switches on within it."""
        residuals = extrapolation_residuals(self._scheme, self._detector, proposal)
        inertia = self._detector.step_inertia(proposal.request.size)
        bound = (self._system.norms(at_free_nodes(self._system, residuals)) / (inertia * sizes)).max()
        if bound < self._allowed / 10:
            return float(bound)
        effect = np.zeros_like(proposal.step.state)
        matrices = self._scheme.matrices(
            proposal.request.size, self._detector.kappas(proposal.stiffness), proposal.bounds
        )
        for field, matrix, residual, out in zip(
            self._scheme.fields, matrices, residuals, effect, strict=True
        ):
            matrix.solve(field.right_side.integrate(residual), None, out)
        return float((self._system.norms(effect) / sizes).max())


def expected_sizes(system: System, times: Sequence[float], step: float) -> Array:
    """A low guess at what the data will make of each field: their effect in one step, at these times."""
    initial = system.initial_state()
    expected = np.zeros(initial.shape)
    for equation, row in zip(system.equations, expected, strict=True):
        diagonal = equation.mass.diagonal()
        resistance = np.abs(equation.stiffness.diagonal()) + diagonal * float(
            equation.memory[0].kernel(1 / step)
        )
        for t in times:
            push = np.abs(equation.load(t)) if equation.load else np.zeros_like(row)
            for reaction in equation.reactions:
                if reaction.support is None:
                    push = push + diagonal * np.abs(
                        reaction.evaluate(initial, t) - reaction.evaluate(initial, step)
                    )
            np.fmax(row, push / resistance, out=row)
            if equation.prescribed_values:
                row[equation.prescribed] = np.fmax(
                    row[equation.prescribed], np.abs(equation.prescribed_values(t))
                )
    return system.norms(np.nan_to_num(expected, posinf=0))


class VariableStepIntegrator(SemiImplicitIntegrator):
    """Estimates the error of each step, and hands a failure to the controller, which tries a shorter one."""

    def estimate_errors(self, tolerance: float, expected_sizes: Array) -> None:
        self._estimate = ErrorEstimate(self._scheme, self._detector, tolerance, expected_sizes)
        self._parts["estimate"] = self._estimate

    def step(self, request: StepRequest) -> StepResult:
        try:
            proposal = super().step(request)
            assert isinstance(proposal, Proposal)
            proposal.error = self._estimate.of(self.current, proposal)
        except ComputationError as failure:
            return StepResult(request, self.current, np.inf, failure)
        return proposal

    def _check(self, proposal: Proposal) -> None:
        self._estimate.accept(proposal)
        self._splitting.inspect(proposal)

    def _report_divergence(self, t: float) -> None:
        raise self._solver.no_convergence(t)
