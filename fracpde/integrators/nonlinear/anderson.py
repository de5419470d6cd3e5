"""Anderson's acceleration and a line search, for a nonlinear system x = x + correction(x)."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array
from fracpde.system.components import inner

# A correction this small that will not shrink further is rounding, or the noise of an iterative solver.
_NOISE = 1e-8
_SMALLEST_DAMPING = 2.0**-20
_SHARE_THAT_MAY_BE_NOISE, _PERTURBATION, _ABOVE_ROUNDING, _LEAST_SIZE = 1e-4, 1e-15, 1e12, 1e-290

Correction = Callable[[Array], Array]
Axes = tuple[int, ...]
"""The axes of x along which values are of one kind, and are judged by one size."""
Scale = Callable[[Array, Array], Array]
"""Takes x and its correction to the sizes against which the entries are judged."""


class Limits(NamedTuple):
    accuracy: float
    iterations: int
    patience: int
    """The iteration also ends when so many in a row bring nothing better."""


class Iterate(NamedTuple):
    x: Array
    change: Array
    error: float
    """The relative size of that correction."""
    iterations: int


class Mixer:
    """Anderson's combination of the last `depth` + 1 iterates."""

    def __init__(self, depth: int) -> None:
        self._images: deque[Array] = deque(maxlen=depth + 1)
        self._corrections: deque[Array] = deque(maxlen=depth + 1)

    def __call__(self, image: Array, scaled: Array) -> Array:
        """Return the next iterate, given x + correction(x) and that correction in units of its scale."""
        self._images.append(image)
        self._corrections.append(ranks.owned_entries(scaled).view(float))
        if len(self._images) == 1:
            return image
        differences, last = np.diff(self._corrections, axis=0).T, self._corrections[-1]
        if ranks.is_shared():  # The triangular factor has the same least-squares solution.
            triangle = ranks.factorised(np.c_[differences, last])[1]
            differences, last = triangle[:, :-1], triangle[:, -1]
        lengths = np.linalg.norm(differences, axis=0) + 1e-300
        mixing = np.linalg.lstsq(differences / lengths, last, rcond=1e-10)[0] / lengths
        return image - np.tensordot(mixing, np.diff(self._images, axis=0), 1)


def accelerate(
    correction: Correction, x: Array, scale: Scale, limits: Limits, depth: int = 6, damping: float = 1.0
) -> Iterate:
    """Anderson's acceleration, which at a depth of 0 is a plain relaxation. Returns the best iterate."""
    best, mixer = Iterate(x, np.zeros_like(x), np.inf, 0), Mixer(depth)
    for iteration in range(1, limits.iterations + 1):
        change = correction(x)
        scaled = change / (scale(x, change) + _LEAST_SIZE)
        error = ranks.maximum(float(np.abs(scaled).max()))
        # A field that leaves zero for the first time changes by exactly its own size. That is progress.
        if error < best.error or error == 1:
            best = Iterate(x, change, error, iteration)
        if not limits.accuracy < error < np.inf or iteration >= best.iterations + limits.patience:
            break
        x = mixer(x + (change if damping == 1 else damping * change), scaled)
    return best


def converged(best: Iterate, accuracy: float) -> Array | None:
    """Return the solution, or None if the iteration has failed."""
    return best.x + best.change if best.error <= accuracy else best.x if best.error <= _NOISE else None


def first_sizes(correction: Correction, axes: Axes) -> Scale:
    """Return the `Scale` that keeps the sizes of the first iterate, where they are not zero."""
    sizes: Array | None = None

    def scale(x: Array, change: Array) -> Array:
        nonlocal sizes
        if sizes is None:
            sizes = _scale(correction, x, change, axes)
        elif not sizes.all():  # A field may take its first value from another that has just got its own.
            sizes = np.where(sizes > 0, sizes, _largest(np.abs(x + change), axes))
        return sizes

    return scale


def damped_step(correction: Correction, x: Array, axes: Axes) -> Array | None:
    """A shortened step along the correction, after which the correction is smaller; None if there is none."""
    change = correction(x)
    scale = _scale(correction, x, change, axes)
    scale = np.where(scale > 0, scale, np.inf)
    length = _length(change / scale)
    damping = 1.0
    while damping >= _SMALLEST_DAMPING and np.isfinite(length):
        if _length(correction(x + damping * change) / scale) < length:
            return x + damping * change
        damping /= 2
    return None


def _scale(correction: Correction, x: Array, change: Array, axes: Axes) -> Array:
    """Return the size of each component. One far below the others may hold only their rounding errors."""
    sizes = _largest(np.maximum(np.abs(x), np.abs(x + change)), axes)
    if sizes.min() > _SHARE_THAT_MAY_BE_NOISE * sizes.max():
        return sizes
    perturbed = x * (1 + _PERTURBATION * np.random.default_rng(0).uniform(-1, 1, x.shape))
    rounding = _largest(np.abs(correction(perturbed) - change), axes)
    return np.fmax(sizes, _ABOVE_ROUNDING * rounding)


def _largest(values: Array, axes: Axes) -> Array:
    return ranks.maximum(values.max(axis=axes, keepdims=True))


def _length(values: Array) -> float:
    return inner(values, values) ** 0.5
