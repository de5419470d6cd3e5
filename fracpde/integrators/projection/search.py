"""Grows the bases until the projection meets the tolerance, or until it is clear that it will not."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fracpde.arrays import Array
from fracpde.integrators.projection.basis import Basis, vectors_that_fit
from fracpde.integrators.projection.cost import affordable
from fracpde.integrators.projection.enrichment import Enrichment, varying_inputs
from fracpde.integrators.projection.galerkin import Galerkin
from fracpde.integrators.projection.linear import LinearField

ERROR_SHARE = 0.5
"""The share of the tolerance that is left to the projection."""

# However long a run on the mesh would be, a basis that needs more solves than this is not worth its size.
_BUDGET, _BUDGET_FOR_AN_INPUT = 200, 50
_MOST_VECTORS = 600
_GAIN = 4.0
"""A check compares models whose estimates differ by this factor, so it overstates the better one's error."""
_MOST_CHECKS, _TIGHTEST_GOAL = 5, 1e-13
_PATIENCE, _FEWEST_ROUNDS = 0.1, 6
"""Convergence is judged after this share of the cost on the mesh, and so many solves for each pole."""


class CheckedBases(NamedTuple):
    """A basis for each field. Nothing changes them any more."""

    bases: list[Basis]
    coarse_sizes: tuple[int, ...]
    """The sizes of the smaller model with which they were compared."""
    errors: Array
    varied_share: float = 1.0
    """With a datum, the steps must be more accurate by this factor than the sizes of the fields ask for."""


def capacity(fields: Sequence[LinearField]) -> int:
    """Return the most vectors that a field may take."""
    size = sum(len(field.equation.initial) for field in fields)
    return min(2 * _budget(fields), _MOST_VECTORS, vectors_that_fit(size))


def _budget(fields: Sequence[LinearField]) -> int:
    laws = min(max(len(field.memory) for field in fields), 3)
    return _BUDGET + _BUDGET_FOR_AN_INPUT * (varying_inputs(fields) + laws - 1)


def first_basis(field: LinearField, room: int) -> Basis:
    """Start with the initial value and rate, and with the constant.

    The constant tests the sum of all free equations, so the mass balance closes as it does on the mesh.
    Each single node comes before it, and so keeps its own equation and its own unknown.
    """
    equation = field.equation
    weights = np.abs(equation.mass.diagonal())
    basis = Basis(np.maximum(weights, 1e-12 * weights.max()), room)
    for node, _ in equation.singles.values():
        basis.extend(np.eye(1, len(weights), node))
    constant = field.constraints.level(len(weights))
    rate = [] if equation.initial_rate is None else [equation.initial_rate]
    basis.extend(field.constraints.free(np.array([constant, equation.initial, *rate])))
    return basis


def converged_bases(
    galerkin: Galerkin,
    enrichment: Enrichment,
    errors_against: Callable[[tuple[int, ...]], tuple[Array, float]],
    tolerance: float,
    cost: float,
    coarse_sizes: tuple[int, ...] | None,
) -> CheckedBases | None:
    """Return the bases of `galerkin` once they pass both the estimate and the check in time.

    `errors_against` compares the present model with that of the given sizes. A basis that passed before
    brings its `coarse_sizes` along, and is left as it is if it passes again. The search is given up
    when the solves that it still needs would exceed the `cost` of the run on the mesh.
    """
    allowed = goal = ERROR_SHARE * tolerance
    fields = [space.field for space in galerkin.spaces]
    budget, room, last_error = _budget(fields), capacity(fields), math.inf
    history: list[tuple[int, float]] = []
    for _ in range(_MOST_CHECKS):
        while True:
            estimate = enrichment.estimate()
            history.append((enrichment.solves, estimate))
            if coarse_sizes and estimate <= (goal / _GAIN if len(history) > 1 else goal):
                break
            if estimate <= goal:
                coarse_sizes = coarse_sizes or galerkin.sizes
            elif estimate > goal * _GAIN or len(history) == 1:
                coarse_sizes = None
            size = max(enrichment.solves, *galerkin.sizes)
            left = min(budget, room - size, affordable(cost, size))
            if not _may_converge(history, goal / _GAIN, _PATIENCE * min(cost, room), left):
                return None
            enrichment.extend()
        assert coarse_sizes
        errors, varied_share = errors_against(coarse_sizes)
        if errors.max() <= allowed:
            return CheckedBases(
                [space.basis for space in galerkin.spaces], coarse_sizes, errors, varied_share
            )
        goal, coarse_sizes = goal * allowed / errors.max() / 2, None
        if not (errors.max() < last_error / 2 and goal > _TIGHTEST_GOAL):
            break
        last_error = errors.max()
        enrichment.extend()
    return None


def _may_converge(
    history: Sequence[tuple[int, float]], goal: float, patience: float, solves_left: float
) -> bool:
    """Continue the trend of the estimates, each of which is a random sample, against the solves taken."""
    solves, estimates = np.array(history).T
    if solves_left <= 0 or not np.isfinite(estimates[-1]):
        return False
    if solves[-1] < max(patience, _FEWEST_ROUNDS * solves[0]) or estimates[-1] <= _GAIN * goal:
        return True
    late = solves >= solves[-1] / 3
    slope, level = np.polyfit(solves[late] - solves[-1], np.log(estimates[late] + 1e-300), 1)
    return bool(level + slope * solves_left <= math.log(goal))
