"""Watches the reactions during a run, and decides on κ and on implicit steps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fracpde.arrays import Array
from fracpde.integrators.jacobian import Sensitivity, as_units, measure_sensitivity
from fracpde.integrators.semi_implicit.operator import Field, Kappa, Reacted
from fracpde.integrators.semi_implicit.penalty import (
    Demand,
    assess,
    first_kappa,
    needs_penalty,
    next_kappa,
    oscillates,
    stated_kappa,
)
from fracpde.model.method import Method
from fracpde.saving import Saved
from fracpde.system import System

# Looks at steady reactions are this many steps apart; in a long run, up to this share of the steps so far.
_USUAL_INTERVAL, _LONGEST_INTERVAL, _SHARE = 32, 256, 64
_STEADY = 0.05
# Steps are implicit once κ is this many times what resists its error, until it is half of that.
_STIFF = 3.0
_STIFF_UNDER_TOLERANCE = 10.0


class Verdict(NamedTuple):
    """What is known of the reactions, and what follows for steps of one size."""

    sensitivity: Sensitivity
    step: float
    kappa: Array
    is_stiff: bool
    due: int
    """The number of the step after which to look again."""
    interval: int
    strength: float
    """Σ f² when last looked at. If it doubles, the next look is due at once."""


class Watch:
    """Holds no state of the run: it turns one `Verdict` into the next, so a rejected step leaves no trace."""

    def __init__(
        self, system: System, fields: Sequence[Field], method: Method, tolerance: float | None
    ) -> None:
        self._system, self._fields, self._tolerance = system, fields, tolerance
        self._stated = None if method.has_automatic_kappa else stated_kappa(method, system)
        self._is_needed = any(reaction.reads for field in fields for reaction in field.equation.reactions)
        self._known: tuple[Array | None, list[Kappa]] = (None, [])
        self._inertia: tuple[float, Array] = (np.nan, np.empty(0))

    def first(self, state: Array, t: float, step: float) -> Verdict:
        sensitivity = measure_sensitivity(self._system, state, t)
        inertia = self.step_inertia(step)
        kappa = first_kappa(assess(sensitivity, inertia), inertia)
        return self.for_step(Verdict(sensitivity, np.nan, kappa, False, 1, 1, 0.0), step, t)

    def for_step(self, verdict: Verdict, step: float, t: float) -> Verdict:
        """The verdict for a step of this size."""
        if step == verdict.step or not self._is_needed:
            return verdict
        inertia = self.step_inertia(step)
        demand = assess(verdict.sensitivity, inertia)
        if not self._system.pointwise and verdict.sensitivity.coupling.any():
            # In a small ODE system Newton's method is cheap, and a penalty spoils an oscillation's phase.
            is_stiff = needs_penalty(demand, inertia, verdict.is_stiff)
            kappa = first_kappa(demand, inertia) if is_stiff else np.zeros_like(inertia)
            kappa = verdict.kappa if np.array_equal(kappa, verdict.kappa) else kappa
        else:
            threshold, harmless, restoring = _STIFF, _STIFF * inertia, demand.restoring
            if self._tolerance:
                # The penalty's error must stay small over the time in which the solution changes.
                threshold = _STIFF_UNDER_TOLERANCE
                harmless = self.slow_inertia(min(t + step, step / self._tolerance**0.5))
                restoring = assess(verdict.sensitivity, harmless).restoring
            kappa = next_kappa(verdict.kappa, demand, inertia, harmless)
            is_stiff = bool((demand.damping / restoring).max() > threshold / (2 if verdict.is_stiff else 1))
        is_stiff = is_stiff or oscillates(verdict.sensitivity, inertia, verdict.is_stiff)
        return verdict._replace(step=step, kappa=kappa, is_stiff=is_stiff and self._stated is None)

    def after(self, verdict: Verdict, number: int, state: Array, t: float, strength: float) -> Verdict:
        """The verdict once a step has reached `state`; the same object if it is not time to look."""
        if not self._is_needed or (number < verdict.due and strength <= 2 * verdict.strength):
            return verdict
        sensitivity = measure_sensitivity(self._system, state, t)
        inertia = self.step_inertia(verdict.step)
        before, now = (assess(known, inertia).damping for known in (verdict.sensitivity, sensitivity))
        is_steady = (now - before <= _STEADY * (now + inertia)).all()
        longest = min(max(_USUAL_INTERVAL, number // _SHARE), _LONGEST_INTERVAL)
        interval = min(2 * verdict.interval, longest) if is_steady else max(verdict.interval // 2, 1)
        strength = max(strength, verdict.strength / 2)
        looked = Verdict(
            sensitivity, np.nan, verdict.kappa, verdict.is_stiff, number + interval, interval, strength
        )
        return self.for_step(looked, verdict.step, t)

    def is_surprise(self, before: Verdict, after: Verdict) -> bool:
        """Whether the reactions stiffened so much within a step that extrapolating across it was wrong."""
        if after.kappa is before.kappa or self._stated is not None:
            return False
        return bool((after.kappa > 3 * (before.kappa + self.step_inertia(after.step))).any())

    def forgets_errors(self, verdict: Verdict, step: float) -> bool:
        """Whether every reaction pulls its field back so hard that an error does not outlast a few steps."""
        return bool((verdict.sensitivity.weakest > _STIFF * self.step_inertia(step)).all())

    def is_swamped(self, verdict: Verdict, step: float, duration: float) -> bool:
        """Whether the user's κ resists a change over this time more than memory and reactions together."""
        if self._stated is None:
            return False
        inertia = self.slow_inertia(duration)
        resistance = inertia + assess(verdict.sensitivity, inertia).damping
        penalty = np.array([np.abs(kappa).max() for kappa in self._stated]) * (step / duration) ** 2
        return bool((penalty > (resistance if self._system.pointwise else resistance.max())).any())

    def kappas(self, verdict: Verdict) -> list[Kappa]:
        """κ for each equation. An entry that has not changed stays the same object."""
        if self._stated is not None:
            return self._stated
        known, kappas = self._known
        if verdict.kappa is not known:
            fresh = (
                list(verdict.kappa.tolist()) if len(verdict.kappa) == len(self._fields) else [verdict.kappa]
            )
            kappas = [a if np.array_equal(a, b) else b for a, b in zip(kappas or fresh, fresh, strict=True)]
            self._known = (verdict.kappa, kappas)
        return kappas

    def slow_demand(self, verdict: Verdict, duration: float) -> Demand:
        return assess(verdict.sensitivity, self.slow_inertia(duration))

    def step_inertia(self, step: float) -> Array:
        """The memory term's share of a step's matrix, for each unit."""
        if step != self._inertia[0]:
            leading = [[memory.leading(step) for memory in field.memories] for field in self._fields]
            self._inertia = (step, self._least_of_units(leading))
        return self._inertia[1]

    def slow_inertia(self, duration: float) -> Array:
        """The memory term's resistance to a change over this time, K(1/duration), for each unit."""
        return self._least_of_units(
            [[float(term.kernel(1 / duration)) for term in field.equation.memory] for field in self._fields]
        )

    def slow_friction(self, duration: float) -> Array:
        """The part of `slow_inertia` that damps an oscillation: all of it near order 0, none at order 1."""
        laws = [field.equation.memory for field in self._fields]
        return self._least_of_units(
            [[abs(complex(term.kernel(1j / duration)).real) for term in law] for law in laws]
        )

    def _least_of_units(self, of_terms: Sequence[Sequence[float]]) -> Array:
        inertia = [field.inertia(values) for field, values in zip(self._fields, of_terms, strict=True)]
        if self._system.pointwise:
            return np.array([np.min(values) for values in inertia])
        nodal = np.broadcast_to(inertia[0], (1, len(self._fields[0].equation.initial)))
        return as_units(self._system, nodal).min(axis=1)


def strength_of(reacted: Sequence[Reacted]) -> float:
    """Σ f², which is not finite if any reaction is not."""
    total = 0.0
    for parts in reacted:
        for part in parts:
            total += np.vdot(part, part).real
    return total


def save_verdict(verdict: Verdict) -> dict[str, Array]:
    values = verdict.sensitivity._asdict() | verdict._asdict()
    return {f"verdict.{key}": np.array(value) for key, value in values.items() if key != "sensitivity"}


def restore_verdict(saved: Saved) -> Verdict:
    sensitivity = Sensitivity(*(saved[f"verdict.{key}"] for key in Sensitivity._fields))
    step, kappa, is_stiff, due, interval, strength = (saved[f"verdict.{key}"] for key in Verdict._fields[1:])
    return Verdict(sensitivity, float(step), kappa, bool(is_stiff), int(due), int(interval), float(strength))
