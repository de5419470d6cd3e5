"""The convolution weights against mpmath at 60 digits."""

from functools import cache

import mpmath as mp
import numpy as np
import pytest

from fracpde.memory.convolution.power_defects import PowerDefects
from fracpde.memory.convolution.weights import Weights
from fracpde.memory.kernel import Kernel, Power

FAMILIES = ["newton-gregory", "bdf"]
ORDERS = [-0.9, 0.01, 0.5, 0.99, 1.7]


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(60):
        yield


def gregory_coefficients(a):
    """The closed forms of Galeone and Garrappa."""
    return [
        1,
        a / 2,
        a**2 / 8 + 5 * a / 24,
        a**3 / 48 + 5 * a**2 / 48 + a / 8,
        a**4 / 384 + 5 * a**3 / 192 + 97 * a**2 / 1152 + 251 * a / 2880,
        a**5 / 3840 + 5 * a**4 / 1152 + 61 * a**3 / 2304 + 401 * a**2 / 5760 + 19 * a / 288,
    ]


def bdf_coefficients(p):
    """Σ (1 − z)^k / k, in powers of z."""
    return [(-1) ** j * sum(mp.binomial(k, j) / k for k in range(1, p + 1)) for j in range(p + 1)]


def raised(polynomial, exponent, count):
    """Taylor coefficients of P^a, from P w' = a P' w."""
    series = [polynomial[0] ** exponent]
    for n in range(1, count):
        terms = enumerate(polynomial[1 : n + 1], 1)
        series.append(sum((exponent * k - n + k) * c * series[n - k] for k, c in terms) / (n * polynomial[0]))
    return series


def gregory_weight(alpha, p, n, shift=0):
    a = mp.mpf(alpha)
    return (-1) ** n * sum(
        g * mp.binomial(a + k + shift, n) for k, g in enumerate(gregory_coefficients(a)[:p])
    )


def all_weights(alpha, family, p, count):
    if family == "bdf":
        return raised(bdf_coefficients(p), alpha, count)
    terms = enumerate(gregory_coefficients(alpha)[:p])
    return sum(np.array(raised([mp.mpf(1), -1], alpha + k, count)) * g for k, g in terms)


@cache
def powers_of_steps(exponent, last):
    return [n**exponent for n in range(last + 1)]


@pytest.mark.parametrize("p", range(1, 7))
@pytest.mark.parametrize("alpha", ORDERS)
def test_newton_gregory_weights_are_sums_of_binomials(alpha, p):
    lags = [*range(10), 100, 3000, 100_000]
    weights = Weights(Kernel.of_order(alpha), 1.0, "newton-gregory", p)
    for found, shift in ((weights.first(100_001), 0), (weights.cumulative(100_001), -1)):
        expected = [float(gregory_weight(alpha, p, n, shift)) for n in lags]
        np.testing.assert_allclose(found[lags], expected, rtol=1e-10)


@pytest.mark.parametrize("p", range(1, 7))
@pytest.mark.parametrize("alpha", ORDERS)
def test_bdf_weights_are_the_series_of_a_power_of_the_bdf_polynomial(alpha, p):
    expected = np.array(raised(bdf_coefficients(p), mp.mpf(alpha), 600)) * mp.mpf(0.25) ** -alpha
    weights = Weights(Kernel.of_order(alpha), 0.25, "bdf", p)
    np.testing.assert_allclose(weights.first(600), expected.astype(float), rtol=1e-10)
    np.testing.assert_allclose(weights.cumulative(600), np.cumsum(expected).astype(float), rtol=1e-10)


@pytest.mark.parametrize("p", [1, 2, 6])
def test_tempered_weights_are_the_series_of_the_symbol(p):
    step, order, weight, tempering = 0.125, mp.mpf(0.6), 2.0, 0.25
    s = [c / step for c in bdf_coefficients(p)]
    slow = raised([s[0] + tempering, *s[1:]], order - 1, 300)
    expected = weight * np.convolve(np.array(s), np.array(slow))[:300]
    weights = Weights(Kernel((Power(0.6, weight, tempering),)), step, "bdf", p)
    np.testing.assert_allclose(weights.first(300), expected.astype(float), rtol=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
def test_order_one_gives_the_ordinary_bdf2(family):
    found = Weights(Kernel.of_order(1.0), 0.5, family, 2).first(5)
    np.testing.assert_allclose(found, [3, -4, 1, 0, 0], atol=1e-15)


@pytest.mark.parametrize("p", range(1, 7))
@pytest.mark.parametrize("family", FAMILIES)
def test_the_symbol_is_the_sum_of_the_series(family, p):
    kernel = Kernel((Power(1.0), Power(0.3, 2.0), Power(1.6, 0.1), Power(0.7, 0.5, 3.0)))
    weights = Weights(kernel, 0.1, family, p)
    z = 0.9 * np.exp(1j * np.linspace(0, 2 * np.pi, 17))
    np.testing.assert_allclose(weights.symbol(1 - z), np.polyval(weights.first(500)[::-1], z), rtol=1e-11)


@pytest.mark.parametrize("p", [1, 2, 6])
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("orders", [[-0.7], [0.4], [1.0], [1.5, 0.3]])
def test_the_defects_on_powers_of_t_keep_their_digits_as_they_decay(orders, family, p):
    exponents, last = [0.3, 1.0, 2.6], 420
    defects = PowerDefects(Weights(Kernel(tuple(Power(a, 3.0) for a in orders)), 0.5, family, p), exponents)
    scales = {mp.mpf(a): 3 * 2 ** mp.mpf(a) for a in orders}
    omega = sum(scale * np.array(all_weights(a, family, p, last)) for a, scale in scales.items())
    for column, sigma in enumerate(map(mp.mpf, exponents)):
        values = powers_of_steps(sigma, last)
        for n in (1, 2, 50, 300, 301, last):
            exact = sum(
                c * mp.gammaprod([sigma + 1], [sigma + 1 - a]) * n ** (sigma - a) for a, c in scales.items()
            )
            expected = float(exact - mp.fdot(omega[:n], values[n:0:-1]))
            rounding = 1e-13 * float(values[n] + abs(exact)) if n <= 300 else 1e-16
            assert defects.at(n)[column] == pytest.approx(expected, rel=1e-9, abs=rounding)
