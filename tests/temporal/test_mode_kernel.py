"""The compiled history of long vectors, against a plain convolution."""

import numpy as np
import pytest
from scipy.linalg import toeplitz

from fracpde.temporal.kernel import Kernel
from fracpde.temporal.modes import ModalHistory
from fracpde.temporal.weights import Weights


@pytest.mark.parametrize(
    ("order", "family", "p"), [(0.2, "newton-gregory", 2), (0.8, "bdf", 3), (-0.5, "newton-gregory", 2)]
)
def test_long_vectors_are_convolved_in_tiles(order, family, p):
    steps, size = 100, 12_345
    weights = Weights(Kernel.of_order(order), 1.0, family, p)
    values = np.random.default_rng(0).normal(size=(steps, size))
    history, sums = ModalHistory(weights, size, float, steps), []
    for value in values:
        sums.append(history.past())
        history.append(value)
    assert type(history._close).__name__ == "BlockCloser"
    assert np.abs(sums - np.tril(toeplitz(weights.first(steps)), -1) @ values).max() < 1e-9
