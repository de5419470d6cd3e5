"""The compiled history of long vectors, against a plain convolution."""

import numpy as np
import pytest
from scipy.linalg import toeplitz

from fracpde.memory.convolution.mode_kernel import BlockCloser, lined_rows
from fracpde.memory.convolution.modes import BLOCK, ExponentialSumHistory, _close_with_numpy
from fracpde.memory.convolution.weights import Weights
from fracpde.memory.kernel import Kernel


@pytest.mark.parametrize(
    ("order", "family", "p"), [(0.2, "newton-gregory", 2), (0.8, "bdf", 3), (-0.5, "newton-gregory", 2)]
)
def test_long_vectors_are_convolved_line_by_line(order, family, p):
    steps, size = 100, 16_345
    weights = Weights(Kernel.of_order(order), 1.0, family, p)
    values = np.random.default_rng(0).normal(size=(steps, size))
    history, sums = ExponentialSumHistory(weights, size, float, steps), []
    for value in values:
        sums.append(history.past())
        history.append(value)
    assert type(history._close).__name__ == "BlockCloser"
    assert np.abs(sums - np.tril(toeplitz(weights.first(steps)), -1) @ values).max() < 1e-9


@pytest.mark.parametrize("size", [1, 8, 16, 61, 512])
@pytest.mark.parametrize("modes", [4, 5, 6, 7])
def test_a_block_closes_as_with_numpy_for_any_shape(modes, size):
    rng, window = np.random.default_rng(modes), 8
    parts = (
        rng.random((modes, 1)),
        rng.random((modes, BLOCK + 1)),
        rng.random((BLOCK, modes + window)),
        window,
    )
    expected = rng.normal(size=(modes + window + BLOCK, size))
    padded = lined_rows(*expected.shape)
    padded[:, :size] = expected
    _close_with_numpy(*parts, expected)
    BlockCloser(*parts, padded)()
    assert np.abs(padded[:, :size] - expected).max() < 1e-13
    assert not padded[:, size:].any()


def test_a_long_history_goes_on_to_the_bit_after_it_is_restored():
    steps, size = 60, 16_001
    weights = Weights(Kernel.of_order(0.5), 0.1, "newton-gregory", 2)
    unbroken, resumed = (ExponentialSumHistory(weights, size, float, steps) for _ in range(2))
    values = np.random.default_rng(0).normal(size=(steps, size))
    for value in values[:21]:
        unbroken.append(value)
    resumed.restore(unbroken.save())
    for value in values[21:]:
        assert np.array_equal(resumed.past(), unbroken.past())
        resumed.append(value)
        unbroken.append(value)
