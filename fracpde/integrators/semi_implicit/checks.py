"""Warnings about the course of a run: a swamped answer, unresolved growth, steps that get nowhere."""

import numpy as np
from scipy.special import exprel

from fracpde.arrays import Array
from fracpde.errors import warn
from fracpde.integrators.interface import Trial
from fracpde.integrators.jacobian import as_units
from fracpde.integrators.semi_implicit.error_estimate import nodal_defects, sizes_of
from fracpde.integrators.semi_implicit.integrator import Stepper
from fracpde.saving import Saved
from fracpde.system import Step, System

_TOO_LARGE = 0.1
_BEARABLE_GROWTH, _NUDGE = 0.8, 1e-4
_TOO_MANY_STEPS = 1e6


class PenaltyGuard:
    """Now and then, sets the defect of the extrapolation against all that resists it.

    An error counts only if two looks in a row see it, since rough data cause a brief one at any step.
    Where fields can oscillate freely, the errors of one period add to those of the last, as in a resonance.
    """

    def __init__(self, system: System, end: float) -> None:
        self._system, self._end = system, end
        self._largest = sizes_of(system, np.array([equation.initial for equation in system.equations]))
        self._last, self._piled, self._worst = np.zeros((3, len(self._largest)))
        self._looked_at, self._has_warned = 0.0, False

    def inspect(self, stepper: Stepper, trial: Trial) -> None:
        number, t = trial.step.number, trial.step.time
        interval = 6 if number < 128 else 64 if number < 8192 else 256
        if self._has_warned or (number % interval and t < self._end):
            return
        self._largest = np.maximum(self._largest, sizes_of(self._system, trial.step.state))
        if not trial.is_implicit and (defects := nodal_defects(self._system, stepper.defects(trial))).any():
            self._estimate(stepper, trial, defects)
        else:
            self._last = np.zeros_like(self._last)
        self._looked_at = t
        # Early on, a field that starts from nothing has no size to compare with.
        shares = self._worst / (self._largest + 1e-290)
        if t < self._end / 4:
            return
        if not trial.is_implicit and stepper.watch.is_swamped(
            trial.verdict, trial.stride.size, self._end / 4
        ):
            self._warn("The result may be wrong: at this step, the penalty κ outweighs the equation itself.")
        elif shares.max() > _TOO_LARGE:
            name = self._system.equations[shares.argmax() if self._system.pointwise else 0].name
            self._warn(
                f"The result for {name} may be wrong by {min(shares.max(), 1):.0%} or more: the reaction is "
                "too stiff or too fast for the semi-implicit scheme with this step and this penalty κ."
            )

    def save(self) -> dict[str, Array]:
        return {
            "errors": np.array([self._largest, self._last, self._piled, self._worst]),
            "looked": np.array(self._looked_at),
            "warned": np.array(self._has_warned),
        }

    def restore(self, saved: Saved) -> None:
        self._largest, self._last, self._piled, self._worst = saved["errors"]
        self._looked_at, self._has_warned = float(saved["looked"]), bool(saved["warned"])

    def _warn(self, doubt: str) -> None:
        self._has_warned = True
        warn(f'{doubt} Set method.scheme = "implicit", or take a smaller step.')

    def _estimate(self, stepper: Stepper, trial: Trial, defects: Array) -> None:
        watch, duration = stepper.watch, self._duration(stepper, trial)
        resistance = watch.slow_demand(trial.verdict, duration).restoring + self._linear_resistance(defects)
        errors = sizes_of(self._system, defects) / resistance
        lasting, self._last = np.minimum(errors, self._last), errors
        if self._can_wind_up(stepper, trial):
            radians = (trial.step.time - self._looked_at) / duration
            lossless = watch.slow_inertia(duration) - watch.slow_friction(duration)
            fading = radians * (1 - lossless / resistance)
            self._piled = self._piled * np.exp(-fading) + lasting * radians * exprel(-fading)
        self._worst = np.maximum.reduce([self._worst, lasting, self._piled])

    def _duration(self, stepper: Stepper, trial: Trial) -> float:
        """The time in which the solution changes by its own size, or an oscillation turns by a radian."""
        change = trial.step.state - stepper.states[0]
        bend = change - (stepper.states[0] - stepper.states[1])
        slope, curve = ((sizes_of(self._system, x) / (self._largest + 1e-290)).max() for x in (change, bend))
        return min(trial.step.time, trial.stride.size / (max(slope, curve**0.5) + 1e-290))

    def _can_wind_up(self, stepper: Stepper, trial: Trial) -> bool:
        """Whether there is a penalty, and an oscillation of the fields may be their own, not the data's."""
        sensitivity = trial.verdict.sensitivity
        is_free = sensitivity.turning.any() or (
            sensitivity.coupling.any() and not self._system.data_functionals
        )
        return bool(is_free) and any(np.any(kappa) for kappa in stepper.watch.kappas(trial.verdict))

    def _linear_resistance(self, defects: Array) -> Array:
        """What diffusion, or an ODE's linear part, sets against defects of this shape."""
        equations = self._system.equations
        if len(self._largest) > len(equations):
            return np.abs(equations[0].stiffness.diagonal())
        pairs = zip(equations, defects, strict=True)
        return np.array(
            [abs(np.vdot(d, e.stiffness @ d)) / (abs(np.vdot(d, e.mass @ d)) + 1e-300) for e, d in pairs]
        )


