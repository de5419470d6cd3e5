"""Linear stability of the semi-implicit schemes; public as `fracpde.stability`.

All tools look at the test problem  D^α y = linear · y + jacobian · y.  The first term (the paper's λ) is
implicit. The second (ρ, the derivative of the reaction) is extrapolated, with the penalty `kappa`.
`weights`, `weight_order` and `penalty_order` mean what they do in `Method`. For the fully implicit
scheme, put everything into `linear`. Stable means that no solution grows exponentially.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse

from fracpde.analysis.stability_region import Region
from fracpde.arrays import Array
from fracpde.errors import InputError
from fracpde.model.options.method import Method
from fracpde.paper.characteristic import (
    LinearScheme,
    critical_log_steps,
    largest_stable_step,
    resolve,
    small_steps_are_stable,
)

__all__ = ["Region", "is_stable", "largest_step", "region", "unconditional_kappa"]

_MOST_COMPONENTS = 500


def is_stable(
    order: ArrayLike,
    step: float,
    *,
    linear: ArrayLike = 0.0,
    jacobian: ArrayLike = 0.0,
    kappa: ArrayLike = 0.0,
    weights: str = "newton-gregory",
    weight_order: int = 2,
    penalty_order: int = 2,
) -> bool:
    """Test a step for one equation or a system, by the determinant criterion.

    For a system, the coefficients are numbers, diagonals or matrices.

    Args:
        order: The order α, or one for each component.
        step: The length of the step.
        linear: The coefficient λ of the term that is treated implicitly.
        jacobian: The derivative ρ of the reaction, which is extrapolated.
        kappa: The penalty κ.
        weights: The family of the quadrature, as in `Method`.
        weight_order: The order of the quadrature.
        penalty_order: The order of the extrapolation.

    Returns:
        Whether no solution of the scheme grows exponentially.

    Example:
        >>> import fracpde as fp
        >>> [fp.stability.is_stable(0.5, 1.0, linear=-1, jacobian=-2, kappa=kappa) for kappa in (0, 2)]
        [False, True]
    """
    size = _numbers("step", step)
    if size.ndim or size.dtype.kind == "c" or size <= 0:
        raise InputError(f"step: {step!r} cannot be used. Give a positive number.")
    scheme = _scheme(order, linear, jacobian, kappa, weights, weight_order, penalty_order)
    return scheme.is_stable(math.log(size))


def largest_step(
    order: float,
    *,
    linear: complex = 0.0,
    jacobian: complex = 0.0,
    kappa: complex = 0.0,
    weights: str = "newton-gregory",
    weight_order: int = 2,
    penalty_order: int = 2,
) -> float:
    """Find the step below which all steps are stable, for one equation.

    Args:
        order: The order α of the derivative.
        linear: The coefficient λ of the term that is treated implicitly.
        jacobian: The derivative ρ of the reaction, which is extrapolated.
        kappa: The penalty κ.
        weights: The family of the quadrature, as in `Method`.
        weight_order: The order of the quadrature.
        penalty_order: The order of the extrapolation.

    Returns:
        That step. It is `inf` if every step is stable, and 0 if the smallest ones are not.

    Example:
        >>> import fracpde as fp
        >>> round(fp.stability.largest_step(0.5, linear=-1, jacobian=-2), 3)
        0.18
    """
    scheme = _single(_scheme(order, linear, jacobian, kappa, weights, weight_order, penalty_order))
    return largest_stable_step(scheme)


def unconditional_kappa(
    order: float,
    *,
    linear: complex = 0.0,
    jacobian: complex = 0.0,
    weights: str = "newton-gregory",
    weight_order: int = 2,
    penalty_order: int = 2,
) -> float:
    """Find the smallest κ ≥ 0 that makes every step stable, for one equation.

    For negative coefficients and weights of order 1 or 2 it is (λ − 3ρ)/4, or (λ − ρ)/2 for a penalty of
    order 1, and every larger κ works too. In other cases a much larger one may not.

    Args:
        order: The order α of the derivative.
        linear: The coefficient λ of the term that is treated implicitly.
        jacobian: The derivative ρ of the reaction, which is extrapolated.
        weights: The family of the quadrature, as in `Method`.
        weight_order: The order of the quadrature.
        penalty_order: The order of the extrapolation.

    Returns:
        That κ, or `inf` if there is none.

    Example:
        >>> import fracpde as fp
        >>> round(fp.stability.unconditional_kappa(0.5, linear=-1, jacobian=-2), 3)
        1.25
    """
    scheme = _single(_scheme(order, linear, jacobian, 0.0, weights, weight_order, penalty_order))
    if not small_steps_are_stable(scheme):
        return math.inf

    def suffices(kappa: float) -> bool:
        return not len(critical_log_steps(replace(scheme, kappa=np.array([[kappa]]))))

    # The values that suffice gather round κ = −ρ, which is the fully implicit scheme.
    offsets = (abs(linear + jacobian) + abs(jacobian)) * np.geomspace(1e-3, 1e3, 49)
    trials = np.unique(np.maximum(np.r_[0.0, np.r_[-offsets, 0.0, offsets] - jacobian.real], 0.0))
    first = next((index for index, kappa in enumerate(trials) if suffices(kappa)), None)
    if not first:
        return math.inf if first is None else 0.0
    low, high = trials[first - 1 : first + 1].tolist()
    for _ in range(45):
        middle = (low + high) / 2
        low, high = (low, middle) if suffices(middle) else (middle, high)
    # Rounded up, so that the value returned does suffice.
    unit = 10.0 ** (8 - math.floor(math.log10(high)))
    return math.ceil(high * unit) / unit


def region(
    order: float,
    *,
    linear: complex = -1.0,
    jacobian: complex = 0.0,
    kappa: complex = 0.0,
    weights: str = "newton-gregory",
    weight_order: int = 2,
    penalty_order: int = 2,
) -> Region:
    """Find the stable values of ξ = step^α λ, with the ratios of ρ and κ to λ held fixed.

    Args:
        order: The order α of the derivative.
        linear: The coefficient λ of the term that is treated implicitly.
        jacobian: The derivative ρ of the reaction, which is extrapolated.
        kappa: The penalty κ.
        weights: The family of the quadrature, as in `Method`.
        weight_order: The order of the quadrature.
        penalty_order: The order of the extrapolation.

    Returns:
        The region, which can be tested and drawn.

    Example:
        >>> import fracpde as fp
        >>> fp.stability.region(0.5, linear=-1, jacobian=-2).contains([-0.1, -1.0]).tolist()
        [True, False]
    """
    scheme = _single(_scheme(order, linear, jacobian, kappa, weights, weight_order, penalty_order))
    if linear == 0:
        raise InputError(
            "linear: the region is drawn in the plane of τ^α · linear. Give a value other than 0."
        )
    # Near the unconditional κ, V almost vanishes, and most of the locus comes from a tiny arc.
    arc, _ = resolve(lambda arc: np.log(scheme.scalar_sides(arc)[1]), scheme.circle(0.0, 2000), 0.01)
    symbol, right_side = scheme.scalar_sides(arc)
    return Region(symbol, right_side / linear)


def _single(scheme: LinearScheme) -> LinearScheme:
    if len(scheme.orders) > 1:
        raise InputError(
            f"stability: this tool is for one equation, not {len(scheme.orders)}. "
            "Give numbers, or use is_stable for a system."
        )
    return scheme


def _scheme(
    order: ArrayLike,
    linear: ArrayLike,
    jacobian: ArrayLike,
    kappa: ArrayLike,
    weights: str,
    weight_order: int,
    penalty_order: int,
) -> LinearScheme:
    Method(weights=weights, weight_order=weight_order, penalty_order=penalty_order)
    orders = _numbers("order", order)
    if orders.ndim > 1 or orders.dtype.kind == "c" or not ((orders > 0) & (orders <= 2)).all():
        raise InputError(f"order: {order!r} cannot be used. Give one in (0, 2], or one for each component.")
    given = {"linear": linear, "jacobian": jacobian, "kappa": kappa}
    arrays = {name: _numbers(name, value) for name, value in given.items()}
    size = max(len(np.atleast_1d(array)) for array in (orders, *arrays.values()))
    for name, array in (arrays | {"order": orders}).items():
        if array.shape not in ((), (size,), (size, size)):
            raise InputError(
                f"{name}: the shape {array.shape} does not fit a system of {size} components. "
                "Give a number, one for each component, or a square matrix."
            )
    a, b, penalty = (array if array.ndim == 2 else array * np.eye(size) for array in arrays.values())
    return LinearScheme(np.broadcast_to(orders, size), a, b, penalty, weights, weight_order, penalty_order)


def _numbers(name: str, value: ArrayLike) -> Array:
    try:
        rows = max(np.shape(value), default=1)
        array = np.asarray(value.toarray() if issparse(value) and rows <= _MOST_COMPONENTS else value)  # type: ignore[union-attr]
    except ValueError:
        rows, array = 1, np.asarray(None)
    if rows > _MOST_COMPONENTS:
        raise InputError(
            f"{name}: determinants of {rows} components would take too long. Give at most "
            f"{_MOST_COMPONENTS}, or test the extreme eigenvalues one by one."
        )
    if array.dtype.kind not in "iufc" or not array.size or not np.isfinite(array).all():
        raise InputError(f"{name}: {value!r} cannot be used. Give finite numbers.")
    return array.astype(complex if array.dtype.kind == "c" else float)
