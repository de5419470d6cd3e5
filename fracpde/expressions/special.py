"""Special functions."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from fracpde.arrays import Array
from fracpde.errors import InputError

DOMAIN = "0 < alpha <= 2 and -2 <= beta <= 12"
"""Outside this domain pymittagleffler loses all its digits in places, without a warning."""
_POWERS = np.arange(400)


def from_scipy(name: str) -> Callable[[Array | float], Array | float]:
    def apply(value: Array | float) -> Array | float:
        import scipy.special

        return getattr(scipy.special, name)(value)

    return apply


def mittag_leffler(z: ArrayLike, alpha: float, beta: float = 1.0) -> Array | float:
    """Evaluate the Mittag-Leffler function, `Σ z^k / Γ(alpha·k + beta)` over k = 0, 1, 2, ...

    It is to memory what the exponential is to ordinary decay: `D^α y = −y` with y(0) = 1 has the solution
    `mittag_leffler(−t^α, α)`.

    Args:
        z: A real or complex number, or an array of them.
        alpha: A number above 0 and at most 2.
        beta: A number from −2 to 12.

    Returns:
        The values, in the shape of `z`.

    Example:
        >>> import fracpde as fp
        >>> fp.mittag_leffler([0, -1], 0.5).round(4)
        array([1.    , 0.4276])
    """
    are_numbers = all(np.ndim(p) == 0 and np.asarray(p).dtype.kind in "iuf" for p in (alpha, beta))
    if not are_numbers or not in_domain(alpha, beta):
        raise InputError(
            f"mittag_leffler: alpha = {alpha!r} and beta = {beta!r} cannot be used. "
            f"Give numbers with {DOMAIN}."
        )
    values = np.asarray(z)
    if values.dtype.kind not in "iufc":
        raise InputError("mittag_leffler: z is not a number. Give a number or an array of numbers.")
    values = values.astype(complex if values.dtype.kind == "c" else float)
    return mittag_leffler_or_nan(values[()], float(alpha), float(beta))


def in_domain(alpha: float, beta: float) -> bool:
    return 0 < alpha <= 2 and -2 <= beta <= 12


def mittag_leffler_or_nan(z: Array | float, alpha: Array | float, beta: Array | float) -> Array | float:
    if isinstance(z, float) and isinstance(alpha, float) and isinstance(beta, float):
        return _at_number(z, alpha, beta)
    kind, at = (complex, _at) if np.iscomplexobj(z) else (float, _at_real)
    with np.errstate(all="ignore"):
        return np.vectorize(at, otypes=[kind])(z, alpha, beta)[()]


@lru_cache(maxsize=1024)
def _at_number(z: float, alpha: float, beta: float) -> float:
    """The result is cached, since several formulas of a problem tend to ask for the same value in a step."""
    with np.errstate(all="ignore"):
        return np.float64(_at_real(z, alpha, beta))


def _at_real(z: float, alpha: float, beta: float) -> float:
    value = _at(z, alpha, beta).real
    if math.isnan(value) and in_domain(alpha, beta):
        if z > 1:
            return math.inf
        if z < -1 and alpha < 2:
            return 0.0  # Beyond -1e150, where the library overflows.
    return value


def _at(z: complex, alpha: float, beta: float) -> complex:
    import pymittagleffler

    if not in_domain(alpha, beta):
        return math.nan
    # Near zero the library's closed forms cancel, as in E_{1,2} = (e^z − 1) / z.
    if abs(z) <= max(0.9, 0.5 * max(beta, 1) ** alpha):
        terms = len(_POWERS) if 0.5 < abs(z) < 1 else 64
        return _series(alpha, beta)[:terms] @ z ** _POWERS[:terms]
    if alpha == 1 and beta in (1, 0, -1, -2):
        return np.power(z, 1 - beta) * np.exp(z)
    # Where 1/Γ(β − α) vanishes the tail falls like 1/z², and the library's error only like 1/z.
    if beta <= alpha and (beta - alpha).is_integer() and abs(z) > 100:
        return pymittagleffler.mittag_leffler(complex(z), alpha, beta - alpha) / np.complex128(z)
    return pymittagleffler.mittag_leffler(complex(z), alpha, beta)


@lru_cache(maxsize=64)
def _series(alpha: float, beta: float) -> Array:
    return np.asarray(from_scipy("rgamma")(alpha * _POWERS + beta))
