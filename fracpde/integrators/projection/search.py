"""Grows the bases until the projection meets the tolerance, or until it is clear that it will not."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from fracpde.arrays import Array
from fracpde.integrators.projection.basis import Basis
from fracpde.integrators.projection.enrichment import Enrichment, varying_inputs
from fracpde.integrators.projection.galerkin import Galerkin
from fracpde.integrators.projection.linear import LinearField
from fracpde.integrators.projection.reuse import CheckedBases

ERROR_SHARE = 0.5
"""The share of the tolerance that is left to the projection."""

_VECTORS, _VECTORS_FOR_AN_INPUT, _MOST_VECTORS = 160, 60, 500
_MOST_BYTES = 3e9
# The smaller model of a check lacks the vectors of this many rounds.
_ROUNDS_COMPARED = 2
_MOST_CHECKS = 3
# The rate of convergence is judged over this many rounds. It tends to improve, hence the allowance.
_ROUNDS_JUDGED, _ALLOWANCE = 6, 1.5


def capacity(fields: Sequence[LinearField]) -> int:
    """Return the most vectors that a field may take."""
    laws = max(len(field.memory) for field in fields)
    wanted = _VECTORS + _VECTORS_FOR_AN_INPUT * (varying_inputs(fields) + laws - 1)
    return min(wanted, _MOST_VECTORS, int(_MOST_BYTES / 8 / sum(len(f.equation.initial) for f in fields)))


def first_basis(field: LinearField, room: int) -> Basis:
    """Start with the initial value and rate, and with the constant.

    The constant tests the sum of all free equations, so the mass balance closes as it does on the mesh.
    """
    equation = field.equation
    weights = np.abs(equation.mass.diagonal())
    basis = Basis(np.maximum(weights, 1e-12 * weights.max()), room)
    constant = equation.ties.scale if equation.ties else np.ones_like(weights)
    rate = [] if equation.initial_rate is None else [equation.initial_rate]
    basis.extend(field.free(np.array([constant, equation.initial, *rate])))
    return basis


def converged_bases(
    galerkin: Galerkin,
    enrichment: Enrichment,
    errors_against: Callable[[tuple[int, ...]], Array],
    tolerance: float,
    room: int,
    coarse_sizes: tuple[int, ...] | None,
) -> CheckedBases | None:
    """Return the bases of `galerkin` once they pass both the estimate and the check in time.

    `errors_against` compares the present model with that of the given sizes. A basis that passed before
    brings its `coarse_sizes` along, and is left as it is if it passes again.
    """
    allowed = goal = ERROR_SHARE * tolerance
    estimates: list[float] = []
    sizes = [coarse_sizes] * _ROUNDS_COMPARED if coarse_sizes else []
    checks = 0
    while True:
        estimates.append(enrichment.estimate())
        if not math.isfinite(estimates[-1]):
            return None
        if estimates[-1] <= goal and len(sizes) >= _ROUNDS_COMPARED:
            errors = errors_against(sizes[-_ROUNDS_COMPARED])
            if errors.max() <= allowed:
                return CheckedBases([space.basis for space in galerkin.spaces], sizes[-_ROUNDS_COMPARED], errors)
            checks += 1
            if checks == _MOST_CHECKS or not errors.max() < math.inf:
                return None
            goal = max(estimates[-1] * allowed / errors.max() / 3, 1e-14)
        left = (room - max(galerkin.sizes)) / enrichment.factorisations
        if left < 1 or _rounds_needed(estimates, goal) > _ALLOWANCE * left:
            return None
        sizes.append(galerkin.sizes)
        enrichment.extend()


def _rounds_needed(estimates: Sequence[float], goal: float) -> float:
    """Continue the trend of the last estimates, each of which is a random sample."""
    if len(estimates) <= _ROUNDS_JUDGED or estimates[-1] <= goal:
        return 0.0
    logarithms = np.log(np.maximum(estimates[-2 * _ROUNDS_JUDGED :], 1e-300))
    slope = np.polyfit(np.arange(len(logarithms)), logarithms, 1)[0]
    return math.log(goal / estimates[-1]) / slope if slope < 0 else math.inf
