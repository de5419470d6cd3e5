"""Bounds of the reactions' Jacobian, from which the stability of an explicit treatment is judged."""

from collections import defaultdict
from functools import singledispatch
from typing import NamedTuple

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array
from fracpde.system.derivatives.differences import finite, jacobian_columns, nodal_slopes
from fracpde.system.equation import LARGEST_SMALL_SYSTEM, OdeSystem, System
from fracpde.system.terms import Reaction, nodes_of

# This gives a secant rather than a tangent: the slope of sqrt(u) at 0 says nothing about stability.
_RELATIVE_STEP = 1e-4
_POWER_ITERATIONS = 12


class JacobianBounds(NamedTuple):
    """Extremes of ∂f/∂u over the nodes, for each component of a system."""

    strongest: Array
    """The largest −∂f_i/∂u_i, or 0."""
    weakest: Array
    """The smallest −∂f_i/∂u_i, or 0."""
    coupling: Array
    """The largest |∂f_i/∂u_j|, with a zero diagonal."""
    growth: Array
    """The largest ∂f_i/∂u_i, or 0."""
    frequency: Array
    """The highest frequency at which components i and j can make each other oscillate."""


@singledispatch
def jacobian_bounds(system: System, state: Array, t: float) -> JacobianBounds:
    highest, lowest, frequency = np.zeros((3, len(state), len(state)))
    weakest = np.full(len(state), np.inf)
    for i, reaction, j, slope in nodal_slopes(system, state, t, _RELATIVE_STEP):
        low, high = np.fmin.reduce(slope), np.fmax.reduce(slope)
        highest[i, j], lowest[i, j] = np.fmax(highest[i, j], high), np.fmin(lowest[i, j], low)
        if i == j:
            weakest[i] = np.fmin(weakest[i], -high if reaction.support is None else 0.0)
    highest, lowest, weakest = ranks.maximum(highest), ranks.minimum(lowest), ranks.minimum(weakest)
    if (opposed := np.triu((highest * lowest.T < 0) | (lowest * highest.T < 0), 1)).any():
        slopes: dict[tuple[int, int], Array] = defaultdict(lambda: np.zeros(state.shape[1]))
        for i, reaction, j, slope in nodal_slopes(system, state, t, _RELATIVE_STEP):
            slopes[i, j][nodes_of(reaction.support)] = finite(slope)
        for i, j in zip(*np.nonzero(opposed), strict=True):
            frequency[i, j] = _frequency(slopes[i, i], slopes[i, j], slopes[j, i], slopes[j, j]).max()
        frequency = ranks.maximum(frequency)
    return _bounds(-lowest.diagonal(), weakest, np.maximum(highest, -lowest), highest.diagonal(), frequency)


@jacobian_bounds.register
def _(system: OdeSystem, state: Array, t: float) -> JacobianBounds:
    reaction = system.equations[0].reactions[0]
    if state.size > LARGEST_SMALL_SYSTEM:
        zero = np.zeros((1, 1))
        return _bounds(np.array([_spectral_radius(reaction, state, t)]), zero[0], zero, zero[0], zero)
    matrix = np.column_stack(list(jacobian_columns(reaction, state, t, _RELATIVE_STEP)))
    own = matrix.diagonal()
    frequency = _frequency(own[:, None], matrix, matrix.T, own)
    np.fill_diagonal(frequency, np.abs(own.imag))
    return _bounds(np.fmax(-own.real, 0) + np.abs(own.imag), -own.real, np.abs(matrix), own.real, frequency)


def _bounds(
    strongest: Array, weakest: Array, sizes: Array, growth: Array, frequency: Array
) -> JacobianBounds:
    parts = (strongest, weakest, (1 - np.eye(len(sizes))) * sizes, growth, frequency)
    return JacobianBounds(*(np.where(np.isfinite(x) & (x > 0), x, 0.0) for x in parts))


def _frequency(a: Array, b: Array, c: Array, d: Array) -> Array:
    """Return the imaginary part of the eigenvalues of [[a, b], [c, d]], about their mean."""
    return np.sqrt(np.fmax(-(b * c + (a - d) ** 2 / 4).real, 0))


def _spectral_radius(reaction: Reaction, state: Array, t: float) -> float:
    here = reaction.evaluate(state, t)
    step = _RELATIVE_STEP * (float(np.abs(state).max()) or 1.0)
    direction = np.random.default_rng(0).uniform(-1, 1, state.shape[1])
    growths = []
    for _ in range(_POWER_ITERATIONS):
        direction = (reaction.evaluate(state + step * direction, t) - here) / step
        growths.append(np.abs(direction).max())
        if not 0 < growths[-1] < np.inf:
            return 0.0
        direction /= growths[-1]
    return float(np.sqrt(growths[-1] * growths[-2]))
