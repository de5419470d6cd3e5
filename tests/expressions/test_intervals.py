import mpmath
import numpy as np
import pytest

from fracpde.expressions import operations
from fracpde.expressions.derivative import derivative
from fracpde.expressions.evaluation import bind
from fracpde.expressions.intervals import bounds
from fracpde.expressions.parser import parse
from fracpde.expressions.table import Table

OF_ONE = [name for name, function in operations.FUNCTIONS.items() if len(function.arguments) == 1]
TEXTS = [
    *(f"{name}(a)" for name in OF_ONE),
    *(f"a {symbol} b" for symbol in ("+", "-", "*", "/", "%", "//", "^", *operations.COMPARISONS)),
    *(f"a^{power}" for power in (2, 3, -1, -2, 0.5, -0.3)),
    *(f"{name}(a, b)" for name in ("atan2", "hypot", "min", "max")),
    "mod(a, 0.7) + mod(b, -0.7)",
    "clip(a, -1, b) + heaviside(a)",
    "where(a > 0 and not b > 1 or a < -2, sqrt(abs(a)), b*a)",
    "mittag_leffler(-a^2, 0.6)",
    "mittag_leffler(a, 1.5, 2)",
]


def evaluate(node, **values):
    with np.errstate(all="ignore"):
        return np.broadcast_to(bind(node, {})(values), np.shape(values["a"]))


@pytest.mark.parametrize("text", TEXTS)
def test_bounds_hold_every_value_and_are_tight_on_small_boxes(text):
    random, node = np.random.default_rng(1), parse(text, "")
    low, width = random.uniform(-4, 4, (2, 200)), 10 ** random.uniform(-3, 0.7, (2, 200))
    low[:, :20] = np.round(low[:, :20])
    a, b = low[:, None] + width[:, None] * np.r_[[[0], [1]], random.random((20, 1))][None] ** [[[1]], [[2]]]
    found = bounds(node, {"a": (a[0], a[1]), "b": (b[0], b[1])})
    values = evaluate(node, a=a, b=b)
    slack = 1e-12 * np.abs(np.nan_to_num(values, posinf=0, neginf=0))
    if text == "a ^ b":
        values = np.where(a < 0, np.nan, values)  # A negative base has a power only at isolated exponents.
    assert not ((values < found.low - slack) | (values > found.high + slack)).any()
    a, b = a[5], b[5]
    small, values = bounds(node, {"a": (a, a + 1e-11), "b": (b, b + 1e-11)}), evaluate(node, a=a, b=b)
    defined = np.isfinite(values)
    assert small.smooth[defined].all()
    assert np.allclose([small.low[defined], small.high[defined]], values[defined], rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize(
    "text",
    [
        "abs(a - 1)",
        "a > 1",
        "a == 1",
        "mod(a, 1)",
        "floor(a)",
        "max(a, 1)",
        "sqrt(a - 1)",
        "1/(a - 1)",
        "a//1",
    ],
)
def test_only_a_box_that_holds_a_switch_is_not_smooth(text):
    box = {"a": (np.array([0.2, 0.9, 1.1]), np.array([0.8, 1.1, 1.9]))}
    assert bounds(parse(text, ""), box).smooth.tolist() == [True, False, True]


@pytest.mark.parametrize("text", ["(a < 0)*floor(a)", "where(a < 0, floor(a), a)", "max(a + 9, floor(a))"])
def test_a_switch_in_a_branch_that_is_not_taken_does_not_count(text):
    assert bounds(parse(text, ""), {"a": (0.5, 3.5)}).smooth


def test_a_table_is_bounded_by_its_rows():
    node = Table(np.array([0, 1, 2, 2, 3.0]), np.array([0, 4, 1, -2, 0.0]), "").node()
    low, high, smooth = bounds(node, {"t": (np.array([0.25, 0.5, 1.5, 2]), np.array([0.5, 1.5, 2.5, 2.5]))})
    assert (low.tolist(), high.tolist()) == ([1, 2, -2, -2], [2, 4, 2.5, 1])
    assert smooth.tolist() == [True, False, False, False]


@pytest.mark.parametrize("text", TEXTS)
def test_derivatives_agree_with_central_differences(text):
    node, (a, b) = parse(text, ""), np.random.default_rng(2).uniform(-3, 3, (2, 40))
    for name, (da, db) in {"a": (1e-6, 0), "b": (0, 1e-6)}.items():
        expected = (evaluate(node, a=a + da, b=b + db) - evaluate(node, a=a - da, b=b - db)) / 2e-6
        found, defined = evaluate(derivative(node, name), a=a, b=b), np.isfinite(expected)
        assert defined.any()
        assert np.allclose(found[defined], expected[defined], rtol=1e-5, atol=1e-6)


def test_a_derivative_is_exact_to_rounding():
    found = evaluate(derivative(parse("a^a*gamma(a)/(1 + exp(-a))", ""), "a"), a=1.3)
    expected = mpmath.diff(lambda a: a**a * mpmath.gamma(a) / (1 + mpmath.exp(-a)), 1.3)
    assert found == pytest.approx(float(expected), rel=1e-13)
