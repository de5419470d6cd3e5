"""Fractional derivatives and integrals of evenly spaced samples, in time near linear in their number."""

from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import rgamma

from fracpde.arrays import Array
from fracpde.errors import InputError, warn
from fracpde.memory.convolution.power_defects import PowerDefects
from fracpde.memory.convolution.weights import Weights
from fracpde.memory.kernel import Kernel
from fracpde.model import compatibility
from fracpde.model.options.method import Method, stated_keys
from fracpde.paper.memory import any_history
from fracpde.support.values import as_array, require_choice

_WORST_CONDITION = 1e8


def fractional_derivative(
    values: ArrayLike,
    order: float,
    step: float,
    *,
    kind: str = "caputo",
    axis: int = -1,
    method: Method | None = None,
) -> Array:
    """Take the fractional derivative of evenly spaced samples.

    For smooth data, the error at a fixed t > 0 is of second order in the step.

    Args:
        values: The samples at t = 0, step, 2·step and so on.
        order: A number between −1 and 1. One of 0 or less gives the integral of the opposite order.
        step: The time between two samples.
        kind: The "caputo" derivative acts on v − v(0), and is given as 0 at t = 0. "riemann-liouville" adds
            the exact `v(0) t^(−α) / Γ(1 − α)`, which is infinite at t = 0 unless v(0) = 0.
        axis: The axis of `values` along which time runs.
        method: Its weights, its history and its corrections of the derivative apply.

    Returns:
        The derivative at the times of the samples, in the shape of `values`.

    Example:
        >>> import numpy as np
        >>> import fracpde as fp
        >>> t = np.linspace(0, 1, 101)
        >>> print(fp.fractional_derivative(t, 0.5, step=0.01)[-1].round(3))  # It is 2 sqrt(t/pi).
        1.128
    """
    require_choice("kind", kind, ("caputo", "riemann-liouville"))
    _require_order(order)
    if not _is_real(step) or not 0 < step < np.inf:
        raise InputError(f"step: {step!r} cannot be used. Give the positive time between two samples.")
    if not isinstance(method, Method | None):
        raise InputError(f"method: {method!r} cannot be used. Give a fracpde.Method, or leave it out.")
    compatibility.check(stated_keys(method or Method()), compatibility.SAMPLED_DATA)
    samples = _samples(values, axis)
    columns = samples.reshape(len(samples), -1)

    order = float(order)
    result = _on_unit_steps(columns - columns[0], order, method or Method())
    if order <= 0 or kind == "riemann-liouville":
        result += _of_constant(columns[0], order, len(columns))
    result[1:] *= float(step) ** -order
    return np.moveaxis(result.reshape(samples.shape), 0, axis)


def fractional_integral(
    values: ArrayLike, order: float, step: float, *, axis: int = -1, method: Method | None = None
) -> Array:
    """Take the Riemann-Liouville integral, `∫ (t − s)^(α−1) v(s) ds / Γ(α)` from 0, of evenly spaced samples.

    The constant v(0) is integrated exactly, so smooth data give second order whatever their first value.

    Args:
        values: The samples at t = 0, step, 2·step and so on.
        order: A number between −1 and 1. A negative one gives the Riemann-Liouville derivative.
        step: The time between two samples.
        axis: The axis of `values` along which time runs.
        method: Its weights, its history and its corrections of the derivative apply.

    Returns:
        The integral at the times of the samples, in the shape of `values`.

    Example:
        >>> import numpy as np
        >>> import fracpde as fp
        >>> print(fp.fractional_integral(np.ones(101), 0.5, step=0.01)[-1].round(3))  # It is 2 sqrt(t/pi).
        1.128
    """
    _require_order(order)
    return fractional_derivative(values, -order, step, kind="riemann-liouville", axis=axis, method=method)


def _on_unit_steps(changes: Array, order: float, method: Method) -> Array:
    """The derivative of columns that start at zero.

    Correction terms amount to this: fit the powers t^σ to the first samples, and add what the weights
    miss of their derivatives.
    """
    if order == 0:
        return changes
    weights = Weights(Kernel.of_order(order), 1.0, method.weights, method.weight_order)
    result = weights.first(1) * changes
    if exponents := method.exponents.derivative:
        amounts, defects = _fit_powers(np.array(exponents), changes[1:]), PowerDefects(weights, exponents)
        result[1:] += np.array([defects.at(n) for n in range(1, len(changes))]) @ amounts
    history = any_history(weights, changes.shape[1], changes.dtype, len(changes), method)
    for total, value in zip(result[1:], changes[1:], strict=True):
        total += history.past()
        history.append(value)
    return result


def _fit_powers(exponents: Array, changes: Array) -> Array:
    count = len(exponents)
    if count > len(changes):
        raise InputError(
            f"method.corrections: {count} exponents need {count + 1} samples, and there are "
            f"{len(changes) + 1}. Give fewer exponents."
        )
    powers = np.arange(1.0, count + 1)[:, None] ** exponents
    if (condition := np.linalg.cond(powers)) > _WORST_CONDITION:
        warn(
            f"method.corrections: the weights for these exponents are ill-conditioned ({condition:.0e}), "
            "so they magnify noise and rounding in the first samples. Give fewer exponents, further apart."
        )
    return np.linalg.solve(powers, changes[:count])


def _of_constant(constants: Array, order: float, count: int) -> Array:
    """The Riemann-Liouville derivative of constants at t = 0, 1, 2, ..."""
    parts = np.ascontiguousarray(constants).view(float)  # inf times a complex number would be NaN
    with np.errstate(divide="ignore", invalid="ignore"):
        result = np.arange(float(count))[:, None] ** -order * rgamma(1 - order) * parts
    return np.where(parts == 0, 0.0, result).view(constants.dtype)


def _samples(values: ArrayLike, axis: int) -> Array:
    """As floating-point numbers, with time along the first axis."""
    samples = as_array(values)
    if samples.dtype.kind not in "biufc" or samples.ndim == 0 or samples.size == 0:
        raise InputError("values: these are no samples. Give an array of numbers, the first at t = 0.")
    if not isinstance(axis, Integral) or not -samples.ndim <= axis < samples.ndim:
        raise InputError(
            f"axis: {axis!r} is no axis of an array of shape {samples.shape}. Name the axis of time."
        )
    gaps = np.argwhere(~np.isfinite(samples) | np.ma.getmask(values))
    if len(gaps):
        raise InputError(
            f"values: the entry {gaps[0].tolist()} is missing or not finite, and every later result "
            "depends on it. Fill the gap, for example with numpy.interp."
        )
    return np.ascontiguousarray(
        np.moveaxis(samples, axis, 0), complex if samples.dtype.kind == "c" else float
    )


def _require_order(order: float) -> None:
    if not _is_real(order) or not -1 < order < 1:
        raise InputError(
            f"order: {order!r} is out of range. Give one between −1 and 1; for more, combine it with "
            "numpy.gradient or scipy.integrate.cumulative_trapezoid."
        )


def _is_real(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
