"""How fast a disturbance of a state can grow: the rightmost λ of  (J + λ M) v = 0."""

from collections.abc import Callable

import numpy as np

from fracpde.arrays import Array
from fracpde.integrators.nonlinear.newton import correction_by
from fracpde.integrators.steady.equations import SteadyEquations
from fracpde.system.components import inner
from fracpde.system.derivatives.differences import finite
from fracpde.system.derivatives.jacobian import slopes_of_reactions
from fracpde.system.differences import row_sums
from fracpde.system.terms import nodes_of

_KRYLOV_VECTORS, _SHIFTS, _SHIFT_RATIO = 20, 10, 8.0
_TRIAL_STEPS = 60
# A conserved total has the rate 0. These shares of the fastest local rate and of the shift are rounding.
_LOCAL_ROUNDING, _RITZ_ROUNDING = 1e-13, 1e-8


def local_growth(equations: SteadyEquations, state: Array) -> Array:
    """Return at each node the rightmost eigenvalue of the reactions and the walls, without transport.

    For one field their maximum bounds λ, and their largest increase bounds that of λ.
    """
    system, rows = equations.system, equations.rows
    slopes = np.zeros((len(state), len(state), system.nodes))
    for i, reaction, j, slope in slopes_of_reactions(system, state, 0.0):
        slopes[i, j, nodes_of(reaction.support)] += finite(slope)
    for i in rows:
        for term in system.equations[i].nonlinear:
            for j, block in term.jacobian(state, 0.0).items():
                slopes[i, j] -= finite(row_sums(block) / system.equations[i].mass.diagonal())
        slopes[i, :, system.equations[i].constraints.given] = 0
    local = slopes[np.ix_(rows, rows)].T
    rates = local[:, 0, 0] if len(rows) == 1 else np.linalg.eigvals(local).real.max(axis=1)
    return np.where(
        np.abs(rates) > _LOCAL_ROUNDING * np.abs(np.einsum("nii->ni", local)).max(axis=1), rates, 0
    )


class Spectrum:
    """The equations, linearised at a state."""

    def __init__(self, equations: SteadyEquations, state: Array) -> None:
        self._equations, self._state, self._newton = equations, state, equations.newton()
        sizes = equations.sizes(state)
        self._weights = equations.mass.diagonal().reshape(state.shape) / sizes**2
        self._start = sizes * np.random.default_rng(0).uniform(-1, 2, state.shape)

    def rightmost(self, shift: float) -> complex:
        """Find it by Arnoldi's method on (J + σ M)⁻¹ M, with shifts σ that fall from one above it."""
        rate, least = 0j, _RITZ_ROUNDING * shift
        for _ in range(_SHIFTS):
            rates, errors = self._ritz_values(shift)
            rate, error = rates[best := rates.real.argmax()], errors[best]
            shift, last = max(shift / _SHIFT_RATIO, 2 * (rate.real + error)), shift
            if error <= max(abs(rate.real) / 10, least) or shift > last / 2:
                break
        self._newton.discard()
        return rate if abs(rate.real) > least else 0j

    def rightmost_near(self, shift: float) -> complex:
        """Look among those nearest to a shift, for growth that no node shows, as in Turing's instability."""
        rates, errors = self._ritz_values(shift)
        self._newton.discard()
        return max(rates[rates.real > np.maximum(10 * errors, 10 * shift)], key=np.real, default=0j)

    def keeps_growing(self, rate: complex) -> bool:
        """Follow a disturbance by the trapezoidal rule. In a flow it may grow only until it is washed out."""
        shift, vector, norms = 2 * abs(rate), self._start, []
        inverse = self._inverse(shift)
        vector = inverse(vector)
        for _ in range(2 * _TRIAL_STEPS):
            vector = 2 * shift * inverse(vector) - vector
            norms.append(self._inner(vector, vector))
        self._newton.discard()
        return not np.max(norms[_TRIAL_STEPS:]) <= 2 * np.max(norms[:_TRIAL_STEPS])

    def _inverse(self, shift: float) -> Callable[[Array], Array]:
        equations = self._equations
        if not self._newton.linearise(equations.step_from(self._state, shift), self._state):
            return np.zeros_like

        def times_mass(vector: Array) -> Array:
            equations.solves += 1
            return equations.mass @ vector.ravel()

        return correction_by(times_mass, self._newton.apply_inverse)

    def _inner(self, first: Array, second: Array) -> float:
        return inner(first, self._weights * second)

    def _ritz_values(self, shift: float) -> tuple[Array, Array]:
        """Return estimates of eigenvalues, and of their errors."""
        inverse, basis = self._inverse(shift), list[Array]()
        hessenberg, vector = np.zeros((_KRYLOV_VECTORS + 1, _KRYLOV_VECTORS)), inverse(self._start)
        length = self._inner(vector, vector) ** 0.5
        while len(basis) < _KRYLOV_VECTORS and length > _RITZ_ROUNDING * np.abs(hessenberg).max():
            basis.append(vector / length)
            vector, column = inverse(basis[-1]), hessenberg[:, len(basis) - 1]
            for k, other in enumerate(basis):
                column[k] = self._inner(other, vector)
                vector -= column[k] * other
            column[len(basis)] = length = self._inner(vector, vector) ** 0.5
        if not (basis and np.isfinite(length)):
            return np.zeros(1, complex), np.zeros(1)
        values, vectors = np.linalg.eig(hessenberg[: len(basis), : len(basis)])
        kept = np.abs(values) >= 1e-3 * np.abs(values).max()  # The sign of the others is not to be trusted.
        return shift - 1 / values[kept] + 0j, length * np.abs(vectors[-1, kept] / values[kept] ** 2)
