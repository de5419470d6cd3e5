"""Trapezoidal rules on Talbot and hyperbolic contours for the convolution weights.

With F the generating function at z = 1 − x, and Γ running upwards between F's cut and x = 1,

    ω_n = (1/2πi) ∫_Γ F(x) (1 − x)^(−1−n) dx.

One contour serves a limited range of lags n, so each level of the history has its own.
"""

import math
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log1p

from fracpde.arrays import Array
from fracpde.errors import InputError, warn
from fracpde.memory.convolution.weights import Weights

_TOLERANCE = 1e-9
_LARGEST_ERROR = 0.1
# Tried in this order; the first of each is the paper's.
_BASES = (5, 3, 2)
_WINDOWS = (50, 100, 200, 400)
_POINTS = {"talbot": (32, 40, 48), "hyperbola": (32, 48, 64, 80, 96)}

_LONGEST_CHECKED_LAG = 10**12
_SERIES_LAGS = 2000


class ContourRule(NamedTuple):
    """ω_n ≈ Re Σ_k amplitudes_k exp(n rates_k), over the upper half of a contour."""

    amplitudes: Array
    rates: Array

    def decay(self, lags: ArrayLike) -> Array:
        """(1 − x_k)^(−lag), with k along a new last axis."""
        return np.exp(np.asarray(lags)[..., None] * self.rates)

    def weights(self, lags: ArrayLike) -> Array:
        return (self.amplitudes * self.decay(lags)).real.sum(axis=-1)


@dataclass(frozen=True)
class Contours:
    """A family of contours with the paper's B, n0 and N."""

    shape: str
    base: int
    window: int
    points: int

    def lags(self, level: int) -> tuple[int, int]:
        """The shortest and the longest lag that a level (from 1) serves."""
        return self.base ** (level - 1) + self.window, 2 * self.base**level - 2 + self.window

    def rule(self, weights: Weights, level: int) -> ContourRule:
        return _rule(weights, self.shape, self.points, self.lags(level)[1])

    def __str__(self) -> str:
        return f"base = {self.base}, window = {self.window} and contour_points = {self.points}"


def choose_contours(
    weights: Weights, shape: str, base: int | None, window: int | None, points: int | None
) -> Contours:
    """Fill in the parameters that are None, and check the result against the true weights."""
    errors: dict[Contours, float] = {}
    series = weights.first(_SERIES_LAGS)
    for choice in product(
        [base] if base else _BASES, [window] if window else _WINDOWS, [points] if points else _POINTS[shape]
    ):
        contours = Contours(shape, *choice)
        errors[contours] = _weight_error(weights, contours, series)
        if errors[contours] <= _TOLERANCE:
            return contours

    best = min(errors, key=errors.__getitem__)
    amount = f"a relative error of {errors[best]:.1e}" if errors[best] < 1 else "no correct digit"
    cause = f'method.history: with {best}, "{shape}" gives the convolution weights with {amount}.'
    if not (base or window or points):
        raise InputError(
            f'{cause} No choice does better. Lower method.weight_order, or use history = "direct".'
        )
    message = f"{cause} Leave out base, window and contour_points to have them chosen for 1e-8."
    if errors[best] > _LARGEST_ERROR:
        raise InputError(message)
    if errors[best] > 1e-8:
        warn(message)
    return best


def _weight_error(weights: Weights, contours: Contours, series: Array) -> float:
    """The largest error over the lags of all levels that a run can reach.

    It is relative to |F(i/n)|/n, which is the size of ω_n unless that nearly vanishes, as it does
    close to a whole order and under tempering.
    """
    levels = np.arange(1, math.ceil(math.log(_LONGEST_CHECKED_LAG, contours.base)) + 1).tolist()
    lags = np.array([np.geomspace(*contours.lags(level), 12).round() for level in levels])
    with np.errstate(all="ignore"):
        found = [contours.rule(weights, level).weights(row) for level, row in zip(levels, lags, strict=True)]
        error = np.max(
            abs(found - _true_weights(weights, lags, series)) * lags / abs(weights.symbol(1j / lags))
        )
    return float(error) if np.isfinite(error) else math.inf


def _true_weights(weights: Weights, lags: Array, series: Array) -> Array:
    """From the power series, and beyond it from a contour made for each lag alone (good to 1e-12)."""
    far = _rule(weights, "hyperbola", 56, 2 * lags[..., None]).weights(lags)
    return np.where(lags < len(series), series[np.minimum(lags, len(series) - 1).astype(int)], far)


def _rule(weights: Weights, shape: str, points: int, longest_lag: float | Array) -> ContourRule:
    angles = (np.arange(points) + 0.5) * np.pi / points
    path, tangent = _talbot(angles) if shape == "talbot" else _hyperbola(angles)
    nodes = path * points / longest_lag
    # The factor is spacing/π = 1/points times the contour's scale; the lower half is the conjugate.
    amplitudes = -1j * tangent / longest_lag * weights.symbol(nodes) / (1 - nodes)
    return ContourRule(amplitudes, -log1p(-nodes))


def _talbot(angles: Array) -> tuple[Array, Array]:
    """Weideman's optimal Talbot contour and its derivative."""
    cotangent = 1 / np.tan(angles)
    path = -0.4814 + 0.6443 * angles * (cotangent + 0.5653j)
    return path, 0.6443 * (cotangent - angles / np.sin(angles) ** 2 + 0.5653j)


def _hyperbola(angles: Array) -> tuple[Array, Array]:
    argument = 0.4 * np.pi - 1j * angles
    return (1 - np.sin(argument)) / 2, 0.5j * np.cos(argument)