class GrowthGuard:
    """Warns once if a reaction amplifies a fixed step's change faster than the step can follow."""

    def __init__(self) -> None:
        self._has_warned = False

    def inspect(self, stepper: Stepper, trial: Trial) -> None:
        number, growth = trial.step.number, stepper.verdict.sensitivity.growth
        if self._has_warned or (number > 64 and number % 16) or not growth.any():
            return
        system, before = stepper.system, stepper.states[0]
        bearable = _BEARABLE_GROWTH * stepper.watch.step_inertia(trial.stride.size)
        change = trial.step.state - before
        suspects = (growth > bearable) & (sizes_of(system, change) > 1e-3 * sizes_of(system, before))
        if suspects.any() and (suspects & (self._rates(stepper, trial, change) > bearable)).any():
            self._has_warned = True
            warn(
                f"The result may be wrong, even in sign: near t = {trial.step.time:g} a reaction makes it "
                "grow faster than this step can follow. Take a much smaller step, or a tolerance."
            )

    def _rates(self, stepper: Stepper, trial: Trial, change: Array) -> Array:
        """For each unit, the rate at which reactions amplify this change, net of diffusion."""
        before, t = stepper.states[0], trial.stride.data_time
        gains, sizes = np.zeros((2, *change.shape))
        for i, (field, d) in enumerate(zip(stepper.fields, change, strict=True)):
            if here := field.react(before, t):
                reacted = field.integrate(field.react(before + _NUDGE * change, t)) - field.integrate(here)
                gains[i] = (d.conj() * (reacted / _NUDGE - field.equation.stiffness @ d)).real
            sizes[i] = (d.conj() * field.integrate((d,))).real
        return as_units(stepper.system, gains).sum(axis=1) / as_units(stepper.system, sizes).sum(axis=1)


class CrawlGuard:
    """Warns once if steps under a tolerance have stopped growing, far from the end."""

    def __init__(self, tolerance: float, end: float, longest: float) -> None:
        # After a singularity, steps double dozens of times in this many.
        self._count, self._end, self._longest = round(100 / tolerance**0.5), end, longest
        self._time, self._size, self._has_warned = np.nan, np.nan, False

    def inspect(self, step: Step) -> None:
        if step.number % self._count or self._has_warned:
            return
        size = (step.time - self._time) / self._count
        remaining = (self._end - step.time) / size
        if size < 2 * self._size and size < self._longest / 4 and remaining > _TOO_MANY_STEPS:
            self._has_warned = True
            warn(
                f"At t = {step.time:g} the steps stay near {size:.1g}, so the end is about {remaining:.0e} "
                "steps away. If a reaction jumps with a field, as where(u > 0, 1, 0) does, smooth it, as in "
                "u / (abs(u) + 0.001). Otherwise take a larger tolerance or a fixed step."
            )
        self._time, self._size = step.time, size
