"""Every history against the plain sum."""

import numpy as np
import pytest
from convolution_sums import mixed_data, plain_sums, through_history, worst_error
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from fracpde import InputError, Method
from fracpde.memory.convolution.history import make_history
from fracpde.memory.convolution.weights import Weights
from fracpde.memory.kernel import Kernel, Power

FAST = ["modes", "talbot", "hyperbola"]
FAMILIES = ["newton-gregory", "bdf"]


def history_of(name, weights, values):
    method = Method(history=name, weights=weights.family, weight_order=weights.order)
    return make_history(weights, values.shape[1], values.dtype, len(values), method)


@pytest.mark.parametrize("p", range(1, 7))
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("name", FAST)
def test_derivatives_and_integrals_agree_with_the_plain_sum_at_every_step(name, family, p):
    values = mixed_data(1500)[:, :2]
    for order in (-0.7, 0.4, 0.9):
        weights = Weights(Kernel.of_order(order), 0.01, family, p)
        present = weights.first(1) * values
        found = through_history(history_of(name, weights, values), values) + present
        expected = plain_sums(weights, values) + present
        # High orders ring through zero in the first steps after a jump.
        np.testing.assert_allclose(found[:60], expected[:60], rtol=1e-8, atol=1e-12 * abs(present[0, 0]))
        np.testing.assert_allclose(found[60:], expected[60:], rtol=1e-8)


@pytest.mark.parametrize("name", FAST)
def test_the_tail_after_a_jump_keeps_its_relative_accuracy(name):
    values = np.ones((20_000, 1))
    weights = Weights(Kernel.of_order(0.8), 1.0)
    found = through_history(history_of(name, weights, values), values)[:, 0] + weights.first(1)
    np.testing.assert_allclose(found, weights.cumulative(len(values)), rtol=1e-8)


powers = st.builds(
    Power, st.floats(0.01, 2.0), st.floats(0.01, 100), st.sampled_from([0.0, 0.0, 0.01, 1.0, 300.0])
)


@pytest.mark.parametrize("name", [*FAST, "direct"])
@settings(derandomize=True, deadline=None, database=None, max_examples=15)
@given(
    terms=st.lists(powers, min_size=1, max_size=3),
    log_step=st.floats(-6, 2),
    family=st.sampled_from(FAMILIES),
    p=st.integers(1, 6),
    count=st.integers(1, 900),
    factor=st.sampled_from([1.0, 1e-30, 2 - 3j]),
)
def test_any_memory_law_agrees_with_the_plain_sum(name, terms, log_step, family, p, count, factor):
    assume(p < 6 or not any(0.1 < term.tempering * 10**log_step < 10 for term in terms))  # refused, below
    weights = Weights(Kernel(tuple(terms)), 10**log_step, family, p)
    values = factor * mixed_data(count)
    assert worst_error(history_of(name, weights, values), weights, values) < 1e-8


@pytest.mark.parametrize("name", FAST)
def test_weights_that_ring_on_are_refused(name):
    # Sixth-order BDF is barely stable where tempering · step is near 1.
    weights = Weights(Kernel((Power(0.5, 1.0, 1.0),)), 1.0, "bdf", 6)
    with pytest.raises(InputError, match=r'^method\.history: .*"direct"'):
        history_of(name, weights, mixed_data(10))


@pytest.mark.parametrize("name", [*FAST, "direct"])
@pytest.mark.parametrize("stop", [0, 7, 99, 424, 830])
def test_a_restored_history_goes_on_as_the_unbroken_one(name, stop, tmp_path):
    values = mixed_data(1400) * (1 + 2j)
    weights = Weights(Kernel.of_order(0.6), 0.1)
    first, second = history_of(name, weights, values), history_of(name, weights, values)
    through_history(first, values[:stop])
    np.savez(tmp_path / "history.npz", **first.save())
    with np.load(tmp_path / "history.npz") as saved:
        second.restore(dict(saved))
    found, expected = through_history(second, values[stop:]), through_history(first, values[stop:])
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("name", [*FAST, "direct"])
def test_a_history_shares_no_array_with_its_caller(name):
    values = mixed_data(120)
    weights = Weights(Kernel.of_order(0.5), 1.0)
    history = history_of(name, weights, values)
    for value, expected in zip(values.copy(), plain_sums(weights, values), strict=True):
        history.past().fill(np.nan)
        np.testing.assert_allclose(history.past(), expected, atol=1e-8)
        history.append(value)
        value.fill(np.nan)
