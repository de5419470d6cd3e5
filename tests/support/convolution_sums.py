"""Running a history over given data, and the sum that it should give."""

import numpy as np


def through_history(history, values):
    """Σ_{j<n} ω_{n−j} v_j for n = 1, 2, ..., as the history gives it."""
    sums = np.empty_like(values)
    for n, value in enumerate(values):
        sums[n] = history.past()
        history.append(value)
    return sums


def plain_sums(weights, values):
    lagged = np.r_[0.0, weights.first(len(values))[1:]]
    return np.array([np.convolve(lagged, column)[: len(values)] for column in values.T]).T


def mixed_data(count):
    """A jump, a smooth growth and noise, as three columns."""
    t = np.arange(1, count + 1) / count
    return np.column_stack([np.ones(count), t + t**2, np.random.default_rng(1).normal(size=count)])


def worst_error(history, weights, values):
    """Relative to the largest value of the whole convolution so far, column by column."""
    expected = plain_sums(weights, values)
    size = np.maximum.accumulate(abs(expected + weights.first(1) * values))
    return np.max(abs(through_history(history, values) - expected) / size)
