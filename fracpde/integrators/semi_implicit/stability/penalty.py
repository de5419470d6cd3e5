"""The penalty that keeps explicit reactions stable: how large κ must be, and when it costs too much.

For f = ρu the scheme is stable at any step if κ > −3ρ/4, and its extra error is (κ + ρ) τ² u''. So κ is
set to the middle of the damping's range, or as much higher as stability demands, and changed only when it
has become too small or needlessly large. Where the reaction itself does not hold the solution against
that error, as with a fast exchange between fields, a κ well above the memory term would swamp the
answer; such steps are taken implicitly.

`inertia` is the memory term's share of the matrix, in units of the mass: ω_0, or 1/τ for backward Euler.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from fracpde.arrays import Array
from fracpde.errors import InputError, suggestion
from fracpde.integrators.semi_implicit.operator import Kappa
from fracpde.model.options.method import Method
from fracpde.system.derivatives.jacobian_bounds import JacobianBounds
from fracpde.system.equation import System

_STABLE_SHARE = 0.85
_HEADROOM = 1.5
_LARGEST_EXCESS = 4.0
_LARGEST_ANGLE = 0.25


class PenaltyBounds(NamedTuple):
    """Bounds of the stabilisation that the reactions need, for each component."""

    damping: Array
    """The strongest damping, coupling included."""
    restoring: Array
    """The weakest resistance to a steady error in the equation."""
    most_accurate: Array
    """The best κ, stability aside: 0 for coupled fields, which then conserve what their reactions do."""


def penalty_bounds(jacobian: JacobianBounds, inertia: Array) -> PenaltyBounds:
    """Bound the reactions' eigenvalues by the Perron root of each cycle of fields, whatever their units."""
    strongest, weakest, coupling = jacobian[:3]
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
    return PenaltyBounds(damping, restoring, np.where(is_coupled, 0.0, (strongest + weakest) / 2))


def first_kappa(needs: PenaltyBounds, inertia: Array) -> Array:
    return np.minimum(_ample_kappa(needs, inertia), needs.damping)


def next_kappa(kappa: Array, needs: PenaltyBounds, inertia: Array, harmless: Array) -> Array:
    """Keep each entry, unless it must grow, or is neither harmless nor needed any more."""
    too_small = kappa < _least_kappa(needs.damping, inertia)
    too_large = kappa > np.maximum(harmless, _LARGEST_EXCESS * needs.damping)
    return np.select(
        [too_small, too_large], [_ample_kappa(needs, inertia), first_kappa(needs, inertia)], kappa
    )


def needs_penalty(needs: PenaltyBounds, inertia: Array, with_headroom: bool) -> bool:
    return bool((_least_kappa(needs.damping * (_HEADROOM if with_headroom else 1), inertia) > 0).any())


def oscillates(jacobian: JacobianBounds, inertia: Array, with_headroom: bool) -> bool:
    """Tell whether the fields oscillate so fast that extrapolation amplifies it, whatever κ is."""
    resistance = np.sqrt(inertia + jacobian.weakest)
    angle = (jacobian.frequency / np.outer(resistance, resistance)).max()
    return bool(angle * (_HEADROOM if with_headroom else 1) > _LARGEST_ANGLE)


def _least_kappa(damping: Array, inertia: Array) -> Array:
    return _STABLE_SHARE * damping - inertia / 4


def _ample_kappa(needs: PenaltyBounds, inertia: Array) -> Array:
    return np.maximum(needs.most_accurate, _least_kappa(_HEADROOM * needs.damping, inertia))


def stated_kappa(system: System, method: Method) -> list[Kappa]:
    """Return the user's κ for each equation."""
    if not system.is_on_mesh:
        return _kappa_of_components(system.nodes, method)
    names, given = [equation.name for equation in system.equations], method.kappa
    if isinstance(given, Mapping):
        for name in sorted(set(map(str, given)) ^ set(names)):
            cause = "has no κ" if name in names else f"is not a field.{suggestion(name, names)}"
            raise InputError(
                f'method.kappa: "{name}" {cause.rstrip(".")}. Give one for each of {", ".join(names)}.'
            )
        given = [given[name] for name in names]
    values = np.asarray(given) * 1.0
    if np.iscomplexobj(values):
        raise InputError("method.kappa: a complex κ is for complex ODE systems. Give real numbers.")
    if values.shape not in ((), (len(names),)):
        raise _wrong_shape(values, f"{len(names)} fields")
    return list(np.broadcast_to(values, len(names)).tolist())


def _kappa_of_components(count: int, method: Method) -> list[Kappa]:
    if isinstance(method.kappa, Mapping):
        raise InputError(
            "method.kappa: an ODE system has no named fields. Give a number, a list or a matrix."
        )
    values = np.asarray(method.kappa) * 1.0
    if values.shape not in ((), (count,), (count, count)):
        raise _wrong_shape(values, f"{count} components, or a matrix")
    return [values if values.ndim else values.item()]


def _wrong_shape(values: Array, parts: str) -> InputError:
    return InputError(
        f"method.kappa: its shape {values.shape} does not fit. "
        f"Give one number, or one for each of the {parts}."
    )
