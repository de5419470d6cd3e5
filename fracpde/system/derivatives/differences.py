"""Derivatives of reactions by finite differences, whatever the units of the unknowns."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array
from fracpde.system.equation import LARGEST_SMALL_SYSTEM, System
from fracpde.system.terms import Reaction, nodes_of

_LEAST_STEP, _SMALLEST_SHARE, _STEP_WITHOUT_SCALE = 1e-280, 1e-30, 1e-4


def nodal_slopes(
    system: System, state: Array, t: float, relative_step: float
) -> Iterator[tuple[int, Reaction, int, Array]]:
    """Yield i, a reaction of field i, j, and its derivative by field j at each node of its support."""
    for i, equation in enumerate(system.equations):
        for reaction in equation.reactions:
            slopes = reaction_slopes(reaction, state, t, relative_step)
            for j, slope in zip(reaction.reads, slopes, strict=True):
                yield i, reaction, j, slope


def reaction_slopes(reaction: Reaction, state: Array, t: float, relative_step: float) -> Iterator[Array]:
    """Yield the derivative by each field that the reaction reads, at the nodes of its support."""
    if reaction.reads:
        steps = relative_step * ranks.maximum(np.maximum(state.max(axis=1), -state.min(axis=1)))
        local = state[:, nodes_of(reaction.support)].copy()
        here = reaction.evaluate(local, t).copy()
        for j in reaction.reads:
            yield _slope(partial(_secant, reaction, local, t, here, j), steps[j], steps.max())


def jacobian_columns(reaction: Reaction, state: Array, t: float, relative_step: float) -> Iterator[Array]:
    """Yield the derivative of an ODE system's right side by each unknown."""
    here, local = reaction.evaluate(state, t), state.copy()
    sizes = np.abs(state[0])
    largest = sizes.max()
    # In a large system the unknowns are of one kind, and many pass close to zero.
    floor = 1e-3 * largest if len(sizes) > LARGEST_SMALL_SYSTEM else 0.0
    for j, size in enumerate(np.maximum(sizes, floor)):
        secant = partial(_secant, reaction, local, t, here, (0, j))
        yield _slope(secant, relative_step * size, relative_step * largest)


def finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0)


def _secant(
    reaction: Reaction, state: Array, t: float, here: Array, where: int | tuple[int, int], step: float
) -> Array:
    kept = state[where].copy()
    state[where] += step
    slope = (reaction.evaluate(state, t) - here) / step
    state[where] = kept
    return slope


def _slope(secant: Callable[[float], Array], own_step: float, largest_step: float) -> Array:
    """Take a difference step in proportion to the unknown's own size.

    An unknown that is zero, or lost in rounding, has no size to go by. Its step starts from that of the
    largest unknown, and shrinks for as long as the secant shrinks with it, as that of u² does.
    """
    if own_step > _LEAST_STEP and (
        ranks.anywhere((slope := secant(own_step)).any()) or own_step > 1e-6 * largest_step
    ):
        return slope
    step = largest_step if largest_step > _LEAST_STEP else _STEP_WITHOUT_SCALE
    slope = secant(step)
    shrinks = slope != 0
    smallest = _SMALLEST_SHARE * step
    while shrinks.any() and step > smallest:
        finer = secant(step := step / 100)
        shrinks &= np.abs(finer) < np.abs(slope) / 10
        slope = np.where(shrinks, finer, slope)
    return slope
