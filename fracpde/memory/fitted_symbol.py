"""The user's own symbol K(s) as a sum of relaxation modes.

The rates lie on a geometric grid, and least squares along the imaginary axis finds their weights. The
relative error is analytic in the right half plane if K is, so it is largest on that axis. It is checked
between the fitted points, and on rays inside the half plane, where a pole or a branch cut of K would show.
"""

import math
from functools import lru_cache

import numpy as np
import scipy.linalg

from fracpde.arrays import Array
from fracpde.errors import InputError, warn
from fracpde.memory.spectrum import Modes
from fracpde.model.laws.symbol import Symbol

# The symbol is matched for |s| from _LOW_END / longest time to _HIGH_END / shortest time.
_LOW_END, _HIGH_END = 0.5, 12.0
_SPACINGS = (1.0, 0.7, 0.5, 0.35, 0.25, 0.18)
"""These steps in log(rate) are tried in turn. A power needs a wide one, and a lone pole a narrow one."""
_MARGIN = 3.0
"""The rates reach this many e-folds beyond the range of |s|."""
_BEST_ACCURACY, _WORST_ACCURACY = 1e-12, 1e-5
_NOTICEABLE_RATIO = 1e3
"""A run asks for this many times more accuracy than its result has."""
_RESERVE = 100.0
"""The longest time exceeds the end by more than this. It does no harm if a formula loses digits there."""
_ANGLE_OF_ROUNDING = 1e-6


@lru_cache(maxsize=64)
def modes_of_symbol(symbol: Symbol, shortest: float, longest: float, accuracy: float) -> Modes:
    """Fit a symbol by exponentials, or refuse it with the reason.

    Args:
        symbol: The law.
        shortest: The shortest time to be resolved.
        longest: The longest time to be resolved.
        accuracy: The relative error that is wanted.

    Returns:
        Modes whose weights may have either sign.

    Example:
        >>> from fracpde.model.laws.symbol import read_symbol
        >>> modes = modes_of_symbol(read_symbol("s/(1 + sqrt(s))", 1.0, "laplace", {}), 1e-3, 1e3, 1e-8)
        >>> round(float(modes(9.0)), 6)
        2.25
    """
    low, high = math.floor(math.log(_LOW_END / longest)), math.ceil(math.log(_HIGH_END / shortest))
    sizes = np.exp(np.arange(24 * low, 24 * high + 1) / 24)
    s = np.r_[1j * sizes, np.outer(np.exp([0, 0.5j, 1j, 1.4j]), sizes[::3]).ravel()]
    values = symbol(s)
    require_admissible(symbol, s, values)
    fits = []
    for spacing in _SPACINGS:
        modes = _fit(s[: len(sizes) : 2], values[: len(sizes) : 2], low - _MARGIN, high + _MARGIN, spacing)
        errors = np.abs(modes(s) / values - 1)
        if errors.max() <= max(accuracy, _BEST_ACCURACY):
            return modes
        errors *= np.minimum(np.abs(s) * longest / _RESERVE, 1)
        fits.append((float(errors.max()), float(abs(s[errors.argmax()])), modes))
    error, where, modes = min(fits, key=lambda fit: fit[0])
    finding = (
        f"{symbol.place}: a sum of decaying exponentials fits it only to {error:.1e}, near |s| = {where:.3g}"
    )
    if not error <= _WORST_ACCURACY:
        raise InputError(
            f"{finding}. A kernel with a delay, an oscillation or a growing part is no such sum. If it has "
            "none of these, write the formula so that it loses no digits at that s."
        )
    if error > _NOTICEABLE_RATIO * max(accuracy, _BEST_ACCURACY):
        warn(f"{finding}, so the result is no more accurate than that. Write it so that it loses no digits.")
    return modes


def require_admissible(symbol: Symbol, s: Array, values: Array) -> None:
    """Refuse a law unless its phase lies between those of the orders 0 and 1, at these s with Im s >= 0."""
    phases = np.angle(np.where(np.isfinite(values), values, 1))
    if (is_active := (phases < -_ANGLE_OF_ROUNDING) | ((s.imag == 0) & (phases > _ANGLE_OF_ROUNDING))).any():
        worst = np.abs(phases * is_active).argmax()
        raise InputError(
            f"{symbol.place}: this law would create energy. At s = {s[worst].round(12):.3g} it is "
            f"{values[worst]:.3g}, but it must be positive for real s, and K(s)/s must have no negative real "
            "part for imaginary s. Check its signs, and that it stands where s^order would."
        )
    if not (is_usable := np.isfinite(values) & (values != 0)).all():
        first = np.flatnonzero(~is_usable)[0]
        raise InputError(
            f"{symbol.place}: it is {abs(values[first]):g} at |s| = {abs(s[first]):.3g}, which this run "
            "needs. It must be finite and not zero. Avoid an overflow, as by tanh in place of sinh/cosh."
        )
    if phases.max() > math.pi / 2 + _ANGLE_OF_ROUNDING:
        raise InputError(
            f"{symbol.place}: near |s| = {abs(s[phases.argmax()]):.3g} it acts like an order above 1, so "
            "that the square of the field could grow without a source, as if it created energy. Check its "
            "signs. State a wave's part as a term of its own, such as { order = 1.5 }."
        )


def _fit(s: Array, values: Array, low: float, high: float, spacing: float) -> Modes:
    rates = np.r_[0, np.exp(spacing * np.arange(math.floor(low / spacing), math.ceil(high / spacing) + 1))]
    basis = np.c_[s, s[:, None] / (s[:, None] + rates)] / values[:, None]
    heights = np.abs(basis).max(axis=0)
    # The small penalty keeps the weights moderate, so that their sum loses few digits.
    matrix = np.vstack([basis.real / heights, basis.imag / heights, 1e-13 * np.eye(len(heights))])
    target = np.r_[np.ones(len(s)), np.zeros(len(s) + len(heights))]
    weights = scipy.linalg.lstsq(matrix, target, cond=1e-16, lapack_driver="gelsy")[0] / heights
    return Modes(rates, weights[1:], float(weights[0]))
