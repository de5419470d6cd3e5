"""Iterations for a nonlinear system x = x + correction(x)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fracpde.arrays import Array

_DEPTH = 6
# A correction this small that will not shrink further is rounding, or the noise of an iterative solver.
_NOISE = 1e-8
_SMALLEST_DAMPING = 2.0**-20


class Outcome(NamedTuple):
    x: Array
    error: float
    """The relative size of the correction at x."""
    iterations: int
    has_converged: bool


def accelerate(
    correction: Callable[[Array], Array], x: Array, accuracy: float, limit: int, patience: int
) -> Outcome:
    """Anderson's acceleration. Gives its best iterate when `patience` in a row bring nothing better."""
    best = Outcome(x, np.inf, 0, False)
    images: list[Array] = []
    corrections: list[Array] = []
    for iteration in range(1, limit + 1):
        change = correction(x)
        image = x + change
        if iteration == 1:
            scale = _scale(x, image)
        scaled = change / scale
        error = float(np.abs(scaled).max())
        if error <= accuracy:
            return Outcome(image, error, iteration, True)
        if error < best.error:
            best = Outcome(x, error, iteration, False)
        elif not np.isfinite(error) or iteration >= best.iterations + patience:
            break
        images, corrections = [*images[-_DEPTH:], image], [*corrections[-_DEPTH:], scaled.ravel().view(float)]
        x = image
        if len(images) > 1:
            differences = np.diff(corrections, axis=0)
            lengths = np.linalg.norm(differences, axis=1) + 1e-300
            mixing = np.linalg.lstsq(differences.T / lengths, corrections[-1], rcond=1e-10)[0] / lengths
            x = image - np.tensordot(mixing, np.diff(images, axis=0), 1)
    return best._replace(has_converged=best.error <= _NOISE)


def damped_step(correction: Callable[[Array], Array], x: Array) -> Array | None:
    """A shortened step along the correction, after which the correction is smaller; None if there is none."""
    change = correction(x)
    scale = _scale(x, x + change)
    length = np.linalg.norm(change / scale)
    damping = 1.0
    while damping >= _SMALLEST_DAMPING and np.isfinite(length):
        if np.linalg.norm(correction(x + damping * change) / scale) < length:
            return x + damping * change
        damping /= 2
    return None


def _scale(x: Array, image: Array) -> Array:
    """The size of each field, the first axis."""
    sizes = np.maximum(np.abs(x), np.abs(image)).max(axis=(1, 2), keepdims=True)
    return np.maximum(sizes, 1e-6 * sizes.max() + 1e-290)
