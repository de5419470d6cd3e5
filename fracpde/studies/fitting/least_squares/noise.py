"""Serial correlation in the noise of the readings, as an autoregression of first order.

Within a curve, readings that are k places apart have the correlation ρ^k. The fit has absorbed much of any
slow wave in the noise, so the residuals understate ρ. The restricted likelihood corrects for that:

    −2 ln L(ρ) = (n − p) ln Q + ln det R + ln det(Uᵀ R⁻¹ U),   Q = min over b of (r − U b)ᵀ R⁻¹ (r − U b),

where R is the matrix of correlations, r holds the residuals, and U is an orthonormal basis of the Jacobian's
columns. A short curve leaves ρ uncertain, and so the intervals are averaged over its likelihood.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import solve_banded
from scipy.special import chdtri

from fracpde.arrays import Array, Indices

Curves: TypeAlias = Sequence[Sequence[Indices]]
"""For each set, and for each of its replicates, the numbers of the readings in the order of time or place."""

# The values of ρ that are tried crowd towards 1, where the intervals depend on it most.
_CORRELATIONS = np.tanh(np.linspace(0, 6, 97))
# Their weights before the readings. With even weights, curves of 25 readings at ρ = 0.8 get only 92%.
_PRIOR = np.gradient(_CORRELATIONS) / (1 - _CORRELATIONS**2) ** 0.2
# The noise counts as independent unless a one-sided test of the likelihood ratio rejects that at 10%.
_EVIDENCE = float(chdtri(1, 2 * 0.1))
# The sets share one ρ unless a test rejects that at this level.
_SIGNIFICANCE = 0.01
_SAMPLES = 32


class Noise(NamedTuple):
    """Equally likely descriptions of the noise ε, one in each row."""

    variances: Array
    """That of one weighted reading."""
    projected: Array
    """Uᵀ R U: the covariance of Uᵀε for a variance of 1."""


def correlated_noise(basis: Array, residuals: Array, curves: Curves, freedom: int) -> Noise | None:
    """Return None if the residuals give no reason to doubt that the noise is independent.

    Readings that are on no curve are independent anyway.
    """
    curves = [kept for own in curves if (kept := [rows for rows in own if len(rows)])]
    if not curves or freedom < 3 or not basis.size or not residuals.any():
        return None
    columns = np.column_stack([basis, residuals / np.linalg.norm(residuals)])
    products = np.array([sum(_inverse_products(columns[rows]) for rows in own) for own in curves])
    rest = np.delete(columns, np.concatenate([rows for own in curves for rows in own]), axis=0)
    alone = rest.T @ rest
    links = np.array([sum(len(rows) - 1 for rows in own) for own in curves])
    sets = np.arange(len(curves))

    def deviance(choices: Indices) -> tuple[Array, Array]:
        """Return −2 ln L and Q for each row of choices, which has the number of a ρ for each set."""
        gram = products[sets, choices].sum(axis=1) + alone
        inner, whole = np.linalg.slogdet(gram[:, :-1, :-1])[1], np.linalg.slogdet(gram)[1]
        log_det = np.log1p(-(_CORRELATIONS[choices] ** 2)) @ links
        return freedom * (whole - inner) + log_det + inner, np.exp(whole - inner)

    def scan(best: Indices, group: Indices) -> Array:
        """Return −2 ln L over the ρ of these sets, and move `best` to its minimum."""
        choices = np.tile(best, (len(_CORRELATIONS), 1))
        choices[:, group] = np.arange(len(_CORRELATIONS))[:, None]
        values = deviance(choices)[0]
        best[group] = values.argmin()
        return values

    best = np.zeros_like(sets)
    scans = [(sets, common := scan(best, sets))]
    if len(sets) > 1:
        separate = [(own, scan(best, own)) for _ in range(3) for own in sets[:, None]][-len(sets) :]
        if common.min() - separate[-1][1].min() > chdtri(len(sets) - 1, _SIGNIFICANCE):
            scans = separate
    choices, random = np.zeros((_SAMPLES, len(sets)), dtype=np.intp), np.random.default_rng(0)
    for group, values in scans:
        if values[0] - values.min() > _EVIDENCE:
            shares = np.cumsum(np.exp((values.min() - values) / 2) * _PRIOR)
            quantiles = (random.permutation(_SAMPLES) + 0.5) / _SAMPLES
            choices[:, group] = np.searchsorted(shares, quantiles * shares[-1])[:, None]
    if not choices.any():
        return None
    projected = np.tile(alone[:-1, :-1], (_SAMPLES, 1, 1))
    for own, chosen in zip(curves, choices.T, strict=True):
        for k in np.unique(chosen):
            projected[chosen == k] += sum(_products(basis[rows], _CORRELATIONS[k]) for rows in own)
    return Noise(deviance(choices)[1] * (residuals @ residuals) / freedom, projected)


def _inverse_products(columns: Array) -> Array:
    """Return Zᵀ R⁻¹ Z of one curve for each ρ. R⁻¹ is tridiagonal."""
    earlier, later, rho = columns[:-1], columns[1:], _CORRELATIONS[:, None, None]
    mixed = later.T @ earlier
    innovations = later.T @ later - rho * (mixed + mixed.T) + rho**2 * (earlier.T @ earlier)
    return np.outer(columns[0], columns[0]) + innovations / (1 - rho**2)


def _products(columns: Array, rho: float) -> Array:
    """Return Zᵀ R Z of one curve. The lower triangle of R is the inverse of a bidiagonal matrix."""
    lower = columns.T @ solve_banded((1, 0), np.outer([1, -rho], np.ones(len(columns))), columns)
    return lower + lower.T - columns.T @ columns
