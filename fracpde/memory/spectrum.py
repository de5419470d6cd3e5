"""A memory kernel as a sum of relaxation modes, which turns its convolution into ordinary equations.

For 0 < α < 1,  s^α = sin(πα)/π ∫ λ^α s/(s + λ) d(log λ).  The trapezoidal rule in log λ converges
exponentially. Its two infinite tails, beyond the rates that a run can tell apart, are each replaced by
a few nodes of a Gauss rule.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from scipy.special import exprel

from fracpde.arrays import Array
from fracpde.support.gauss_rule import compressed_rule

# The trapezoidal rule is kept between the rates _LOW_END / longest time and _HIGH_END / shortest time.
_LOW_END, _HIGH_END = 0.5, 12.0
_E_FOLDS_OF_A_TAIL = 36.0
_SAMPLES_PER_E_FOLD = 8


class Modes(NamedTuple):
    """The symbol  slope · s + Σ_k weights_k · s / (s + rates_k).

    In time it is  slope · u' + Σ_k weights_k y_k,  where  y_k' + rates_k y_k = u'  and  y_k(0) = 0.
    """

    rates: Array
    weights: Array
    slope: float = 0.0

    def __call__(self, s: ArrayLike) -> Array:
        s = np.asarray(s)
        return s * (self.slope + (1 / (s[..., None] + self.rates)) @ self.weights)


def modes_of_powers(
    powers: Iterable[tuple[float, float, float]], shortest: float, longest: float, accuracy: float
) -> Modes:
    """Approximate a sum of terms  weight · s (s + tempering)^(order − 1)  with orders from 0 to 1.

    Args:
        powers: The order, weight and tempering of each term.
        shortest: The shortest time to be resolved.
        longest: The longest time to be resolved.
        accuracy: The relative error of the symbol, for s in the right half plane.

    Returns:
        Modes with positive weights. A change of `shortest` moves none of the rates below 1 / `shortest`.

    Example:
        >>> modes = modes_of_powers([(0.5, 1.0, 0.0)], 1e-3, 1e3, 1e-8)
        >>> round(float(modes(4.0)), 7)
        2.0
    """
    slope, rates, weights = 0.0, [np.empty(0)], [np.empty(0)]
    fractional: dict[float, list[tuple[float, float]]] = {}
    for order, weight, tempering in powers:
        if order == 1:
            slope += weight
        elif order == 0:
            rates.append(np.array([tempering]))
            weights.append(np.array([weight]))
        else:
            fractional.setdefault(tempering, []).append((order, weight))
    for tempering, terms in fractional.items():
        # Tempering replaces s + λ by s + tempering + λ, so it only shifts the rates.
        band = _LOW_END * (1 / longest + tempering), _HIGH_END * (1 / shortest + tempering)
        orders, factors = np.array(terms).T
        nodes, shares = _quadrature(orders, factors, *band, accuracy)
        rates.append(nodes + tempering)
        weights.append(shares)
    return Modes(np.concatenate(rates), np.concatenate(weights), slope)


def transfer_matrix(old: Array, new: Array, shortest: float, longest: float) -> Array:
    """Return the matrix that takes the values of modes with the `old` rates to those with the `new` ones.

    The history must hold no times outside of the given range. Each new mode's response 1 / (s + rate) is
    then a combination of the old responses, which least squares finds along the imaginary axis.
    """
    low, high = 0.1 / longest, _HIGH_END / shortest
    s = 1j * np.geomspace(low, high, int(_SAMPLES_PER_E_FOLD * math.log(high / low)))[:, None]
    matrix = np.equal.outer(new, old).astype(float)
    matrix /= np.maximum(matrix.sum(axis=1, keepdims=True), 1)
    for k in np.flatnonzero(~matrix.any(axis=1)):
        relative = (s + new[k]) / (s + old)
        heights = np.abs(relative).max(axis=0)
        basis = np.vstack([relative.real, relative.imag]) / heights
        target = np.repeat([1.0, 0.0], len(s))
        matrix[k] = scipy.linalg.lstsq(basis, target, cond=1e-14, lapack_driver="gelsy")[0] / heights
    return matrix


def _quadrature(
    orders: Array, weights: Array, slowest: float, fastest: float, accuracy: float
) -> tuple[Array, Array]:
    """Return the rates and the weights for a sum of powers without tempering."""
    spacing = math.pi**2 / math.log(4 / accuracy)
    first, last = math.floor(math.log(slowest) / spacing), math.ceil(math.log(fastest) / spacing)
    tail, count = math.ceil(_E_FOLDS_OF_A_TAIL / spacing), int(math.log(1 / accuracy) / 4) + 1
    rates = np.exp(spacing * np.arange(first - tail, last + tail + 1))
    parts = weights * rates[:, None] ** orders
    shares = spacing / math.pi * parts @ np.sin(math.pi * np.minimum(orders, 1 - orders))
    # The rest of each tail is a geometric series. It is put at the rate 0, or at the relaxation time 0.
    slow_rest = parts[0] @ (np.sinc(orders) / exprel(spacing * orders))
    fast_rest = parts[-1] / rates[-1] @ (np.sinc(1 - orders) / exprel(spacing * (1 - orders)))
    slow, slow_shares = _gauss_rule(np.r_[0, rates[:tail]], np.r_[slow_rest, shares[:tail]], count)
    times, fast_shares = _gauss_rule(
        np.r_[0, 1 / rates[-tail:]], np.r_[fast_rest, shares[-tail:] / rates[-tail:]], count
    )
    nodes = np.r_[slow, rates[tail:-tail], 1 / times[::-1]]
    return nodes, np.r_[slow_shares, shares[tail:-tail], (fast_shares / times)[::-1]]


def _gauss_rule(points: Array, masses: Array, count: int) -> tuple[Array, Array]:
    """Return the Gauss rule of a discrete measure, with nodes that stay positive under rounding."""
    unit = points.max()
    nodes, weights = compressed_rule(points / unit, masses, count)
    return unit * np.maximum(nodes, 1e-16), weights
