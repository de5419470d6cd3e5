import numpy as np
import pytest
from numba.core.errors import TypingError
from scipy.sparse import csr_array

from fracpde.backends.serial import kernels
from fracpde.backends.serial.product import compiled_multiplier


def test_the_compiled_product_takes_rows_of_every_length():
    rng = np.random.default_rng(0)
    dense = rng.permuted(np.tril(rng.normal(size=(14, 17)), -1), axis=1)
    x, out = rng.normal(size=34)[::2], np.full(14, np.nan)
    compiled_multiplier(csr_array(dense))(x, out)
    assert np.abs(out - dense @ x).max() < 1e-14


@pytest.mark.parametrize("data", [np.ones(8)[::2], np.ones(4, np.int32)], ids=["strided", "whole"])
def test_a_kernel_refuses_numbers_that_it_would_misread(data):
    indptr, indices = np.array([0, 4], np.uint32), np.arange(4, dtype=np.uint32)
    with pytest.raises(TypingError):
        kernels.multiply(indptr, indices, data, np.ones(4), np.zeros(1))
