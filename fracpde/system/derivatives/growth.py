"""Recognises a root of an implicit step that the solution cannot have reached.

A fast reaction such as  k c (n − b)  gives a step a second root, with c slightly negative and b beyond n. It
is smooth in time, so no error estimate objects. But there the reaction amplifies a field far faster than the
step can follow, which an L-stable method hides. Growth that was there before the step is another matter:
diffusion or a bound holds it in check, as at the front of Allen-Cahn, and it must not shorten the steps.
"""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array
from fracpde.system.components import inner
from fracpde.system.derivatives.differences import finite, jacobian_columns
from fracpde.system.derivatives.jacobian import RELATIVE_STEP, slopes_of_reactions
from fracpde.system.equation import LARGEST_SMALL_SYSTEM, System
from fracpde.system.terms import nodes_of

_RESOLVED_GROWTH = 0.5
"""A step follows growth up to this share of its own rate, K(1/h)."""
_LARGEST_INCREASE, _CURVATURE_ITERATIONS = 2.0, 200


@runtime_checkable
class LocalRate(Protocol):
    """A `NonlinearTerm` that reacts and does not transport, as at a wall or in a compartment."""

    def production_slopes(self, state: Array, t: float, row: int) -> Array:
        """Return the derivative of all that it makes by each value of its own field, that of this row."""


class Rates(NamedTuple):
    """The extremes of ∂f_i/∂u_i over all nodes and fields, in units of a step's rate."""

    growth: float
    stiffness: float


class Growth:
    """Judges the states of a run, which hold g(u) where storage is nonlinear."""

    def __init__(self, system: System) -> None:
        self._system, equations = system, system.equations
        # The diagonals of the masses serve, since at degree 2 a row can sum to zero.
        self._capacities = [
            [(term.kernel, each.full_mass(term.support).diagonal()) for term in each.memory]
            for each in equations
        ]
        self._weights = {
            id(reaction): each.full_mass(reaction.support).diagonal()[nodes_of(reaction.support)]
            for each in equations
            for reaction in each.reactions
        }

    @classmethod
    def of(cls, system: System) -> "Growth | None":
        """Return None for a system that has no second root of this kind."""
        has_rates = any(
            any(r.reads for r in each.reactions) or any(isinstance(n, LocalRate) for n in each.nonlinear)
            for each in system.equations
            if not each.is_linear
        )
        return cls(system) if ranks.anywhere(has_rates) and system.initial_state().dtype == float else None

    def judge(self, before: Array, after: Array, size: float, t: float) -> tuple[bool, Rates]:
        """Tell whether a step of this size has landed on a false root, and give the rates at its end."""
        if not self._system.is_on_mesh and after.size > LARGEST_SMALL_SYSTEM and (before * after >= 0).all():
            return False, Rates(0.0, np.inf)  # Its Jacobian is dear, and such roots lie beyond zero.
        rates = self.rates(after, size, t)
        is_fast = rates.growth > _RESOLVED_GROWTH
        return is_fast and rates.growth > _LARGEST_INCREASE * self.rates(before, size, t).growth, rates

    def outruns_diffusion(self, state: Array, size: float, t: float) -> bool:
        """Tell whether a wall or a well amplifies a field faster than diffusion and this step hold it back.

        Then the step's matrix is indefinite, which conjugate gradients show by a negative curvature.
        """
        system = self._system
        rows = [
            i
            for i, e in enumerate(system.equations)
            if e.memory and not e.storage and any(isinstance(n, LocalRate) for n in e.nonlinear)
        ]
        for row in rows:
            equation, slopes = system.equations[row], self.slopes(state, t)[row]
            excess = slopes - _RESOLVED_GROWTH * sum(
                float(k(1 / size).real) * m for k, m in self._capacities[row]
            )
            residual = equation.constraints.free(np.maximum(excess, 0))
            matrix = sum(
                (op.matrix(op.coefficients(state, t)) for op in equation.varying), equation.stiffness
            )
            direction, square = residual, inner(residual, residual)
            least = 1e-8 * square
            for _ in range(_CURVATURE_ITERATIONS):
                if square <= least:
                    break
                image = equation.constraints.free(matrix @ direction - excess * direction)
                if (curvature := inner(direction, image)) <= 0:
                    return True
                residual, last = residual - square / curvature * image, square
                square = inner(residual, residual)
                direction = residual + square / last * direction
        return False

    def rates(self, state: Array, size: float, t: float) -> Rates:
        extremes = np.zeros(2)
        for equation, terms, w, slopes in zip(
            self._system.equations, self._capacities, state, self.slopes(state, t), strict=True
        ):
            if terms:  # A steady field has no rate to compare with.
                slopes /= sum(float(kernel(1 / size).real) * mass for kernel, mass in terms)
                if equation.storage:
                    slopes *= equation.storage.inverse_slope(w)
                slopes[equation.constraints.given] = 0
                extremes = np.fmax(extremes, [ranks.own(slopes).max(), -ranks.own(slopes).min()])
        return Rates(*ranks.maximum(extremes).tolist())

    def slopes(self, state: Array, t: float) -> Array:
        """Return for each field and node the derivative, by that value, of what the reactions make."""
        system, slopes = self._system, np.zeros(state.shape)
        state = system.field_values(state)
        if not system.is_on_mesh:
            columns = jacobian_columns(system.equations[0].reactions[0], state, t, RELATIVE_STEP)
            return finite(np.array([[column[j] for j, column in enumerate(columns)]]))
        for i, reaction, j, slope in slopes_of_reactions(system, state, t):
            if i == j:
                slopes[i, nodes_of(reaction.support)] += self._weights[id(reaction)] * finite(slope)
        for i, equation in enumerate(system.equations):
            for term in equation.nonlinear:
                if isinstance(term, LocalRate) and i in term.reads:
                    slopes[i] += finite(term.production_slopes(state, t, i))
        return slopes
