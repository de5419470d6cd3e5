"""Fractional derivatives and integrals of samples, against closed forms."""

import numpy as np
import pytest
from scipy.special import gamma

import fracpde as fp


def of_power(power, order, t):
    """The Riemann-Liouville derivative of t^power."""
    return gamma(power + 1) / gamma(power + 1 - order) * t ** (power - order)


def of_exponential(order, t, first=0):
    return sum(of_power(k, order, t) / gamma(k + 1) for k in range(first, 30))


def rate(operator, exact):
    coarse, fine = (operator(np.exp(np.linspace(0, 1, n + 1)), 1 / n)[-1] - exact for n in (200, 400))
    assert abs(fine) < 2e-5
    return np.log2(coarse / fine)


@pytest.mark.parametrize("order", [0.1, 0.5, 0.9])
def test_data_that_do_not_start_at_zero_converge_at_second_order(order):
    rates = [
        rate(lambda v, h: fp.fractional_derivative(v, order, h), of_exponential(order, 1.0, first=1)),
        rate(
            lambda v, h: fp.fractional_derivative(v, order, h, kind="riemann-liouville"),
            of_exponential(order, 1.0),
        ),
        rate(lambda v, h: fp.fractional_integral(v, order, h), of_exponential(-order, 1.0)),
    ]
    assert rates == pytest.approx([2, 2, 2], abs=0.1)


@pytest.mark.parametrize("p", [1, 3, 4])
@pytest.mark.parametrize("family", ["newton-gregory", "bdf"])
def test_weights_reach_their_order_with_corrections(family, p):
    method = fp.Method(weights=family, weight_order=p, corrections=list(range(1, p - 1)), history="direct")
    exact = of_exponential(0.5, 1.0, first=1)
    coarse, fine = (
        fp.fractional_derivative(np.exp(np.linspace(0, 1, n + 1)), 0.5, 1 / n, method=method)[-1] - exact
        for n in (100, 200)
    )
    assert np.log2(coarse / fine) == pytest.approx(p, abs=0.1)


@pytest.mark.parametrize("history", ["modes", "talbot", "hyperbola", "direct"])
@pytest.mark.parametrize("order", [-0.6, 0.3])
def test_corrections_make_their_powers_exact(order, history):
    t = np.linspace(0, 3, 301)
    method = fp.Method(corrections=[0.4, 0.8], history=history)
    found = fp.fractional_derivative(2 * t**0.4 - t**0.8, order, 0.01, method=method)
    expected = 2 * of_power(0.4, order, t) - of_power(0.8, order, t)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11 if history == "direct" else 1e-8)


@pytest.mark.parametrize("history", ["modes", "talbot"])
def test_corrections_do_not_magnify_the_error_of_a_fast_history(history):
    # The powers fitted to the first samples grow far beyond the data.
    values = 1 / (1 + np.linspace(0, 300, 3001) ** 0.5)
    fast, direct = (
        fp.fractional_derivative(values, 0.5, 0.1, method=fp.Method(corrections=[0.5, 1, 2.4], history=name))
        for name in (history, "direct")
    )
    np.testing.assert_allclose(fast, direct, rtol=1e-8)


def test_time_may_run_along_any_axis_of_complex_data():
    t = np.linspace(0, 1, 80)
    factors = np.array([[1, 2j], [3, 1 - 1j], [0, -1]])
    found = fp.fractional_integral(factors[:, None, :] * np.cos(t)[:, None], 0.5, t[1], axis=1)
    expected = factors[:, None, :] * fp.fractional_integral(np.cos(t), 0.5, t[1])[:, None]
    np.testing.assert_allclose(found, expected, atol=1e-13)


def test_values_at_the_start():
    constants = [[2, 2], [0, 0], [-1, -1]]
    assert fp.fractional_derivative(constants, 0.5, 1.0).tolist() == [[0, 0]] * 3
    assert fp.fractional_integral(constants, 0.5, 1.0)[:, 0].tolist() == [0, 0, 0]
    assert fp.fractional_integral(constants, -0.5, 1.0)[:, 0].tolist() == [np.inf, 0, -np.inf]
    assert fp.fractional_integral([3], 0.5, 1.0).tolist() == [0]


def test_order_zero_changes_nothing():
    assert fp.fractional_derivative([3, 1, 4], 0, 0.1).tolist() == [3, 1, 4]


def test_crowded_exponents_draw_a_warning():
    with pytest.warns(fp.FracpdeWarning, match="ill-conditioned"):
        fp.fractional_derivative(np.arange(20), 0.1, 1.0, method=fp.Method(corrections=np.arange(1, 9) / 10))


@pytest.mark.parametrize(
    ("changes", "place"),
    [
        ({"order": 1.0}, "order"),
        ({"order": "half"}, "order"),
        ({"step": 0}, "step"),
        ({"step": np.arange(3.0)}, "step"),
        ({"values": []}, "values"),
        ({"values": [[1], [2, 3]]}, "values"),
        ({"values": [1, np.nan, 2]}, r"values: the entry \[1\]"),
        ({"values": np.ma.masked_equal([1, 2, -999], -999)}, r"values: the entry \[2\]"),
        ({"axis": 1}, "axis"),
        ({"kind": "Caputo"}, 'kind.*Did you mean "caputo"'),
        ({"method": "bdf"}, "method"),
        ({"method": fp.Method(corrections=[1, 2, 3])}, "method.corrections"),
    ],
)
def test_bad_input_is_named(changes, place):
    with pytest.raises(fp.InputError, match=f"^{place}"):
        fp.fractional_derivative(**{"values": [1, 2, 3], "order": 0.5, "step": 0.1} | changes)
