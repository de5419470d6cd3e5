"""Diffusion and transfer whose coefficient changes during the run.

Both are Bᵀ C B, where B takes nodal values to gradients or values at quadrature points.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache, partial
from itertools import islice, product

import numpy as np
from scipy.sparse import block_array, csc_array, csr_array, diags_array, hstack

from fracpde import ranks
from fracpde.arrays import Array, Matrix
from fracpde.errors import ComputationError, InputError, warn
from fracpde.fem.assembly import tidy
from fracpde.fem.basis import Basis
from fracpde.fem.data.coefficients import arrange, place_of, semi_definite
from fracpde.fem.data.sampling import Sample, Variables
from fracpde.fem.fronts import LEAST_CONTRAST, FrontFloor
from fracpde.model.resolved import Piece
from fracpde.pointdata.undershoot import UNDERSHOOT

_NOTICEABLE_SHARE = 0.05
"""A negative value of this size, relative to the largest coefficient, draws a warning."""

_FRONT_REMEDY = (
    'If a field undershoots at a steep front, set mass = "lumped" at degree 1 or take a smaller step; '
    "otherwise keep the formula at zero or above, as max(..., 0) does."
)

_UNIFORM_STATES = 32


class Varying:
    """A `VaryingOperator`. Coefficients are scalars (points,) or tensors (d, d, points).

    Tensors are held in their principal axes at the start, and their upper bound is diagonal there.
    So a weak direction is not swamped by a strong one, and no step needs eigenvalues.
    """

    def __init__(
        self, piece: Piece, batches: Iterable[Basis], initial: Mapping[str, Array], *, gradient: bool
    ) -> None:
        self._fronts: Callable[[], FrontFloor] | None = None
        names = frozenset().union(*(entry.names for entry in piece.entries))
        self._rows = {name: row for row, name in enumerate(initial) if name in names}
        self.reads = tuple(self._rows.values())
        self._piece, self._place = piece, place_of(piece)
        samples, weights, values, slopes = [], [], [], []
        cells = []
        for basis in batches:
            cells.append((basis.elements, basis.weights.shape))
            samples.append(Sample.of(basis, piece.entries))
            weights.append(basis.weights.ravel())
            if self._rows or not gradient:
                values.append(basis.evaluation())
            if gradient:
                slopes.append([basis.spread(slope) for slope in basis.gradients.swapaxes(0, 1)])
        space = basis.space
        self._span = space.span
        if gradient and self._rows and not piece.shape and space.mesh.degree == 1:
            self._fronts = cache(partial(FrontFloor, piece.entries[0], cells, self._rows))
        self._sample, self._weights = Sample.joined(samples), np.concatenate(weights)
        self._interpolation = _stacked(values, space.size)
        by_component = [part for parts in zip(*slopes, strict=True) for part in parts]
        self._operator = _stacked(by_component, space.size) if gradient else self._interpolation
        self._transpose = self._operator.T
        self._functions = [self._sample.bind(entry) for entry in piece.entries]

        nodes = space.node_of_unknown
        fields = {name: self._interpolation @ initial[name][nodes] for name in self._rows}
        start = self._arranged(
            [self._sample.at_start(entry, _without_undershoot(fields)) for entry in piece.entries]
        )
        try:
            start = semi_definite(start, self._place, self._sample.position)
        except InputError as error:
            advice = f" It was taken at the `initial` values of {', '.join(self._rows)}." * bool(self._rows)
            raise InputError(f"{error}{advice}") from None
        self._scale = ranks.maximum(float(start.max()))
        self._was_clipped = self._has_warned = False
        self._axes = np.linalg.eigh(start.T)[1].transpose(1, 2, 0).copy() if piece.shape else None
        self.start = self._in_axes(start)

    def coefficients(self, state: Array, t: float) -> Array:
        values = self._checked(self._fields(state), t)
        if self._fronts and ranks.maximum(values.max()) > LEAST_CONTRAST * ranks.minimum(values.min()):
            return self._fronts().raised(values, state, t)
        return values

    def upper_bound(self, state: Array, t: float) -> Array:
        """Bound the coefficient at each point over the fields' present ranges, because fronts may move."""
        fields = self._fields(state)
        bound = _diagonal_bound(self.coefficients(state, t))
        with np.errstate(all="ignore"):
            for uniform in _uniform_states(fields):
                other = _diagonal_bound(self._in_axes(self._arranged(self._entries(uniform, t))))
                bound = np.maximum(bound, np.where(np.isfinite(other), other, 0))
        if self._axes is None:
            return bound
        return np.einsum("ab,an->abn", np.eye(self._span), bound)

    def excess(self, coefficients: Array, bound: Array) -> float:
        diagonal = bound if bound.ndim == 1 else np.einsum("aan->an", bound)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = _diagonal_bound(coefficients) / diagonal
        return ranks.maximum(float(np.fmax.reduce(ratios, axis=None, initial=0.0)))

    def apply(self, coefficients: Array, u: Array) -> Array:
        local = (self._operator @ u).reshape(-1, len(self._weights))
        if self._axes is None:
            local *= coefficients * self._weights
        else:
            local = np.einsum("abn,bn->an", coefficients, np.einsum("can,cn->an", self._axes, local))
            local = np.einsum("can,an->cn", self._axes, local) * self._weights
        return self._transpose @ local.ravel()

    def matrix(self, coefficients: Array) -> Matrix:
        weighted = coefficients * self._weights
        if self._axes is None:
            middle = diags_array(np.tile(weighted, self._operator.shape[0] // len(weighted)))
        else:
            tensors = np.einsum("can,abn,dbn->cdn", self._axes, weighted, self._axes)
            middle = block_array([[diags_array(entry) for entry in row] for row in tensors])
        matrix = self._transpose @ (middle.tocsr() @ self._operator)
        return tidy((matrix + matrix.T) * 0.5)

    def warn_if_negative(self, state: Array, t: float) -> None:
        """Warn once if an accepted state makes the coefficient negative. Iterates may do so unreported."""
        if not self._has_warned and ranks.anywhere(self._was_clipped):
            self._was_clipped = False
            values = self._values(self._fields(state), t)
            change = np.abs(self._clipped(values, t) - values).reshape(-1, len(self._weights)).max(axis=0)
            self._has_warned = ranks.anywhere(self._was_clipped)
            if self._was_clipped:
                warn(
                    f"{self._place}: at t = {t:.6g} it falls to {-change.max():.3g} at "
                    f"{self._sample.position(change.argmax())}. Negative values are taken as zero. "
                    f"{_FRONT_REMEDY}"
                )

    def _fields(self, state: Array) -> dict[str, Array]:
        return {name: self._interpolation @ state[row] for name, row in self._rows.items()}

    def _entries(self, fields: Mapping[str, Array], t: float) -> list[Array]:
        variables: Variables = {**fields, "t": np.float64(t)}
        with np.errstate(all="ignore"):
            return [function(variables) for function in self._functions]

    def _arranged(self, entries: list[Array]) -> Array:
        return arrange(self._piece.shape, entries, self._span)

    def _in_axes(self, values: Array) -> Array:
        if self._axes is None:
            return values
        return np.einsum("can,cbn->abn", self._axes, np.einsum("cdn,dbn->cbn", values, self._axes))

    def _checked(self, fields: Mapping[str, Array], t: float) -> Array:
        values = self._in_axes(self._clipped(self._values(fields, t), t))
        # A read-only array is a view of the formula's own data, which the caller must not keep.
        return values if values.flags.writeable else values.copy()

    def _values(self, fields: Mapping[str, Array], t: float) -> Array:
        entries = self._entries(fields, t)
        if ranks.anywhere(not all(np.isfinite(entry).all() for entry in entries)):
            entries = self._entries(_without_undershoot(fields), t)  # as u**1.5 needs
            for entry in entries:
                self._sample.require_finite(entry, self._place, t)
        return self._arranged(entries)

    def _clipped(self, values: Array, t: float) -> Array:
        """Replace by zero the negative values that rounding or the undershoot of a front explains."""
        if not self.reads:
            return semi_definite(values, self._place, self._sample.position, t, 1e-12 * self._scale)
        if values.ndim == 1 and ranks.minimum(values.min()) >= 0:
            return values
        scale = max(self._scale, ranks.maximum(values.max()))
        try:
            clipped = semi_definite(values, self._place, self._sample.position, t, UNDERSHOOT * scale)
        except ComputationError as error:
            raise ComputationError(f"{error} {_FRONT_REMEDY}") from None
        self._was_clipped |= bool(np.abs(clipped - values).max() > _NOTICEABLE_SHARE * scale)
        return clipped


def _stacked(parts: list[csc_array], size: int) -> Matrix:
    """One row for each of their columns."""
    return csr_array(hstack(parts).T if parts else (0, size))


def _without_undershoot(fields: Mapping[str, Array]) -> dict[str, Array]:
    ranges = {name: _range(u) for name, u in fields.items()}
    return {
        name: np.maximum(u, 0) if ranges[name][1] >= -UNDERSHOOT * ranges[name][0] else u
        for name, u in fields.items()
    }


def _range(u: Array) -> tuple[float, float]:
    """Return the greatest and the least value."""
    highest, lowest = ranks.maximum(np.array([u.max(), -u.min()]))
    return highest, -lowest


def _uniform_states(fields: Mapping[str, Array]) -> Iterator[dict[str, Array]]:
    if fields:
        count = max(2, round(_UNIFORM_STATES ** (1 / len(fields))))
        levels = [np.linspace(*_range(u), count) for u in fields.values()]
        for mix in islice(product(*levels), 4 * _UNIFORM_STATES):
            yield {name: np.full_like(u, level) for (name, u), level in zip(fields.items(), mix, strict=True)}


def _diagonal_bound(values: Array) -> Array:
    """The diagonal of a diagonal tensor that is no smaller: Gershgorin's bound, after scaling."""
    if values.ndim == 1:
        return values
    diagonal = np.einsum("aan->an", values)
    # The floor covers the rounding in a direction without diffusion.
    root = np.sqrt(np.maximum(diagonal, 1e-12 * np.abs(diagonal).sum(axis=0)))
    bound = root * np.einsum("abn,bn->an", np.abs(values), 1 / np.where(root > 0, root, 1))
    return np.maximum(bound, root**2)
