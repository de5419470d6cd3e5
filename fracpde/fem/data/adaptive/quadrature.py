"""The adaptive rule: pieces are halved until what their samples may miss is small beside the integral.

Pieces that hold a jump are sampled at seeded random points. Their errors are then independent and add in
squares, even along a plane, so a few thousand pieces give the volume of a ball to a few parts in a thousand.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.expressions.remainder import remainder
from fracpde.fem.basis import dual_basis, tangents_at
from fracpde.fem.data.adaptive.chords import chords
from fracpde.fem.data.adaptive.integrand import Integrand
from fracpde.fem.data.adaptive.pieces import Pieces

# By dimension: the root of the summed squares of the pieces' error bounds, as a fraction of the integral.
# The standard deviation of the result is about a tenth of it.
_TARGET = {1: 1e-6, 2: 1e-3, 3: 1e-2}
_TARGET_OF_CHORDS = 3e-3
_LEAST_DEPTH = {1: 0, 2: 2, 3: 1}
"""Without it, the noise in single cells would be large wherever a jump cuts many."""

_MOST_HALVINGS = 44
_MOST_PIECES = 2**17
_PIECES_FOR_CHORDS, _CHORDS = 512, 2**17
_BATCH = 2**14
_NO_OTHERS = (np.empty(0), np.empty(0))


@dataclass(frozen=True)
class AdaptiveRule:
    """Points in some elements, for the integral of f − baseline. Where that vanishes there may be none."""

    elements: Indices
    baseline: Array
    """A typical value of f in each of `elements`. To subtract it keeps sampling noise off a background."""
    owner: Indices
    """For each point, the position of its element in `elements`."""
    X: Array
    weights: Array
    values: Array
    scale: float
    """The integral of |f| over all elements, or that of f's distance from its median if that is less."""
    uncertainty: float
    """The standard error, as a fraction of `scale`, if the pieces ran out. Otherwise it is zero."""
    hardest: int
    """The position in `elements` of the one that took the most pieces."""

    def sums(self, factors: Array | float = 1.0) -> Array:
        """Return ∫ (f − baseline) · factors over each element, given the factors at the points."""
        terms = (self.values - self.baseline[self.owner]) * self.weights * factors
        return np.bincount(self.owner, terms, len(self.elements))


class _Assessed(NamedTuple):
    pieces: Pieces
    figures: Array
    """For each piece: its error bound, its measure, the value at its centre, and whether it is smooth."""

    def where(self, which: Array) -> "_Assessed":
        return _Assessed(self.pieces[which], self.figures[:, which])


def adaptive_rule(
    integrand: Integrand, suspects: Indices, t: float = 0.0, others: tuple[Array, Array] = _NO_OTHERS
) -> AdaptiveRule | None:
    """Make a rule for those of the suspects that need halving, if any do.

    `others` are the values and the volumes of further elements, which count for the size of the integral.
    """
    return _Subdivision(integrand, suspects, t, others).rule() if len(suspects) else None


