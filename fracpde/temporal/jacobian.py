"""Derivatives of the reactions by finite differences, so that the user supplies none."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_array, csc_array, csr_array, diags_array

from fracpde.arrays import Array, Matrix
from fracpde.temporal.field import Field, nodes_of
from fracpde.temporal.system import Reaction, System

LARGEST_RESOLVED_SYSTEM = 64
"""Up to this many components, those of an ODE system are watched one by one, as fields are."""

_NEWTON_NUDGE = 1e-7
# A secant rather than a tangent: the slope of sqrt(u) at 0 says nothing about stability.
_SECANT_NUDGE = 1e-4
_POWER_ITERATIONS = 12


class Sensitivity(NamedTuple):
    """Extremes of ∂f/∂u over the nodes, for each unit: a field, or a component of a small ODE system."""

    strongest: Array
    """The largest −∂f_i/∂u_i, or 0."""
    weakest: Array
    """The smallest −∂f_i/∂u_i, or 0."""
    coupling: Array
    """The largest |∂f_i/∂u_j|, with a zero diagonal."""


def as_units(system: System, values: Array) -> Array:
    """A state, with one row for each unit."""
    if system.pointwise or values.shape[-1] > LARGEST_RESOLVED_SYSTEM:
        return values
    return values.reshape(-1, 1)


def measure_sensitivity(system: System, state: Array, t: float) -> Sensitivity:
    count = len(as_units(system, state))
    strongest, weakest, coupling = np.zeros(count), np.full(count, np.inf), np.zeros((count, count))
    if system.pointwise:
        for i, reaction, j, slope in _pointwise_slopes(system, state, t, _SECANT_NUDGE):
            low, high = np.fmin.reduce(slope), np.fmax.reduce(slope)
            if i == j:
                strongest[i] = np.fmax(strongest[i], -low)
                covers_all = reaction.support is None
                weakest[i] = np.fmin(weakest[i], -high if covers_all else 0.0)
            else:
                coupling[i, j] = np.fmax(coupling[i, j], max(high, -low))
    elif count == state.size:
        jacobian = np.column_stack(list(_columns(system.equations[0].reactions[0], state, t, _SECANT_NUDGE)))
        diagonal = jacobian.diagonal()
        weakest = -diagonal.real
        strongest = np.fmax(weakest, 0) + np.abs(diagonal.imag)
        coupling = np.abs(jacobian - np.diag(diagonal))
    else:
        strongest[0] = _spectral_radius(system.equations[0].reactions[0], state, t)
    return Sensitivity(*(np.where(np.isfinite(x) & (x > 0), x, 0.0) for x in (strongest, weakest, coupling)))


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
    nudges = share * _sizes(np.maximum(state.max(axis=1), -state.min(axis=1)))
    for i, equation in enumerate(system.equations):
        for reaction in equation.reactions:
            if not reaction.reads:
                continue
            local = state[:, nodes_of(reaction.support)].copy()
            here = reaction.evaluate(local, t).copy()
            for j in reaction.reads:
                kept = local[j].copy()
                local[j] += nudges[j]
                yield i, reaction, j, (reaction.evaluate(local, t) - here) / nudges[j]
                local[j] = kept


def _columns(reaction: Reaction, state: Array, t: float, share: float) -> Iterator[Array]:
    here = reaction.evaluate(state, t)
    sizes = np.abs(state[0])
    for j, nudge in enumerate(share * _sizes(np.maximum(sizes, 1e-3 * sizes.max()))):
        nudged = state.copy()
        nudged[0, j] += nudge
        yield (reaction.evaluate(nudged, t) - here) / nudge


def _spectral_radius(reaction: Reaction, state: Array, t: float) -> float:
    here = reaction.evaluate(state, t)
    nudge = _SECANT_NUDGE * float(_sizes(np.abs(state).max()))
    direction = np.random.default_rng(0).uniform(-1, 1, state.shape[1])
    growths = []
    for _ in range(_POWER_ITERATIONS):
        direction = (reaction.evaluate(state + nudge * direction, t) - here) / nudge
        growths.append(np.abs(direction).max())
        if not 0 < growths[-1] < np.inf:
            return 0.0
        direction /= growths[-1]
    return float(np.sqrt(growths[-1] * growths[-2]))


def _sizes(sizes: Array) -> Array:
    """What is still zero takes the size of the rest, or 1."""
    is_zero = sizes < 1e-280
    return np.where(is_zero, 1.0 if np.all(is_zero) else np.max(sizes), sizes)


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0)
