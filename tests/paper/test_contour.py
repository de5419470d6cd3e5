"""The contour history: the paper's Algorithm 1, its parameters and its memory."""

import numpy as np
import pytest
from convolution_sums import mixed_data, through_history, worst_error

from fracpde import FracpdeWarning, InputError
from fracpde.memory.convolution.weights import Weights
from fracpde.memory.kernel import Kernel
from fracpde.paper.contour import ContourHistory
from fracpde.paper.contour_rules import Contours

HALF = Weights(Kernel.of_order(0.5), 0.01)


def literal_algorithm(contours, values, n):
    """The sum at step n, level by level, with each level's own approximate weights."""
    v = np.r_[0.0, values]
    m = n - contours.window + 1
    total, upper, level = 0.0, n, 0
    while upper > 0:
        block = contours.base**level
        lower = max((m // block - 1) * block, 0)
        lags = n - np.arange(lower, upper)
        if level:
            shortest, longest = contours.lags(level)
            assert ((shortest <= lags) & (lags <= longest)).all()
        omega = contours.rule(HALF, level).weights(lags) if level else HALF.first(n + 1)[lags]
        total, upper, level = total + omega @ v[lower:upper], lower, level + 1
    return total


@pytest.mark.parametrize(("base", "window"), [(2, 20), (3, 37), (5, 50), (17, 30)])
@pytest.mark.parametrize("contour", ["talbot", "hyperbola"])
def test_the_sums_are_those_of_the_algorithm_with_its_quadrature_error(contour, base, window):
    # With so few points, a value met by the wrong level would change the fifth digit.
    with pytest.warns(FracpdeWarning, match="relative error of"):
        history = ContourHistory(HALF, 1, float, contour=contour, base=base, window=window, points=12)
    values = mixed_data(1400)[:, 2:]
    found = through_history(history, values)[:, 0]
    steps = [*range(1, 200), *range(200, 1400, 13)]
    expected = [literal_algorithm(history.contours, values[:, 0], n) for n in steps]
    np.testing.assert_allclose(found[np.array(steps) - 1], expected, rtol=0, atol=1e-11)


def test_the_papers_parameters_are_used_where_they_suffice():
    assert ContourHistory(HALF, 1, float, contour="talbot").contours == Contours("talbot", 5, 50, 32)


def test_bdf6_gets_a_longer_window():
    weights = Weights(Kernel.of_order(0.5), 0.01, "bdf", 6)
    assert ContourHistory(weights, 1, float, contour="talbot").contours.window == 200
    with pytest.warns(FracpdeWarning, match=r"window = 100 .* relative error of"):
        ContourHistory(weights, 1, float, contour="talbot", window=100)


def test_parameters_that_are_left_out_make_up_for_those_given():
    history = ContourHistory(HALF, 3, float, contour="hyperbola", base=10)
    assert history.contours.base == 10
    assert worst_error(history, HALF, mixed_data(2500)) < 1e-8


@pytest.mark.parametrize("options", [{"points": 2}, {"points": 1000}, {"window": 1, "base": 2, "points": 64}])
def test_useless_parameters_are_refused(options):
    with pytest.raises(InputError, match=r"method\.history: with base = .* Leave out"):
        ContourHistory(HALF, 1, float, contour="talbot", **options)


def test_memory_grows_by_a_constant_for_each_factor_of_the_base():
    history = ContourHistory(HALF, 1, float, contour="talbot")
    peak, peaks = 0, []
    for n in range(1, 25_001):
        history.append(np.ones(1))
        peak = max(peak, history.vectors)
        if n in (1000, 5000, 25_000):
            peaks.append(peak)
    assert np.diff(peaks).max() <= 4 * 2 * 32


def test_a_history_saved_with_other_contours_is_refused():
    saved = ContourHistory(HALF, 1, float, contour="talbot", points=40).save()
    with pytest.raises(InputError, match="contour_points = 40"):
        ContourHistory(HALF, 1, float, contour="talbot").restore(saved)
