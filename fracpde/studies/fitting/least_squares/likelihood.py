"""The readings' weights, and what a reading below a limit of detection contributes.

The noise is normal, with the standard deviation s · sigma. A reading below a limit has the probability
Φ(−r/s), where r = (model − limit)/sigma. With the residual s √(−2 ln Φ(−r/s)) in its place, least squares
still maximise the likelihood.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_ndtr

from fracpde.arrays import Array
from fracpde.errors import InputError
from fracpde.studies.fitting.readings import DataSet

# Shares of a set's largest reading. For logarithms they are the deviations themselves.
_FIRST_SIGMA, _LEAST_SIGMA = 0.05, 1e-6
_SPARE_READINGS = 5


class Weights:
    """The sigma of each reading. Among sets on other scales, one without gets that of its own residuals."""

    def __init__(self, data: Sequence[DataSet], parameters: int) -> None:
        lacking = [k for k, part in enumerate(data) if part.sigma is None]
        are_alike = len(lacking) == len(data) and len({part.entry.is_log for part in data}) == 1
        self._data, self.are_known, self.estimated = data, not lacking, [] if are_alike else lacking
        for part in (data[k] for k in self.estimated):
            # The model could pass through so few readings, which would then count as exact.
            if np.sum(~part.is_below_limit) < parameters + _SPARE_READINGS:
                others = "have one" if len(lacking) < len(data) else "have another kind of residuals"
                raise InputError(
                    f"{part.entry.place}.sigma: other sets {others}, and this set has too few readings to "
                    "estimate its own. Give the standard deviation of a reading."
                )

    def sigma(self, residuals: Sequence[Array] | None = None) -> Array:
        """Return it for all readings, given each set's model less its readings. Without any, it is 1."""
        parts = [np.ones(len(part.values)) if part.sigma is None else part.sigma for part in self._data]
        for k in self.estimated:
            part = self._data[k]
            size = 1.0 if part.entry.is_log else np.abs(part.values).max() or 1.0
            own = scatter(residuals[k], part.is_below_limit) if residuals else _FIRST_SIGMA * size
            parts[k] *= max(own, _LEAST_SIGMA * size)
        return np.concatenate(parts)


def below_limit(residuals: Array, s: float) -> tuple[Array, Array]:
    """Return the residuals that stand for readings below a limit, and their derivatives by r."""
    with np.errstate(all="ignore"):
        z = residuals / s
        logarithm = log_ndtr(-z)
        root = np.sqrt(-2 * logarithm)
        slope = np.exp(-(z**2) / 2 - logarithm) / (math.sqrt(2 * math.pi) * root)
    # Far above the limit the slope is 1, and the formula loses its digits.
    return s * root, np.where(z > 1e3, 1.0, np.where(root > 0, slope, 0.0))


def scatter(residuals: Array, is_below_limit: Array) -> float:
    """Return the most likely s."""
    exceeding = np.where(is_below_limit, np.maximum(residuals, 0), residuals)
    plain = math.sqrt(exceeding @ exceeding / np.sum(~is_below_limit))
    if not (plain and is_below_limit.any()):
        return plain
    found = minimize_scalar(
        lambda x: _deviance(residuals, is_below_limit, plain * math.exp(x)), bounds=(-5, 5), method="bounded"
    )
    return plain * math.exp(found.x)


def akaike(residuals: Array, sigma: Array, data: Sequence[DataSet], size: int) -> float:
    """Return Akaike's criterion, n ln(Σ r²/n) + 2k with equal weights. A common factor of sigma drops out.

    The likelihood is that of the readings themselves, even if their logarithms are compared.
    """
    limits = np.concatenate([part.is_below_limit for part in data])
    if not (s := scatter(residuals, limits)):
        return -math.inf
    scales = sigma * np.concatenate([part.values**part.entry.is_log for part in data])
    return float(_deviance(residuals, limits, s) + np.sum(2 * np.log(scales[~limits]) - 1) + 2 * size)


def _deviance(residuals: Array, is_below_limit: Array, s: float) -> float:
    z = residuals / s
    return float(np.sum(np.where(is_below_limit, -2 * log_ndtr(-z), z**2 + 2 * math.log(s))))
