"""Warnings about a fixed step that is too long: a large splitting error, and unresolved growth."""

from collections.abc import Sequence

import numpy as np
from scipy.special import exprel

from fracpde.arrays import Array
from fracpde.errors import warn_of_inaccuracy
from fracpde.integrators.semi_implicit.scheme import Proposal, Scheme
from fracpde.integrators.semi_implicit.stability.penalty import penalty_bounds
from fracpde.integrators.semi_implicit.stability.stiffness import StiffnessDetector
from fracpde.support.saving import Saved
from fracpde.system.components import inner
from fracpde.system.derivatives.jacobian_bounds import JacobianBounds
from fracpde.system.equation import System
from fracpde.system.right_side import ReactionValues

_LARGEST_SPLITTING_ERROR = 0.1
_RESOLVED_GROWTH, _DIFFERENCE_STEP = 0.8, 1e-4


class SplittingErrorCheck:
    """Now and then, estimates the splitting error from the residual of the extrapolation.

    An error counts only if two checks in a row see it, since rough data cause a brief one at any step.
    Where fields can oscillate freely, the errors of one period add to those of the last, as in a resonance.
    """

    def __init__(self, scheme: Scheme, detector: StiffnessDetector, end: float) -> None:
        self._scheme, self._system, self._detector, self._end = scheme, scheme.system, detector, end
        self._largest = self._system.blocks.norms(self._system.initial_state())
        self._last, self._accumulated, self._worst = np.zeros((3, len(self._largest)))
        self._checked_at, self._has_warned = 0.0, False

    def inspect(self, proposal: Proposal) -> None:
        number, t = proposal.step.number, proposal.step.time
        interval = 6 if number < 128 else 64 if number < 8192 else 256
        if self._has_warned or (number % interval and t < self._end):
            return
        self._largest = np.maximum(self._largest, self._system.blocks.norms(proposal.step.state))
        residuals = extrapolation_residuals(self._scheme, self._detector, proposal)
        if residuals and self._system.blocks.norms(nodal := at_free_nodes(self._system, residuals)).any():
            self._estimate(proposal, nodal)
        else:
            self._last = np.zeros_like(self._last)
        self._checked_at = t
        if t < self._end / 4:  # Early on, a field that starts from nothing has no size to compare with.
            return
        shares, size = self._worst / (self._largest + 1e-290), proposal.request.size
        if residuals and self._detector.penalty_dominates(proposal.stiffness, size, self._end / 4):
            self._warn("The result may be wrong: at this step, the penalty κ outweighs the equation itself.")
        elif shares.max() > _LARGEST_SPLITTING_ERROR:
            equations = self._system.equations
            name = equations[shares.reshape(len(equations), -1).max(axis=1).argmax()].name
            self._warn(
                f"The result for {name} may be wrong by {min(shares.max(), 1):.0%} or more: the reaction is "
                "too stiff or too fast for the semi-implicit scheme with this step and this penalty κ."
            )

    def save(self) -> dict[str, Array]:
        return {
            "errors": np.array([self._largest, self._last, self._accumulated, self._worst]),
            "checked_at": np.array(self._checked_at),
            "warned": np.array(self._has_warned),
        }

    def restore(self, saved: Saved) -> None:
        self._largest, self._last, self._accumulated, self._worst = saved["errors"]
        self._checked_at, self._has_warned = float(saved["checked_at"]), bool(saved["warned"])

    def _warn(self, doubt: str) -> None:
        self._has_warned = True
        warn_of_inaccuracy(f'{doubt} Set method.scheme = "implicit", or take a smaller step.')

    def _estimate(self, proposal: Proposal, residuals: Array) -> None:
        """A steady residual r causes an error of r divided by all that resists a change of the solution."""
        duration = self._time_scale(proposal)
        inertia = self._detector.inertia_over(duration)
        restoring = penalty_bounds(proposal.stiffness.jacobian, inertia).restoring
        resistance = restoring + self._linear_resistance(residuals)
        errors = self._system.blocks.norms(residuals) / resistance
        lasting, self._last = np.minimum(errors, self._last), errors
        if self._can_resonate(proposal):
            radians = (proposal.step.time - self._checked_at) / duration
            decay = radians * (1 - (inertia - self._detector.friction_over(duration)) / resistance)
            self._accumulated = self._accumulated * np.exp(-decay) + lasting * radians * exprel(-decay)
        self._worst = np.maximum.reduce([self._worst, lasting, self._accumulated])

    def _time_scale(self, proposal: Proposal) -> float:
        """Return the time in which the solution changes by its own size, or oscillates by a radian."""
        last, before, _ = self._scheme.recent.states
        change = proposal.step.state - last
        first, second = (
            (self._system.blocks.norms(difference) / (self._largest + 1e-290)).max()
            for difference in (change, change - (last - before))
        )
        return min(proposal.step.time, proposal.request.size / (max(first, second**0.5) + 1e-290))

    def _can_resonate(self, proposal: Proposal) -> bool:
        """Tell whether there is a penalty, and the fields may oscillate without being driven by data."""
        jacobian = proposal.stiffness.jacobian
        is_free = jacobian.frequency.any() or (jacobian.coupling.any() and not self._system.data_functionals)
        return bool(is_free) and any(np.any(kappa) for kappa in self._detector.kappas(proposal.stiffness))

    def _linear_resistance(self, residuals: Array) -> Array:
        """Return the Rayleigh quotient of the stiffness matrix, or its diagonal for a small ODE system."""
        equations = self._system.equations
        if len(self._largest) > len(equations):
            return np.abs(equations[0].stiffness.diagonal())
        pairs = zip(equations, residuals, strict=True)
        return np.array([abs(inner(r, e.stiffness @ r)) / (inner(r, e.mass @ r) + 1e-300) for e, r in pairs])


