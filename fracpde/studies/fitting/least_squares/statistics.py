"""The uncertainty of the parameters and of what depends on them, from the linearisation at the minimum."""

import math

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

from fracpde.arrays import Array
from fracpde.studies.fitting.least_squares.misfit import DIFFERENCE_STEP
from fracpde.studies.fitting.least_squares.noise import Curves, correlated_noise

_QUANTILE = 0.975
# Smaller singular values of the Jacobian with unit columns are the error of its differences.
_LEAST_SINGULAR_VALUE = DIFFERENCE_STEP
_IN_NULL_SPACE = 0.01
_BISECTIONS = 20


class Uncertainty:
    """The errors from the covariance s² (JᵀJ)⁻¹, where s² = Σ residuals² / (readings − parameters).

    A known sigma is the least scatter that is assumed, so s is then at least 1. Along `curves` the noise may
    be correlated, which widens the intervals. If some readings are only limits, `scatter` has the sum of
    squares and the number of readings from which s comes.
    Where the readings say nothing, the error is infinite.

    Attributes:
        standard_errors: For each parameter, that for independent noise.
        half_widths: Those of the 95% intervals.
        widening: The factors by which serial correlation has widened these.
        correlation: The correlations of the estimates.
        inflation: The factor by which the other parameters enlarge each variance. NaN without any effect.
        threshold: For independent noise, the sum of squares rises by its square up to an interval's end.
    """

    def __init__(
        self,
        jacobian: Array,
        residuals: Array,
        is_sigma_known: bool,
        curves: Curves = (),
        scatter: tuple[float, int] | None = None,
    ) -> None:
        size, lengths = jacobian.shape[1], np.linalg.norm(jacobian, axis=0)
        self._acts = acts = lengths > 0
        basis, singular, rows = np.linalg.svd(jacobian[:, acts] / lengths[acts], full_matrices=False)
        self._lengths, self._null_space = lengths[acts], rows[singular < _LEAST_SINGULAR_VALUE]
        self._root = rows.T / np.maximum(singular, _LEAST_SINGULAR_VALUE)
        """Its product with its transpose is (JᵀJ)⁻¹, for unit columns of J."""
        inverse = np.full((size, size), np.nan)
        inverse[np.ix_(acts, acts)] = self._root @ self._root.T
        variances = inverse.diagonal()
        self.correlation: Array = np.clip(inverse / np.sqrt(np.outer(variances, variances)), -1, 1)
        np.fill_diagonal(self.correlation, 1)
        unit_errors = self._unit_errors(np.eye(size))
        self.inflation: Array = np.where(np.isfinite(unit_errors) | ~acts, variances, np.inf)

        squares, count = scatter or (float(residuals @ residuals), len(residuals))
        self._freedom = freedom = max(count - size, 0)
        s = math.sqrt(squares / freedom) if freedom else 0.0 if is_sigma_known else math.inf
        self.threshold = s * float(stdtrit(freedom, _QUANTILE)) if freedom else s
        if is_sigma_known:
            s, self.threshold = max(s, 1.0), max(self.threshold, float(ndtri(_QUANTILE)))
        self._noise = correlated_noise(basis, residuals, curves, freedom)
        self._least_variance = float(is_sigma_known)
        with np.errstate(invalid="ignore"):
            self.standard_errors: Array = np.where(np.isfinite(unit_errors), s * unit_errors, np.inf)
        self.half_widths, self.widening = self.intervals(np.eye(size))

    def intervals(self, gradients: Array) -> tuple[Array, Array]:
        """Return the half-width and the widening for each function. A row holds its derivatives."""
        errors, widening = self._unit_errors(gradients), self._widening(gradients)
        with np.errstate(invalid="ignore"):
            widths = self.threshold * widening * errors
        return np.where(np.isfinite(errors) & (errors > 0), widths, errors), widening

    def _widening(self, gradients: Array) -> Array:
        """Return the factor of each function's interval, from the mixture of Student's distributions."""
        if self._noise is None or not self.threshold:
            return np.ones(len(gradients))
        weights = self._weights(gradients)
        weights /= np.maximum(np.linalg.norm(weights, axis=1, keepdims=True), np.finfo(float).tiny)
        variances = np.einsum("fi,sij,fj->sf", weights, self._noise.projected, weights)
        variances *= np.maximum(self._noise.variances, self._least_variance)[:, None]
        errors = np.sqrt(np.maximum(variances, np.finfo(float).tiny))
        low, high = stdtrit(self._freedom, _QUANTILE) * np.array([errors.min(axis=0), errors.max(axis=0)])
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_short = stdtr(self._freedom, middle / errors).mean(axis=0) < _QUANTILE
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        return np.maximum(high / self.threshold, 1)

    def direction(self, gradient: Array) -> Array:
        """Return the change of the parameters that raises a function by 1 at the least cost."""
        weights, change = self._weights(gradient[None])[0], np.zeros(len(gradient))
        change[self._acts] = self._root @ weights / self._lengths / (weights @ weights or 1)
        return change

    def _weights(self, gradients: Array) -> Array:
        return gradients[:, self._acts] / self._lengths @ self._root

    def _unit_errors(self, gradients: Array) -> Array:
        """Return the standard errors for s = 1."""
        scaled = gradients[:, self._acts] / self._lengths
        free = np.linalg.norm(scaled @ self._null_space.T, axis=1)
        is_free = free > _IN_NULL_SPACE * np.linalg.norm(scaled, axis=1)
        is_free |= gradients[:, ~self._acts].any(axis=1)
        return np.where(is_free, np.inf, np.linalg.norm(scaled @ self._root, axis=1))


def serial_correlation(residuals: Array) -> float:
    """Return the correlation of each residual with the next, which is near 0 for independent noise."""
    total = float(residuals @ residuals)
    return float(residuals[1:] @ residuals[:-1]) / total if total else 0.0
