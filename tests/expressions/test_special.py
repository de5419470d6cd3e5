import mpmath
import numpy as np
import pytest
from scipy.special import erfcx, wofz

import fracpde as fp

pytestmark = pytest.mark.filterwarnings("error")


def series(z, alpha, beta):
    size = abs(z) ** (1 / alpha)
    with mpmath.workdps(int(25 + size)):
        total, term, k = 0, 1, 0
        while alpha * k + beta < size + 2 or abs(term) > 1e-20 * abs(total):
            term = mpmath.mpf(z) ** k * mpmath.rgamma(mpmath.mpf(alpha) * k + beta)
            total, k = total + term, k + 1
        return float(total)


def test_published_values():
    assert fp.mittag_leffler(-30, 0.5) == pytest.approx(0.0187958888614168, rel=1e-14)
    assert fp.mittag_leffler(-1, 0.125) == pytest.approx(0.481952081535048, rel=1e-14)
    assert fp.mittag_leffler(-10 * 5**0.6, 0.6) == pytest.approx(0.0174028774495573, rel=1e-14)


@pytest.mark.parametrize("alpha", [0.2, 0.5, 0.9, 1, 1.5, 2])
def test_it_equals_its_series(alpha):
    z = [sign * size for size in (0, 1e-17, 1e-9, 0.6, 0.95, 4**alpha, 25**alpha) for sign in (-1, 1)]
    for beta in {-1, 0, alpha, 1, 2, 12}:
        expected = [series(entry, alpha, beta) for entry in z]
        np.testing.assert_allclose(fp.mittag_leffler(z, alpha, beta), expected, rtol=1e-10)


@pytest.mark.parametrize("alpha", [0.1, 0.6, 0.99, 1.5, 1.9])
def test_far_tails_keep_their_relative_accuracy(alpha):
    for z in (-1e8, -1e16, -1e70):
        for beta in (alpha, 1, 2):
            tail = -sum(mpmath.mpf(z) ** -k * mpmath.rgamma(beta - mpmath.mpf(alpha) * k) for k in (1, 2, 3))
            assert fp.mittag_leffler(z, alpha, beta) == pytest.approx(float(tail), rel=1e-10, abs=0)


def test_closed_forms():
    x = np.logspace(-3, 3, 20).reshape(4, 5)
    np.testing.assert_allclose(fp.mittag_leffler(-x, 0.5), erfcx(x), rtol=1e-13)
    np.testing.assert_allclose(fp.mittag_leffler(-x, 1), np.exp(-x), rtol=1e-13)
    np.testing.assert_allclose(fp.mittag_leffler(-(x**2), 2), np.cos(x), atol=1e-12)
    np.testing.assert_allclose(fp.mittag_leffler(1j * x, 0.5), wofz(x), rtol=1e-12)


def test_overflow_is_infinite_and_the_far_end_is_zero():
    assert fp.mittag_leffler([30, np.inf, -np.inf], 0.5).tolist() == [np.inf, np.inf, 0]
    assert np.isnan(fp.mittag_leffler(np.nan, 0.5))


@pytest.mark.parametrize("arguments", [(1, 0), (1, 3), (1, 0.5, 50), (1, np.nan), (1, [0.5]), ("1", 0.5)])
def test_what_cannot_be_computed_is_refused(arguments):
    with pytest.raises(fp.InputError, match="mittag_leffler"):
        fp.mittag_leffler(*arguments)
