"""A decaying kernel as a short sum of real exponentials."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from fracpde.arrays import Array

# The rates span from _LOW_END / (last time) to _HIGH_END / (first time), as tuned for the fewest terms.
_LOW_END = 0.3
_HIGH_END = 20.0
_TERMS_PER_E_FOLD = (1.0, 8.0)
SAMPLES_PER_E_FOLD = 24


class Exponentials(NamedTuple):
    """Σ_k amplitudes_k · exp(−rates_k t), with rising rates."""

    rates: Array
    amplitudes: Array


def sample_times(first: float, last: float) -> Array:
    return np.geomspace(first, last, int(SAMPLES_PER_E_FOLD * np.log(last / first)) + 2)


def fit_exponentials(times: Array, values: Array, scales: Array, accuracy: float) -> Exponentials | None:
    """The fewest geometrically spaced rates that match `values` to `accuracy · scales`, if any do.

    Half of the samples fix the amplitudes by least squares, and all of them judge the result.
    """
    slowest, fastest = _LOW_END / times[-1], _HIGH_END / times[0]
    target = values / scales
    # Whole-numbered times are sparse at first, and none of those can be spared.
    fitted = (np.arange(len(times)) % 2 == 0) | (times <= 8 * times[0]) | (times == times[-1])

    def fit(count: int) -> Exponentials | None:
        rates = np.r_[0.0, np.geomspace(slowest, fastest, count - 1)]
        basis = np.exp(-np.outer(times, rates)) / scales[:, None]
        heights = basis.max(axis=0)
        basis /= heights
        amplitudes = scipy.linalg.lstsq(basis[fitted], target[fitted], cond=1e-15, lapack_driver="gelsy")[0]
        is_accurate = np.abs(basis @ amplitudes - target).max() <= accuracy
        return Exponentials(rates, amplitudes / heights) if is_accurate else None

    too_few, enough = (int(density * np.log(fastest / slowest)) for density in _TERMS_PER_E_FOLD)
    best = None
    while enough - too_few > 1:
        count = (2 * too_few + enough + 2) // 3
        if attempt := fit(count):
            best, enough = attempt, count
        else:
            too_few = count
    return best