def extrapolation_residuals(
    scheme: Scheme, detector: StiffnessDetector, proposal: Proposal
) -> list[ReactionValues]:
    """Return by how much a step that is not yet accepted missed f + κu. An implicit one has no residuals."""
    if proposal.extrapolation_ratio is None:
        return []
    ratio, kappas = proposal.extrapolation_ratio, detector.kappas(proposal.stiffness)
    return scheme.extrapolation.residuals(proposal.step.state, proposal.reactions, ratio, kappas)


def at_free_nodes(system: System, residuals: Sequence[ReactionValues]) -> Array:
    """Return the residuals, roughly, as values at the nodes that are not prescribed."""
    nodal = np.array([parts[0] for parts in residuals])
    for equation, parts, row in zip(system.equations, residuals, nodal, strict=True):
        if len(parts) > 1:
            row += parts[1] / (2 * equation.mass.diagonal())
        row[equation.prescribed] = 0
    return nodal


class GrowthCheck:
    """Warns once if a reaction amplifies a step's change faster than the step can follow."""

    def __init__(self, scheme: Scheme, detector: StiffnessDetector) -> None:
        self._scheme, self._detector, self._has_warned = scheme, detector, False

    def inspect(self, proposal: Proposal, jacobian_before: JacobianBounds) -> None:
        number, growth = proposal.step.number, jacobian_before.growth
        if self._has_warned or (number > 64 and number % 16) or not growth.any():
            return
        system, before = self._scheme.system, self._scheme.recent.states[0]
        resolved = _RESOLVED_GROWTH * self._detector.step_inertia
        change = proposal.step.state - before
        suspects = (growth > resolved) & (system.blocks.norms(change) > 1e-3 * system.blocks.norms(before))
        if suspects.any() and (suspects & (self._rates(change, proposal.step.data_time) > resolved)).any():
            self._has_warned = True
            warn_of_inaccuracy(
                f"The result may be wrong, even in sign: near t = {proposal.step.time:g} a reaction makes it "
                "grow faster than this step can follow. Take a much smaller step, or a tolerance."
            )

    def _rates(self, change: Array, t: float) -> Array:
        """Return for each component the rate at which reactions amplify this change, net of diffusion."""
        system, before = self._scheme.system, self._scheme.recent.states[0]
        gains, sizes = np.zeros((2, *change.shape))
        for i, (field, d) in enumerate(zip(self._scheme.fields, change, strict=True)):
            f = field.right_side
            if here := f.reactions(before, t):
                difference = f.integrate(f.reactions(before + _DIFFERENCE_STEP * change, t)) - f.integrate(
                    here
                )
                gains[i] = (d.conj() * (difference / _DIFFERENCE_STEP - field.equation.stiffness @ d)).real
            sizes[i] = (d.conj() * f.integrate((d,))).real
        return system.blocks.sums(gains) / system.blocks.sums(sizes)