class _Subdivision:
    def __init__(
        self, integrand: Integrand, suspects: Indices, t: float, others: tuple[Array, Array]
    ) -> None:
        self._integrand, self._t, self._rng = integrand, t, np.random.default_rng(0)
        self._whole = integrand.whole(suspects)
        self._typical = integrand.at_centres(t).copy()
        samples = integrand.values(self._whole.at(integrand.kind.quadrature(4)[0]), t)
        self._typical[suspects] = np.quantile(samples, 0.5, axis=0, method="lower")
        values, volumes = np.r_[self._typical, others[0]], np.r_[integrand.volumes, others[1]]
        self._levels = np.array([[0.0], [np.median(values)]])
        self._background = np.abs(values - self._levels) @ volumes

    def rule(self) -> AdaptiveRule | None:
        dimension = self._whole.kind.dimension
        most = _MOST_PIECES + 2 ** (dimension * _LEAST_DEPTH[dimension] + 1) * len(self._whole)
        pool, coarse, error = self._refine(self._assess(self._whole), _TARGET[dimension], most)
        pools, uncertainty = [pool], 0.0
        hardest = int(np.bincount(pool.pieces.element, minlength=1).argmax())
        if error > 4 * _TARGET[3] and dimension > 1:
            is_open = coarse.figures[0] > 1e-9 * coarse.figures[0].max()
            count = max(4, _CHORDS // int(is_open.sum()))
            lines = chords(self._integrand, coarse.pieces[is_open], count, self._t, self._rng)
            rest = coarse.where(~is_open)
            pool, _, error = self._refine(self._assess(lines), _TARGET_OF_CHORDS, 64 * len(lines), rest)
            pools = [rest, pool]
            # A chord that meets the feature leaves some pieces at the deepest levels.
            hits = np.count_nonzero(pool.figures[0] > 1e-3 * pool.figures[0].max(initial=0))
            uncertainty = max(error / 4, 0.5 / np.sqrt(hits + 0.25))
        elif error > 4 * _TARGET[3]:
            uncertainty = error / 4
        halved = np.setdiff1d(self._whole.element, pool.pieces.element[pool.pieces.share == 1])
        if not len(halved):
            return None
        scale = self._scale(*pools)
        kept = (each.where(np.isin(each.pieces.element, halved)) for each in pools)
        parts = [part for each in kept for part in self._points(each, scale)]
        element, X, weights, values = (np.concatenate(column, axis=-1) for column in zip(*parts, strict=True))
        owner, hardest = np.searchsorted(halved, element), int(np.abs(halved - hardest).argmin())
        baseline = self._typical[halved]
        return AdaptiveRule(halved, baseline, owner, X, weights, values, scale, uncertainty, hardest)

    def _refine(
        self, pool: _Assessed, target: float, most: int, *rest: _Assessed
    ) -> tuple[_Assessed, _Assessed, float]:
        """Return the final pieces, those of a stage that suits chords, and the relative error bound."""
        coarse, dimension = pool, pool.pieces.kind.dimension
        while True:
            errors, _, _, smooth = pool.figures
            scale, depth = self._scale(pool, *rest), pool.pieces.depth
            error = float(np.linalg.norm(errors / scale)) if scale else np.inf if errors.any() else 0.0
            chosen = (smooth == 0) & (depth < _LEAST_DEPTH[dimension]) & (errors > 1e-9 * scale)
            if error > target:
                fair = target * scale / np.sqrt(np.count_nonzero(errors))
                chosen |= errors > max(fair, 1e-2 * errors[depth < _MOST_HALVINGS].max(initial=0))
            chosen &= depth < _MOST_HALVINGS
            count = np.count_nonzero(chosen)
            if not count or len(errors) + 2**dimension * count > most:
                return pool, coarse, error
            children, kept = self._assess(pool.pieces[chosen].halved()), pool.where(~chosen)
            pool = _Assessed(
                Pieces.joined([kept.pieces, children.pieces]), np.hstack([kept.figures, children.figures])
            )
            if count < _PIECES_FOR_CHORDS and len(errors) < 16 * _PIECES_FOR_CHORDS:
                coarse = pool

    def _assess(self, pieces: Pieces) -> _Assessed:
        """Bound the error of each piece, and drop the parts on which f equals the baseline."""
        integrand, kind = self._integrand, pieces.kind
        bounds, missed = remainder(integrand.formula.node, integrand.box(pieces, self._t, self._t))
        centres = pieces.at(kind.nodes.mean(axis=0)[:, None])[:, 0]
        values = integrand.values(centres, self._t)
        if (poles := np.isinf(missed)).any():  # Near an integrable pole the samples tell the size.
            missed = missed.copy()
            samples = integrand.values(pieces[poles].at(kind.quadrature(3)[0]), self._t)
            missed[poles] = 2 * np.abs(samples).max(axis=0)
        measures = pieces.share * integrand.measures[pieces.element] * integrand.radial_weight(centres)
        baseline = self._typical[pieces.element]
        # Only the pieces that need no halving are dropped, and their elements still count as halved.
        differs = (bounds.low != baseline) | (bounds.high != baseline) | (pieces.share == 1)
        return _Assessed(pieces, np.array([missed * measures, measures, values, bounds.smooth])).where(
            differs
        )

    def _scale(self, *pools: _Assessed) -> float:
        sizes = self._background.copy()
        for pieces, (_, measures, values, _) in pools:
            baseline = self._typical[pieces.element]
            sizes += (np.abs(values - self._levels) - np.abs(baseline - self._levels)) @ measures
        return float(max(sizes.min(), 1e-9 * sizes[0], 0))

    def _points(self, pool: _Assessed, scale: float) -> list[tuple[Indices, Array, Array, Array]]:
        errors, _, _, smooth = pool.figures
        # Gauss points could fall into step with a wave that no piece resolves.
        is_random = (errors > 0) & ((smooth == 0) | (errors @ smooth > 1e-2 * scale))
        parts = []
        for pieces, at_random in ((pool.pieces[~is_random], False), (pool.pieces[is_random], True)):
            X, W = pieces.kind.quadrature(5)
            for start in range(0, len(pieces), _BATCH):
                batch = pieces[start : start + _BATCH]
                if at_random:
                    X = batch.random_points(self._rng)
                    W = np.ones(X.shape[1])
                parts.append(self._weighted(batch, batch.at(X), W / W.sum()))
        return parts or [
            (np.empty(0, np.intp), np.empty((self._whole.kind.dimension, 0)), np.empty(0), np.empty(0))
        ]

    def _weighted(self, pieces: Pieces, quantities: Array, W: Array) -> tuple[Indices, Array, Array, Array]:
        integrand = self._integrand
        X, kind = quantities[len(integrand.names) :], integrand.elements.geometry().kind
        measures = integrand.measures[pieces.element]
        if not (kind.is_simplex and kind.degree == 1):
            tangents = tangents_at(integrand.elements[pieces.element], X)
            measures = kind.quadrature(0)[1].sum() * dual_basis(tangents)[1]
        weights = W[:, None] * pieces.share * measures * integrand.radial_weight(quantities)
        values = integrand.values(quantities, self._t)
        return np.tile(pieces.element, len(W)), X.reshape(len(X), -1), weights.ravel(), values.ravel()
