"""A memory law on the flux whose orders or weights depend on position.

R = s/K(s) is no sum over the terms of K, so it is interpolated whole:  R(s, x) ≈ Σ_j ℓ_j(x) R(s, x_j).  That
gives laws that are constant, with the densities ℓ_j. Pivoted QR picks the x_j, and least squares the ℓ_j. The
points are first split into panels within which R varies little, so that the sum loses no digits at any s.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.linalg

from fracpde import ranks
from fracpde.arrays import Array
from fracpde.memory.kernel import Kernel
from fracpde.model.resolved import MemoryPiece

_FREQUENCIES = 1j * np.exp(np.linspace(-20, 20, 27))
_ACCURACY = 1e-8
_WIDEST_PANEL = 3.0
"""The most by which log |R(s)/R(i)| may differ within a panel."""
_BINS = 256

Split = tuple[int, float, bool]
"""The number of a frequency, a level of the shape there, and whether the panel lies above it."""


def interpolated_laws(law: MemoryPiece, values: Array) -> Iterator[tuple[Kernel, Callable[[Array], Array]]]:
    """Yield each constant law K_j, and the function from values to its density ℓ_j.

    `values` has a column for each point: the order and the weight of the first varying term, and so on.
    """
    samples = np.unique(np.hstack(ranks.gathered(_representatives(values))), axis=1)
    responses = _responses(law, samples)
    for splits in _panels(_shapes(responses), ()):
        inside = np.flatnonzero(_is_inside(_shapes(responses), splits))
        scale = np.exp(np.log(np.abs(responses[:, inside])).mean(axis=1, keepdims=True))
        columns = _real(responses[:, inside] / scale)
        triangle, order = scipy.linalg.qr(columns / np.linalg.norm(columns, axis=0), mode="r", pivoting=True)
        chosen = order[: np.count_nonzero(np.abs(triangle.diagonal()) > _ACCURACY)]
        for point, row in zip(inside[chosen], np.linalg.pinv(columns[:, chosen], 1e-15), strict=True):
            pairs = zip(samples[:, point].reshape(-1, 2).tolist(), law.varying, strict=True)
            powers = [(order, weight, term.tempering) for (order, weight), term in pairs if weight]
            yield (
                Kernel.of_terms([*law.powers, *powers], law.symbols),
                partial(_density, law, splits, scale, row),
            )


def _representatives(values: Array) -> Array:
    """Return points that cover the range of each row, evenly and by its logarithm, and some random ones."""
    if not values.size:
        return values
    chosen = [np.random.default_rng(0).integers(values.shape[1], size=4 * _BINS)]
    for row in (*values, *np.log(values + 1e-12 * values.max(axis=1, keepdims=True) + 1e-300)):
        bins = np.round(_BINS * (row - row.min()) / (np.ptp(row) or 1))
        chosen += [np.unique(bins, return_index=True)[1], np.array([row.argmin(), row.argmax()])]
    return values[:, np.concatenate(chosen)]


def _responses(law: MemoryPiece, values: Array) -> Array:
    """Return R, with a row for each frequency and a column for each point."""
    s = _FREQUENCIES[:, None]
    total = Kernel.of_terms(law.powers, law.symbols)(s) / s
    for (order, weight), term in zip(values.reshape(len(law.varying), 2, -1), law.varying, strict=True):
        total = total + weight * np.exp(np.log(s + term.tempering) * (order - 1))
    return 1 / total


def _shapes(responses: Array) -> Array:
    return np.log(np.abs(responses / responses[len(responses) // 2]))


def _panels(shapes: Array, splits: tuple[Split, ...]) -> Iterator[tuple[Split, ...]]:
    inside = shapes[:, _is_inside(shapes, splits)]
    widest = int(np.ptp(inside, axis=1).argmax())
    if np.ptp(inside[widest]) <= _WIDEST_PANEL:
        yield splits
        return
    # The odd share keeps the border off round values, where rounding would decide the side.
    level = float(inside[widest].min() + 0.49371 * np.ptp(inside[widest]))
    for is_above in (False, True):
        yield from _panels(shapes, (*splits, (widest, level, is_above)))


def _is_inside(shapes: Array, splits: tuple[Split, ...]) -> Array:
    sides = [(shapes[number] > level) == is_above for number, level, is_above in splits]
    return np.all([np.ones(shapes.shape[1], bool), *sides], axis=0)


def _density(law: MemoryPiece, splits: tuple[Split, ...], scale: Array, row: Array, values: Array) -> Array:
    responses = _responses(law, values)
    return row @ _real(responses / scale) * _is_inside(_shapes(responses), splits)


def _real(columns: Array) -> Array:
    return np.vstack([columns.real, columns.imag])
