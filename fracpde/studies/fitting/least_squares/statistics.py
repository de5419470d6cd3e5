"""The uncertainty of the parameters, from the model's linearisation at the minimum."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from fracpde.arrays import Array
from fracpde.studies.fitting.least_squares.misfit import DIFFERENCE_STEP

_QUANTILE = 0.975
# Smaller singular values of the Jacobian with unit columns are the error of its differences.
_SINGULAR = DIFFERENCE_STEP
_IN_NULL_SPACE = 0.01


@dataclass(frozen=True)
class Uncertainty:
    """Each array has an entry for each parameter. Where the readings say nothing, the error is infinite."""

    standard_errors: Array
    half_widths: Array
    """Of the 95% intervals."""
    correlation: Array
    inflation: Array
    """The factor by which the other parameters enlarge the variance. NaN if the parameter has no effect."""


def uncertainty(jacobian: Array, residuals: Array, is_sigma_known: bool) -> Uncertainty:
    """Return the errors from the covariance s² (JᵀJ)⁻¹, where s² = Σ residuals² / (readings − parameters).

    A known sigma is the least scatter that is assumed, so s is then at least 1.
    """
    count, size = jacobian.shape
    lengths = np.linalg.norm(jacobian, axis=0)
    acts = lengths > 0
    _, singular, rows = np.linalg.svd(jacobian[:, acts] / lengths[acts], full_matrices=False)
    inverse = np.full((size, size), np.nan)
    inverse[np.ix_(acts, acts)] = (rows.T / np.maximum(singular, _SINGULAR) ** 2) @ rows
    inflation = inverse.diagonal().copy()
    correlation = np.clip(inverse / np.sqrt(np.outer(inflation, inflation)), -1, 1)
    np.fill_diagonal(correlation, 1)
    is_free = np.linalg.norm(rows[singular < _SINGULAR], axis=0) > _IN_NULL_SPACE
    inflation[np.flatnonzero(acts)[is_free]] = np.inf

    freedom = count - size
    scatter = math.sqrt(residuals @ residuals / freedom) if freedom else 0.0 if is_sigma_known else math.inf
    half_width = scatter * stdtrit(freedom, _QUANTILE) if freedom else scatter
    if is_sigma_known:
        scatter, half_width = max(scatter, 1.0), max(half_width, ndtri(_QUANTILE))
    with np.errstate(all="ignore"):
        unit = np.sqrt(inflation) / lengths
        errors, widths = (
            np.where(np.isfinite(unit), factor * unit, np.inf) for factor in (scatter, half_width)
        )
    return Uncertainty(errors, widths, correlation, inflation)


def akaike(residuals: Array, sigma: Array, size: int) -> float:
    """Return Akaike's criterion, n ln(Σ r²/n) + 2k with equal weights. A common factor of sigma drops out."""
    count = len(residuals)
    with np.errstate(divide="ignore"):
        return float(count * np.log(residuals @ residuals / count) + 2 * np.log(sigma).sum() + 2 * size)


def serial_correlation(residuals: Array) -> float:
    """Return the correlation of each residual with the next, which is near 0 for independent noise."""
    total = float(residuals @ residuals)
    return float(residuals[1:] @ residuals[:-1]) / total if total else 0.0
