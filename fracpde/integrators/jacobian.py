"""Derivatives of the reactions by finite differences, so that the user supplies none."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_array, csc_array, csr_array, diags_array

from fracpde.arrays import Array, Matrix
from fracpde.integrators.semi_implicit.operator import Field, nodes_of
from fracpde.system import Reaction, System

LARGEST_RESOLVED_SYSTEM = 64
"""Up to this many components, those of an ODE system are watched one by one, as fields are."""

_NEWTON_NUDGE = 1e-7
# A secant rather than a tangent: the slope of sqrt(u) at 0 says nothing about stability.
_SECANT_NUDGE = 1e-4
_POWER_ITERATIONS = 12
_TINY, _SMALLEST_SHARE = 1e-280, 1e-30


class Sensitivity(NamedTuple):
    """Extremes of ∂f/∂u over the nodes, for each unit: a field, or a component of a small ODE system."""

    strongest: Array
    """The largest −∂f_i/∂u_i, or 0."""
    weakest: Array
    """The smallest −∂f_i/∂u_i, or 0."""
    coupling: Array
    """The largest |∂f_i/∂u_j|, with a zero diagonal."""
    growth: Array
    """The largest ∂f_i/∂u_i, or 0."""
    turning: Array
    """The highest frequency at which units i and j can make each other oscillate."""


def as_units(system: System, values: Array) -> Array:
    """A state, with one row for each unit."""
    if system.pointwise or values.shape[-1] > LARGEST_RESOLVED_SYSTEM:
        return values
    return values.reshape(-1, 1)


def measure_sensitivity(system: System, state: Array, t: float) -> Sensitivity:
    count = len(as_units(system, state))
    highest, lowest, turning = np.zeros((3, count, count))
    weakest = np.full(count, np.inf)
    if system.pointwise:
        for i, reaction, j, slope in _pointwise_slopes(system, state, t, _SECANT_NUDGE):
            low, high = np.fmin.reduce(slope), np.fmax.reduce(slope)
            highest[i, j], lowest[i, j] = np.fmax(highest[i, j], high), np.fmin(lowest[i, j], low)
            if i == j:
                weakest[i] = np.fmin(weakest[i], -high if reaction.support is None else 0.0)
        strongest, coupling = -lowest.diagonal(), np.maximum(highest, -lowest)
        if (pushes := np.triu((highest * lowest.T < 0) | (lowest * highest.T < 0), 1)).any():
            slopes = _nodal_slopes(system, state, t)
            for i, j in zip(*np.nonzero(pushes), strict=True):
                turning[i, j] = _frequency(slopes[i, i], slopes[i, j], slopes[j, i], slopes[j, j]).max()
    elif count == state.size:
        jacobian = np.column_stack(list(_columns(system.equations[0].reactions[0], state, t, _SECANT_NUDGE)))
        highest, own = jacobian.real, jacobian.diagonal()
        turning = _frequency(own[:, None], jacobian, jacobian.T, own)
        np.fill_diagonal(turning, np.abs(own.imag))
        weakest = -own.real
        strongest, coupling = np.fmax(weakest, 0) + turning.diagonal(), np.abs(jacobian)
    else:
        strongest, coupling = np.array([_spectral_radius(system.equations[0].reactions[0], state, t)]), lowest
    parts = (strongest, weakest, (1 - np.eye(count)) * coupling, highest.diagonal(), turning)
    return Sensitivity(*(np.where(np.isfinite(x) & (x > 0), x, 0.0) for x in parts))


def reaction_jacobian(system: System, fields: Sequence[Field], state: Array, t: float) -> Matrix:
    """∂(Σ M_r f_r)/∂u, over the flattened state."""
    size = state.shape[1]
    if not system.pointwise:
        rows, values = [], []
        for column in _columns(system.equations[0].reactions[0], state, t, _NEWTON_NUDGE):
            rows.append(np.flatnonzero(column))
            values.append(column[rows[-1]])
        starts = np.r_[0, np.cumsum([len(part) for part in rows])]
        return csr_array(
            csc_array((_finite(np.concatenate(values)), np.concatenate(rows), starts), (size, size))
        )
    blocks = [[csr_array((size, size)) for _ in fields] for _ in fields]
    for i, reaction, j, slope in _pointwise_slopes(system, state, t, _NEWTON_NUDGE):
        everywhere = np.zeros(size)
        everywhere[nodes_of(reaction.support)] = _finite(slope)
        blocks[i][j] = blocks[i][j] + fields[i].full_mass(reaction.support) @ diags_array(everywhere)
    return csr_array(block_array(blocks))


def _pointwise_slopes(
    system: System, state: Array, t: float, share: float
) -> Iterator[tuple[int, Reaction, int, Array]]:
    """(i, a reaction of field i, j, its derivative by field j at each node of its support)."""
    sizes = np.maximum(state.max(axis=1), -state.min(axis=1))
    for i, equation in enumerate(system.equations):
        for reaction in equation.reactions:
            if reaction.reads:
                local = state[:, nodes_of(reaction.support)].copy()
                here = reaction.evaluate(local, t).copy()
                for j in reaction.reads:
                    secant = partial(_secant, reaction, local, t, here, j)
                    yield i, reaction, j, _slope(secant, share * sizes[j], share * sizes.max())


def _nodal_slopes(system: System, state: Array, t: float) -> dict[tuple[int, int], Array]:
    slopes: dict[tuple[int, int], Array] = defaultdict(lambda: np.zeros(state.shape[1]))
    for i, reaction, j, slope in _pointwise_slopes(system, state, t, _SECANT_NUDGE):
        slopes[i, j][nodes_of(reaction.support)] = _finite(slope)
    return slopes


def _frequency(a: Array, b: Array, c: Array, d: Array) -> Array:
    """The imaginary part of the eigenvalues of [[a, b], [c, d]], about their mean."""
    return np.sqrt(np.fmax(-(b * c + (a - d) ** 2 / 4).real, 0))


def _columns(reaction: Reaction, state: Array, t: float, share: float) -> Iterator[Array]:
    here, local = reaction.evaluate(state, t), state.copy()
    sizes = np.abs(state[0])
    largest = sizes.max()
    # In a large system the components are of one kind, and many pass close to zero.
    floor = 1e-3 * largest if len(sizes) > LARGEST_RESOLVED_SYSTEM else 0.0
    for j, size in enumerate(np.maximum(sizes, floor)):
        yield _slope(partial(_secant, reaction, local, t, here, (0, j)), share * size, share * largest)


def _secant(
    reaction: Reaction, state: Array, t: float, here: Array, where: int | tuple[int, int], nudge: float
) -> Array:
    kept = state[where].copy()
    state[where] += nudge
    slope = (reaction.evaluate(state, t) - here) / nudge
    state[where] = kept
    return slope


def _slope(secant: Callable[[float], Array], own_nudge: float, largest_nudge: float) -> Array:
    """Each unknown is nudged by a share of its own size, so that its units do not matter.

    One that is zero, or lost in rounding, has no size to go by. Its nudge starts from the largest unknown's,
    and shrinks for as long as the secant shrinks with it, as that of u² does.
    """
    if own_nudge > _TINY and ((slope := secant(own_nudge)).any() or own_nudge > 1e-6 * largest_nudge):
        return slope
    nudge = largest_nudge if largest_nudge > _TINY else _SECANT_NUDGE
    slope = secant(nudge)
    shrinks = slope != 0
    smallest = _SMALLEST_SHARE * nudge
    while shrinks.any() and nudge > smallest:
        finer = secant(nudge := nudge / 100)
        shrinks &= np.abs(finer) < np.abs(slope) / 10
        slope = np.where(shrinks, finer, slope)
    return slope


def _spectral_radius(reaction: Reaction, state: Array, t: float) -> float:
    here = reaction.evaluate(state, t)
    nudge = _SECANT_NUDGE * (float(np.abs(state).max()) or 1.0)
    direction = np.random.default_rng(0).uniform(-1, 1, state.shape[1])
    growths = []
    for _ in range(_POWER_ITERATIONS):
        direction = (reaction.evaluate(state + nudge * direction, t) - here) / nudge
        growths.append(np.abs(direction).max())
        if not 0 < growths[-1] < np.inf:
            return 0.0
        direction /= growths[-1]
    return float(np.sqrt(growths[-1] * growths[-2]))


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0)
