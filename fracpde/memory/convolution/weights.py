"""Convolution weights of the fractional multistep methods (Lubich's convolution quadrature)."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from fracpde.arrays import Array
from fracpde.memory.kernel import Kernel, Power


@dataclass(frozen=True)
class Weights:
    """The weights ω_n of  K(∂t) v(t_n) ≈ Σ_j ω_{n−j} v_j.

    With x = 1 − z and R(x) = −log(1 − x)/x = 1 + x/2 + x²/3 + ..., the generating function of the
    power s^α is (x/τ)^α times R^α. "bdf" cuts R after `order` terms, "newton-gregory" cuts R^α.
    A tempered power always takes the first form, which stays right for any tempering · τ.
    """

    kernel: Kernel
    step: float
    family: str = "newton-gregory"
    order: int = 2

    def first(self, count: int) -> Array:
        """ω_0 ... ω_{count−1}."""
        return sum((self._series(power, count, 1) for power in self.kernel.powers), np.zeros(count))

    def cumulative(self, count: int) -> Array:
        """W_n = ω_0 + ... + ω_n, without the cancellation of that sum."""
        return sum((self._series(power, count, 0) for power in self.kernel.powers), np.zeros(count))

    def symbol(self, x: Array) -> Array:
        """The generating function Σ ω_n z^n at z = 1 − x."""
        total = np.zeros_like(x)
        ratio = polynomial.polyval(x, self._ratio)
        for power in self.kernel.powers:
            if power.tempering:
                part = x * ratio * (x * ratio + power.tempering * self.step) ** (power.order - 1)
            elif self.family == "bdf":
                part = x**power.order * ratio**power.order
            else:
                part = x**power.order * polynomial.polyval(x, self._gregory(power.order))
            total = total + self._scale(power) * part
        return total

    def near_one(self, power: Power, count: int) -> Array:
        """Taylor coefficients in s of one untempered power's generating function at z = exp(−s), over s^α."""
        quotient = np.cumprod(np.r_[1.0, -1 / np.arange(2.0, count + 1)])  # x/s
        x = polynomial.Polynomial(np.r_[0.0, quotient])
        if self.family == "bdf":
            factor = _power_series(polynomial.Polynomial(self._ratio)(x).coef, power.order, count)
        else:
            factor = polynomial.Polynomial(self._gregory(power.order))(x).coef
        return self._scale(power) * np.convolve(_power_series(quotient, power.order, count), factor)[:count]

    @property
    def _ratio(self) -> Array:
        return 1 / np.arange(1.0, self.order + 1)

    def _gregory(self, exponent: float) -> Array:
        return _power_series(self._ratio, exponent, self.order)

    def _scale(self, power: Power) -> float:
        return power.weight * self.step**-power.order

    def _series(self, power: Power, count: int, differences: int) -> Array:
        """Coefficients of the generating function of one power, times (1 − z)^(differences − 1)."""
        if power.tempering and power.order != 1:
            shifted = _in_z(np.r_[power.tempering * self.step, self._ratio])
            slow = _power_series(shifted, power.order - 1, count)
            short = _in_z(np.r_[np.zeros(differences), self._ratio])
        else:
            lags = np.arange(1.0, count)
            slow = np.cumprod(np.r_[1.0, (lags - differences - power.order) / lags])
            if self.family == "bdf":
                short = _power_series(_in_z(self._ratio), power.order, min(count, _BDF_FACTOR_TERMS))
            else:
                short = _in_z(self._gregory(power.order))
        return self._scale(power) * np.convolve(slow, short)[:count]


# The series of R(1 − z)^α decays like 0.864^n at worst (order 6), so it is exact after this many terms.
_BDF_FACTOR_TERMS = 400


def _in_z(coefficients: Array) -> Array:
    """A polynomial in x = 1 − z, as a polynomial in z."""
    return polynomial.Polynomial(coefficients)(polynomial.Polynomial([1.0, -1.0])).coef


def _power_series(base: Array, exponent: float, count: int) -> Array:
    """Taylor coefficients of a polynomial raised to a power, by J. C. P. Miller's recurrence."""
    terms = base.tolist()
    series = [terms[0] ** exponent]
    for n in range(1, count):
        reach = range(1, min(n, len(terms) - 1) + 1)
        series.append(
            sum(((exponent + 1) * k - n) * terms[k] * series[n - k] for k in reach) / (n * terms[0])
        )
    return np.array(series)
