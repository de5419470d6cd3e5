"""The penalty that keeps explicit reactions stable: how large κ must be, and when it costs too much.

For f = ρu the scheme is stable at any step if κ > −3ρ/4, and its extra error is (κ + ρ) τ² u''. So κ is
set to the middle of the damping's range, or as much higher as stability demands, and changed only when it
has become too small or needlessly large. Where the reaction itself does not hold the solution against
that error, as with a fast exchange between fields, a κ well above the memory term would swamp the
answer; such steps are taken implicitly.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from fracpde.arrays import Array
from fracpde.errors import InputError, suggestion
from fracpde.integrators.jacobian import Sensitivity
from fracpde.integrators.semi_implicit.operator import Kappa
from fracpde.model.method import Method
from fracpde.system import System, VaryingOperator

_STABLE_SHARE = 0.85
_HEADROOM = 1.5
_NEEDLESS = 4.0
_LARGEST_TURN = 0.25
_CEILING_RANGE = (0.25, 1.25)


class Demand(NamedTuple):
    """What the reactions ask of the penalty, for each unit."""

    damping: Array
    """The strongest damping, coupling included."""
    restoring: Array
    """The weakest resistance to a steady error in the equation."""
    most_accurate: Array
    """The best κ, stability aside: 0 for coupled fields, which then conserve what their reactions do."""


def assess(sensitivity: Sensitivity, inertia: Array) -> Demand:
    """Bound the reactions' eigenvalues by the Perron root of each cycle of fields, whatever their units."""
    strongest, weakest, coupling = sensitivity[:3]
    feedback = np.zeros(len(strongest))
    is_coupled = coupling.any(axis=0) | coupling.any(axis=1)
    if is_coupled.any():
        relative = coupling / (strongest + inertia)[:, None]
        if len(relative) == 2:
            feedback[:] = np.sqrt(relative[0, 1]) * np.sqrt(relative[1, 0])
        else:
            count, labels = connected_components(coupling > 0, connection="strong")
            for cycle in (labels == label for label in range(count)):
                feedback[cycle] = np.abs(np.linalg.eigvals(relative[np.ix_(cycle, cycle)])).max()
    damping = strongest + feedback * (strongest + inertia)
    restoring = np.maximum(inertia, (1 - feedback) * (weakest + inertia))
    return Demand(damping, restoring, np.where(is_coupled, 0.0, (strongest + weakest) / 2))


def first_kappa(demand: Demand, inertia: Array) -> Array:
    return np.minimum(_ample_kappa(demand, inertia), demand.damping)


def next_kappa(kappa: Array, demand: Demand, inertia: Array, harmless: Array) -> Array:
    """The same array, unless an entry must grow, or is neither harmless nor needed any more."""
    too_small = kappa < _least_kappa(demand.damping, inertia)
    too_large = kappa > np.maximum(harmless, _NEEDLESS * demand.damping)
    if not (too_small.any() or too_large.any()):
        return kappa
    return np.select(
        [too_small, too_large], [_ample_kappa(demand, inertia), first_kappa(demand, inertia)], kappa
    )


def needs_penalty(demand: Demand, inertia: Array, with_headroom: bool) -> bool:
    return bool((_least_kappa(demand.damping * (_HEADROOM if with_headroom else 1), inertia) > 0).any())


def oscillates(sensitivity: Sensitivity, inertia: Array, with_headroom: bool) -> bool:
    """Whether reactions turn the fields so far in a step that extrapolation winds them up, whatever κ."""
    resistance = np.sqrt(inertia + sensitivity.weakest)
    turn = (sensitivity.turning / np.outer(resistance, resistance)).max()
    return bool(turn * (_HEADROOM if with_headroom else 1) > _LARGEST_TURN)


def _least_kappa(damping: Array, inertia: Array) -> Array:
    return _STABLE_SHARE * damping - inertia / 4


def _ample_kappa(demand: Demand, inertia: Array) -> Array:
    return np.maximum(demand.most_accurate, _least_kappa(_HEADROOM * demand.damping, inertia))


def next_ceilings(
    operators: Sequence[VaryingOperator],
    ceilings: tuple[Array, ...],
    coefficients: Sequence[Array],
    state: Array,
    t: float,
) -> tuple[Array, ...]:
    """The same tuple, unless a varying coefficient has outgrown its implicit part or fallen far below it."""
    low, high = _CEILING_RANGE
    renewed = list(ceilings)
    for k, (operator, now) in enumerate(zip(operators, coefficients, strict=True)):
        excess = operator.excess(now, ceilings[k])
        if excess > high:
            renewed[k] = _HEADROOM * operator.upper_bound(state, t)
        elif excess < low and ceilings[k].any():
            fresh = operator.upper_bound(state, t)
            if operator.excess(fresh, ceilings[k]) < low:
                renewed[k] = fresh
    return ceilings if all(a is b for a, b in zip(renewed, ceilings, strict=True)) else tuple(renewed)


def stated_kappa(method: Method, system: System) -> list[Kappa]:
    """The user's κ for each equation."""
    names = [equation.name for equation in system.equations]
    given = method.kappa
    if isinstance(given, Mapping):
        if not system.pointwise:
            raise InputError(
                "method.kappa: an ODE system has no named fields. Give a number, a list or a matrix."
            )
        for name in sorted(set(map(str, given)) ^ set(names)):
            cause = "has no κ" if name in names else f"is not a field.{suggestion(name, names)}"
            raise InputError(
                f'method.kappa: "{name}" {cause.rstrip(".")}. Give one for each of {", ".join(names)}.'
            )
        given = [given[name] for name in names]
    values = np.asarray(given) * 1.0
    if system.pointwise and np.iscomplexobj(values):
        raise InputError("method.kappa: a complex κ is for complex ODE systems. Give real numbers.")
    count = len(names) if system.pointwise else len(system.equations[0].initial)
    if values.ndim == 0:
        return [values.item()] * len(names)
    if system.pointwise and values.shape == (count,):
        return list(values.tolist())
    if not system.pointwise and values.shape in ((count,), (count, count)):
        return [values]
    remedy = (
        f"for each of the {count} fields"
        if system.pointwise
        else f"for each of the {count} components, or a matrix"
    )
    raise InputError(
        f"method.kappa: its shape {values.shape} does not fit. Give one number, or one {remedy}."
    )
