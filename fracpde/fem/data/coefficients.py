"""Material coefficients at points: scalars, vectors and tensors, and what they must satisfy."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import product

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import InputError
from fracpde.expressions.formula import Formula
from fracpde.fem.basis import Basis
from fracpde.fem.data.sampling import evaluate, position, refusal
from fracpde.fem.space import Space
from fracpde.model.resolved import Coefficient, Piece

_COEFFICIENT_ROUNDING = 1e-12
_ROUNDING_IN_FILES = 1e-6
"""Tensors in mesh files often come in single precision."""


def place_of(piece: Piece) -> str:
    """The key of the whole piece, without an entry's index."""
    place = piece.entries[0].place
    while piece.shape and place.endswith("]"):
        place = place.rpartition("[")[0]
    return place


def uniform_value(coefficient: Coefficient) -> float | None:
    """Return its value if it is one number everywhere."""
    if len(coefficient) == 1 and coefficient[0].cells is None and not coefficient[0].shape:
        return coefficient[0].entries[0].constant
    return None


def reads(piece: Piece, names: Iterable[str]) -> bool:
    return any(entry.names.intersection(names) for entry in piece.entries)


def is_zero(formulas: Sequence[Formula]) -> bool:
    return all(formula.constant == 0 for formula in formulas)


def data_degree(formulas: Sequence[Formula], degree: int = 1) -> int:
    """Return the polynomial degree that quadrature should assume for these data."""
    return 0 if all(formula.constant is not None for formula in formulas) else degree


def check_components(piece: Piece, space: Space) -> None:
    """Refuse more components than the mesh has axes, unless they are zero or pad a mesh array."""
    if not piece.shape:
        return
    indices = product(*map(range, piece.shape))
    unused = [entry for entry, index in zip(piece.entries, indices, strict=True) if max(index) >= space.span]
    if not all(entry.arrays or entry.constant == 0 for entry in unused):
        wanted = " by ".join([str(space.span)] * len(piece.shape))
        raise InputError(
            f"{place_of(piece)}: it has {' by '.join(map(str, piece.shape))} components, but the mesh "
            f"extends along {', '.join('xyz'[: space.span])}. Give {wanted}."
        )


def components(piece: Piece, basis: Basis, fields: Mapping[str, Array] | None = None) -> Array:
    """Its values at the start, along the coordinates that the mesh spans: (..., points, elements)."""
    return arrange(piece.shape, [evaluate(entry, basis, fields) for entry in piece.entries], basis.space.span)


def arrange(shape: tuple[int, ...], entries: Sequence[Array], span: int) -> Array:
    if not shape:
        return entries[0]
    values = np.reshape(entries, shape + entries[0].shape)
    if shape[0] < span:  # The mesh is flat but for noise, and the components across it were left out.
        values = np.pad(values, [(0, span - shape[0])] * len(shape) + [(0, 0)] * entries[0].ndim)
    return values[(slice(span),) * len(shape)]


def diffusivity(piece: Piece, basis: Basis, fields: Mapping[str, Array] | None = None) -> Array:
    """A checked scalar or tensor at the start."""
    values = components(piece, basis, fields)
    flat = values.reshape(*values.shape[:-2], -1)
    return semi_definite(flat, place_of(piece), locator(basis)).reshape(values.shape)


def semi_definite(
    values: Array, place: str, locate: Callable[[int], str], t: float | None = None, slack: float = 0.0
) -> Array:
    """Scalars (n,) or tensors (d, d, n), with what is negative by rounding or by `slack` set to zero."""
    remedy = "A negative value drives the flow uphill, and the problem then has no stable solution."
    if values.ndim == 1:
        lowest = values.min()
        if lowest >= 0:
            return values
        if lowest < -max(slack, _COEFFICIENT_ROUNDING * values.max()):
            finding = f"is negative, {lowest:.6g} at {locate(int(values.argmin()))}"
            raise refusal(place, finding, t, f"{remedy} Keep it at zero or above.")
        return np.maximum(values, 0)

    size = np.abs(values).max(axis=(0, 1))
    skew = np.abs(values - values.swapaxes(0, 1)).max(axis=(0, 1)) > _ROUNDING_IN_FILES * size
    if skew.any():
        finding = f"is not symmetric at {locate(int(skew.argmax()))}"
        raise refusal(place, finding, t, "Give the same entries above and below the diagonal.")
    values = (values + values.swapaxes(0, 1)) / 2
    suspects = np.flatnonzero(~_is_definite(values / np.where(size > 0, size, 1)))
    eigenvalues, axes = np.linalg.eigh(values[:, :, suspects].T)
    # Rounded off-diagonal entries can make a singular tensor indefinite, so they set the tolerance.
    coupling = np.abs(np.triu(values[:, :, suspects].T, 1)).max(axis=(1, 2))
    negative = eigenvalues[:, 0] < -np.maximum(slack, _ROUNDING_IN_FILES * coupling)
    if negative.any():
        first = negative.argmax()
        finding = f"has the negative eigenvalue {eigenvalues[first, 0]:.6g} at {locate(suspects[first])}"
        raise refusal(place, finding, t, f"{remedy} Make the tensor positive semi-definite.")
    values[:, :, suspects] = np.einsum("nai,ni,nbi->abn", axes, np.maximum(eigenvalues, 0), axes)
    return values


def _is_definite(tensors: Array) -> Array:
    """Whether elimination meets only positive pivots, up to rounding, in tensors with entries up to 1."""
    rest = tensors + _COEFFICIENT_ROUNDING * np.eye(len(tensors))[:, :, None]
    definite = np.ones(tensors.shape[-1], dtype=bool)
    while len(rest):
        definite &= rest[0, 0] > 0
        rest = rest[1:, 1:] - rest[1:, :1] * rest[:1, 1:] / np.where(definite, rest[0, 0], 1)
    return definite


def locator(basis: Basis) -> Callable[[int], str]:
    return lambda index: position(basis.x.reshape(3, -1)[:, index])
