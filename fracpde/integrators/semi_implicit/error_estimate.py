"""The error estimate that chooses steps under a tolerance."""

from collections.abc import Sequence

import numpy as np

from fracpde.arrays import Array
from fracpde.integrators.interface import Trial
from fracpde.integrators.jacobian import as_units
from fracpde.integrators.semi_implicit.integrator import Stepper
from fracpde.integrators.semi_implicit.operator import Reacted
from fracpde.saving import Saved
from fracpde.system import System

# (τ/T)² may reach this many tolerances. Calibrated on the problems of benchmarks/work_precision.py.
_ALLOWANCE = 2.0
_NEGLIGIBLE = 1e-10
"""Errors are relative to a field's present size, but not to less than this share of its largest."""

_ROUNDING = 1e-13


class ErrorEstimate:
    """Gives a trial's error in units of the tolerance; it grows like the square of the step."""

    def __init__(self, system: System, tolerance: float, expected: Array) -> None:
        self._system, self._tolerance = system, tolerance
        self._allowed = _ALLOWANCE * tolerance
        self._is_extrapolated = any(equation.reactions or equation.varying for equation in system.equations)
        self._sizes = sizes_of(system, np.array([equation.initial for equation in system.equations]))
        self._largest = np.maximum(self._sizes, expected)

    def of(self, stepper: Stepper, trial: Trial) -> float:
        step, (last, before) = trial.stride.size, stepper.sizes
        states = (trial.step.state, *stepper.states)
        slopes = [
            (a - b) / size for a, b, size in zip(states, states[1:], (step, last, before), strict=False)
        ]
        bend = (slopes[0] - slopes[1]) / (step + last)
        twist = (bend - (slopes[1] - slopes[2]) / (last + before)) / (step + last + before)
        sizes = self._sizes_with(trial)
        reach = 6 * step**3
        if stepper.current.data_time < stepper.current.time:
            # The data have just jumped. For a short step after long ones, only its distance from the old
            # parabola tells by how much. Elsewhere that would take a stiff field's lag for an event.
            reach = max(reach, step * (step + last) * (step + last + before))
        third = reach * (sizes_of(self._system, twist) / sizes).max()
        error = max(third - _ROUNDING, 0) ** (2 / 3)
        if self._is_extrapolated and not trial.is_implicit:
            second = 2 * step**2 * (sizes_of(self._system, bend) / sizes).max()
            error = max(error, second / 2, self._effect_of_defects(stepper, trial, sizes))
        return float(error / self._allowed)

    def accept(self, trial: Trial) -> None:
        self._sizes = self._sizes_with(trial)
        self._largest = np.maximum(self._largest, self._sizes)

    def save(self) -> dict[str, Array]:
        return {"sizes": self._sizes, "largest": self._largest}

    def restore(self, saved: Saved) -> None:
        self._sizes, self._largest = saved["sizes"], saved["largest"]

    def _sizes_with(self, trial: Trial) -> Array:
        """A size fades no faster than a resolved solution can, so that passing through zero costs nothing."""
        remembered = np.maximum(
            self._sizes * max(0.5, 1 - 4 * self._tolerance**0.5), _NEGLIGIBLE * self._largest
        )
        return np.maximum(sizes_of(self._system, trial.step.state), remembered + 1e-290)

    def _effect_of_defects(self, stepper: Stepper, trial: Trial, sizes: Array) -> float:
        """The solution of a semi-implicit step has not yet seen a reaction that switches on within it."""
        defects = stepper.defects(trial)
        inertia = stepper.watch.step_inertia(trial.stride.size)
        bound = (sizes_of(self._system, nodal_defects(self._system, defects)) / (inertia * sizes)).max()
        if bound < self._allowed / 10:
            return float(bound)
        effect = np.zeros_like(trial.step.state)
        matrices = stepper.constant_matrices(trial.stride.size, trial.verdict, trial.ceilings)
        for field, matrix, defect, out in zip(stepper.fields, matrices, defects, effect, strict=True):
            matrix.solve(field.integrate(defect), None, out)
        return float((sizes_of(self._system, effect) / sizes).max())


def sizes_of(system: System, values: Array) -> Array:
    return np.abs(as_units(system, values)).max(axis=1)


def nodal_defects(system: System, defects: Sequence[Reacted]) -> Array:
    """Roughly, as values at the free nodes."""
    nodal = np.array([defect[0] for defect in defects])
    for equation, defect, row in zip(system.equations, defects, nodal, strict=True):
        if len(defect) > 1:
            row += defect[1] / (2 * equation.mass.diagonal())
        row[equation.prescribed] = 0
    return nodal


def expected_sizes(system: System, times: Sequence[float], step: float) -> Array:
    """A low guess at what the data will make of each field: their effect in one step, at these times."""
    initial = np.array([equation.initial for equation in system.equations])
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
    return sizes_of(system, np.nan_to_num(expected, posinf=0))
