"""Special functions."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from fracpde.arrays import Array


def from_scipy(name: str) -> Callable[[Array | float], Array | float]:
    def apply(value: Array | float) -> Array | float:
        import scipy.special

        return getattr(scipy.special, name)(value)

    return apply


def mittag_leffler(z: ArrayLike, alpha: float, beta: float = 1.0) -> Array | float:
    return mittag_leffler_or_nan(np.asarray(z, dtype=float)[()], alpha, beta)


def mittag_leffler_or_nan(z: Array | float, alpha: Array | float, beta: Array | float) -> Array | float:
    if isinstance(z, float) and isinstance(alpha, float) and isinstance(beta, float):
        return _at(z, alpha, beta)
    return np.vectorize(_at.__wrapped__, otypes=[float])(z, alpha, beta)[()]


@lru_cache(maxsize=1024)
def _at(z: float, alpha: float, beta: float) -> float:
    import pymittagleffler

    return np.float64(pymittagleffler.mittag_leffler(float(z), float(alpha), float(beta)).real)
