"""Estimates the stiffness of the reactions during a run, and from it chooses κ and implicit steps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fracpde.arrays import Array
from fracpde.integrators.semi_implicit.operator import FieldOperator, Kappa, kappa_key
from fracpde.integrators.semi_implicit.stability.penalty import (
    PenaltyBounds,
    first_kappa,
    needs_penalty,
    next_kappa,
    oscillates,
    penalty_bounds,
    stated_kappa,
)
from fracpde.model.options.method import Method
from fracpde.support.saving import Saved
from fracpde.system.components import largest
from fracpde.system.derivatives.jacobian_bounds import JacobianBounds, jacobian_bounds
from fracpde.system.equation import System

# Steady reactions are examined this many steps apart; in a long run, up to this share of the steps so far.
_USUAL_INTERVAL, _LONGEST_INTERVAL, _SHARE = 32, 256, 64
_STEADY_CHANGE = 0.05
# A steady field carries no error from step to step, so nothing in it can be too fast for the step.
_STEADY_INERTIA = 1e100
# Steps are implicit once κ is this many times what resists its error, until it is half of that.
_STIFFNESS_LIMIT = 3.0


class ReactionStiffness(NamedTuple):
    """What is known of the reactions, and what follows from it for the steps."""

    jacobian: JacobianBounds
    kappa: Array
    is_stiff: bool
    due: int
    """The number of the step after which the Jacobian is bounded again."""
    interval: int
    strength: float
    """Σ f² when the Jacobian was last bounded. If it doubles, new bounds are due at once."""

    def save(self) -> dict[str, Array]:
        values = self.jacobian._asdict() | self._asdict()
        return {f"stiffness.{key}": np.array(value) for key, value in values.items() if key != "jacobian"}

    @classmethod
    def restored(cls, saved: Saved) -> "ReactionStiffness":
        jacobian = JacobianBounds(*(saved[f"stiffness.{key}"] for key in JacobianBounds._fields))
        kappa, is_stiff, due, interval, strength = (saved[f"stiffness.{key}"] for key in cls._fields[1:])
        return cls(jacobian, kappa, bool(is_stiff), int(due), int(interval), float(strength))


class StiffnessDetector:
    """Turns one estimate into the next. It holds no state of the run, so trying a step leaves no trace."""

    def __init__(self, system: System, fields: Sequence[FieldOperator], method: Method) -> None:
        self._system, self._fields = system, fields
        self._stated = None if method.has_automatic_kappa else stated_kappa(system, method)
        self._is_needed = any(reaction.reads for field in fields for reaction in field.equation.reactions)
        leading = [[memory.leading for memory in field.memories] for field in fields]
        self.step_inertia = self._least_by_component(leading)
        """The memory term's share of a step's matrix, for each component."""

    def first(self, state: Array, t: float) -> ReactionStiffness:
        jacobian, inertia = jacobian_bounds(self._system, state, t), self.step_inertia
        kappa = first_kappa(penalty_bounds(jacobian, inertia), inertia)
        return self._decided(ReactionStiffness(jacobian, kappa, False, 1, 1, 0.0))

    def update(
        self, known: ReactionStiffness, number: int, state: Array, t: float, strength: float
    ) -> ReactionStiffness:
        """Bound the Jacobian at the state after a step, if that is due."""
        if not self._is_needed or (number < known.due and strength <= 2 * known.strength):
            return known
        jacobian, inertia = jacobian_bounds(self._system, state, t), self.step_inertia
        before, now = (penalty_bounds(bounds, inertia).damping for bounds in (known.jacobian, jacobian))
        is_steady = (now - before <= _STEADY_CHANGE * (now + inertia)).all()
        longest = min(max(_USUAL_INTERVAL, number // _SHARE), _LONGEST_INTERVAL)
        interval = min(2 * known.interval, longest) if is_steady else max(known.interval // 2, 1)
        strength = max(strength, known.strength / 2)
        updated = ReactionStiffness(
            jacobian, known.kappa, known.is_stiff, number + interval, interval, strength
        )
        return self._decided(updated)

    def has_jumped(self, before: ReactionStiffness, after: ReactionStiffness) -> bool:
        """Tell whether the reactions stiffened so much in a step that extrapolating across it was wrong."""
        if self._stated is not None or kappa_key(after.kappa) == kappa_key(before.kappa):
            return False
        return bool((after.kappa > 3 * (before.kappa + self.step_inertia)).any())

    def damps_errors(self, known: ReactionStiffness) -> bool:
        """Tell whether every reaction restores its field so strongly that an error fades in a few steps."""
        return bool((known.jacobian.weakest > _STIFFNESS_LIMIT * self.step_inertia).all())

    def penalty_dominates(self, known: ReactionStiffness, step: float, duration: float) -> bool:
        """Tell whether the user's κ resists a change over this time more than memory and reactions do."""
        if self._stated is None:
            return False
        inertia = self.inertia_over(duration)
        resistance = inertia + penalty_bounds(known.jacobian, inertia).damping
        penalty = np.array([np.abs(kappa).max() for kappa in self._stated]) * (step / duration) ** 2
        return bool((penalty > resistance.reshape(len(penalty), -1).max(axis=1)).any())

    def kappas(self, known: ReactionStiffness) -> list[Kappa]:
        """Return κ for each equation."""
        if self._stated is not None:
            return self._stated
        return known.kappa.tolist() if len(known.kappa) == len(self._fields) else [known.kappa]

    def inertia_over(self, duration: float) -> Array:
        """Return K(1/duration), the memory term's resistance to a change over this time."""
        laws = [field.equation.memory for field in self._fields]
        return self._least_by_component([[float(term.kernel(1 / duration)) for term in law] for law in laws])

    def friction_over(self, duration: float) -> Array:
        """Return the part of that inertia which damps oscillations: all near order 0, none at order 1."""
        laws = [field.equation.memory for field in self._fields]
        return self._least_by_component(
            [[abs(complex(term.kernel(1j / duration)).real) for term in law] for law in laws]
        )

    def _decided(self, known: ReactionStiffness) -> ReactionStiffness:
        """Return the stiffness with the κ and the kind of step that follow from its Jacobian."""
        if not self._is_needed:
            return known
        kappa, is_stiff = self._choose(known, penalty_bounds(known.jacobian, self.step_inertia))
        is_stiff = is_stiff or oscillates(known.jacobian, self.step_inertia, known.is_stiff)
        return known._replace(kappa=kappa, is_stiff=is_stiff and self._stated is None)

    def _choose(self, known: ReactionStiffness, needs: PenaltyBounds) -> tuple[Array, bool]:
        """Return κ, and whether the step is too stiff for it."""
        inertia = self.step_inertia
        is_stiff = (needs.damping / needs.restoring).max() > _STIFFNESS_LIMIT / (2 if known.is_stiff else 1)
        return next_kappa(known.kappa, needs, inertia, _STIFFNESS_LIMIT * inertia), bool(is_stiff)

    def _least_by_component(self, of_terms: Sequence[Sequence[float]]) -> Array:
        return np.array(
            [
                -largest(-np.broadcast_to(field.inertia(row), self._system.nodes)) if row else _STEADY_INERTIA
                for field, row in zip(self._fields, of_terms, strict=True)
            ]
        )


class OdeStiffnessDetector(StiffnessDetector):
    """In a small coupled system Newton's method is cheap, and a penalty spoils an oscillation's phase."""

    def _choose(self, known: ReactionStiffness, needs: PenaltyBounds) -> tuple[Array, bool]:
        if not known.jacobian.coupling.any():
            return super()._choose(known, needs)
        inertia = self.step_inertia
        is_stiff = needs_penalty(needs, inertia, known.is_stiff)
        return first_kappa(needs, inertia) if is_stiff else np.zeros_like(inertia), is_stiff

    def _least_by_component(self, of_terms: Sequence[Sequence[float]]) -> Array:
        (field,) = self._fields
        nodal = np.broadcast_to(field.inertia(of_terms[0]), (1, len(field.equation.initial)))
        return nodal.reshape(len(self._system.blocks), -1).min(axis=1)
