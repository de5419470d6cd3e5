"""The fast convolution of Zeng, Turner, Burrage and Karniadakis (their Algorithm 1).

At step n, with m = n − n0 + 1, the past is cut at b_ℓ = (⌊m / B^ℓ⌋ − 1) B^ℓ. The values from b_0 on
meet the true weights. Those in [b_ℓ, b_{ℓ−1}) form level ℓ and meet the weights of its contour, so they
need only be kept as backward Euler solutions y of y' = λy + v, one for each node λ of that contour.

The sums are those of the algorithm, grouped for speed into batches of a power of B steps. Levels that
change within a batch are short, and keep their values instead of y. All others are advanced and read
once a batch, by matrix products.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from fracpde.arrays import Array
from fracpde.errors import InputError
from fracpde.memory.convolution.weights import Weights
from fracpde.paper.contour_rules import ContourRule, Contours, choose_contours
from fracpde.support.limits import require_memory

_SHORTEST_BATCH = 16
_SUMMARY_TERMS = 20


class ContourHistory:
    """Σ_{j<n} ω_{n−j} v_j in O(log n) memory, for a run of any length."""

    def __init__(
        self,
        weights: Weights,
        size: int,
        dtype: DTypeLike,
        *,
        contour: str,
        base: int | None = None,
        window: int | None = None,
        points: int | None = None,
    ) -> None:
        self.contours = choose_contours(weights, contour, base, window, points)
        self._weights = weights
        self._dtype = np.dtype(dtype)
        self._short_levels = 1
        while self.contours.base**self._short_levels < _SHORTEST_BATCH:
            self._short_levels += 1
        self._batch = self.contours.base**self._short_levels
        self._known = self._batch + self.contours.window - 1
        self._table = _recent_weights(weights, self.contours, self._short_levels)

        # The weights are real, so a complex vector is handled as a real one of twice the length.
        self._width = size * (2 if self._dtype.kind == "c" else 1)
        require_memory(
            8.0 * self._width * (self._known + 2 * self._batch + 8 * self.contours.points),
            f"method.history: a contour history with {self.contours}",
            'Use history = "modes".',
        )
        self._m = 2 - self.contours.window
        self._recent = np.zeros((self._known + self._batch, self._width))
        """Starts at v_{b}, with b the cut behind the short levels."""
        self._ahead = np.zeros((self._batch, self._width))
        """For each step of this batch, the sum over all values that were known when it began."""
        self._levels: list[_Level] = []
        self._summary = _Summary(self._batch, np.zeros((_SUMMARY_TERMS, self._width)))

    @property
    def vectors(self) -> int:
        states = sum(len(level.segments) for level in self._levels) * 2 * self.contours.points
        parts = 2 if self._dtype.kind == "c" else 1
        return parts * (len(self._recent) + len(self._ahead) + _SUMMARY_TERMS + states)

    def past(self) -> Array:
        phase = self._m % self._batch
        fresh = slice(self._known, self._known + phase)
        total = self._table[phase, fresh] @ self._recent[fresh]
        total += self._ahead[phase]
        return total.view(self._dtype)

    def append(self, value: Array) -> None:
        self._recent[self._known + self._m % self._batch].view(self._dtype)[:] = value
        self._m += 1
        if self._m % self._batch == 0:
            self._begin_batch()

    def save(self) -> dict[str, Array]:
        saved = {
            "parameters": self._parameters,
            "position": np.array([self._m, len(self._levels)]),
            "recent": self._recent.copy(),
            "ahead": self._ahead.copy(),
            "summary": self._summary.moments.copy(),
        }
        for number, level in enumerate(self._levels):
            saved[f"bounds{number}"] = np.array([(part.start, part.stop) for part in level.segments])
            saved[f"states{number}"] = np.array([part.state for part in level.segments])
        return saved

    def restore(self, saved: Mapping[str, Array]) -> None:
        if not np.array_equal(saved["parameters"], self._parameters):
            base, window, points = saved["parameters"]
            raise InputError(
                f"method.history: the saved history has other contours than {self.contours}. "
                f"Set base = {base}, window = {window} and contour_points = {points}, or start afresh."
            )
        self._m, count = saved["position"].tolist()
        self._recent, self._ahead = np.array(saved["recent"]), np.array(saved["ahead"])
        self._levels = []
        for number in range(count):
            level = self._open_level()
            for (start, stop), state in zip(
                saved[f"bounds{number}"].tolist(), saved[f"states{number}"], strict=True
            ):
                level.segments.append(_Segment(start, stop, np.array(state)))
        self._summary = _Summary(self._batch * self.contours.base**count, np.array(saved["summary"]))

    @property
    def _parameters(self) -> Array:
        return np.array([self.contours.base, self.contours.window, self.contours.points])

    def _begin_batch(self) -> None:
        start = self._m - 2 * self._batch
        if start >= 0:
            self._retire(start, self._recent[: self._batch])
        self._recent[: self._known] = self._recent[self._batch :]
        np.matmul(self._table[:, : self._known], self._recent[: self._known], out=self._ahead)
        for level in self._levels:
            level.add_sums(self._m, self._m + self.contours.window - 1, self._ahead)

    def _retire(self, start: int, values: Array) -> None:
        """Hand the values that leave the short levels to the long ones."""
        for level in self._levels:
            level.absorb(start, values)
        self._summary.absorb(np.arange(start, start + self._batch), values)
        span = self._summary.span
        if start + self._batch == span:
            level = self._open_level()
            times, sources = self._summary.sources()
            level.segments.append(_Segment(0, span, _weighted_sums(sources, level.rule.decay(span - times))))
            self._summary = _Summary(span * self.contours.base, np.zeros_like(sources))
            self._summary.absorb(times, sources)

    def _open_level(self) -> "_Level":
        number = self._short_levels + len(self._levels) + 1
        rule = self.contours.rule(self._weights, number)
        self._levels.append(_Level(rule, self.contours.base ** (number - 1), self.contours.base, self._batch))
        return self._levels[-1]


@dataclass
class _Segment:
    start: int
    stop: int
    state: Array
    """Σ v_j (1 − x_k)^(j − stop) over start ≤ j < stop, of shape (width, nodes)."""


class _Level:
    """One contour's share of the past. It gains `stride` values at a time, and loses `base` times that."""

    def __init__(self, rule: ContourRule, stride: int, base: int, batch: int) -> None:
        self.rule = rule
        self.segments: list[_Segment] = []
        self._stride = stride
        self._block = stride * base
        self._inflow = rule.decay(np.arange(batch, 0, -1))
        self._outflow = rule.amplitudes * rule.decay(np.arange(batch))

    def absorb(self, start: int, values: Array) -> None:
        self.segments.append(_Segment(start, start + len(values), _weighted_sums(values, self._inflow)))
        if start % self._stride:
            self._join(-2, self._inflow[0])

    def add_sums(self, m: int, n: int, sums: Array) -> None:
        """Add this level's part for the steps n, n + 1, ... of one batch."""
        if m % self._stride == 0:
            self._regroup(m)
        for part in self.segments:
            if part.stop <= _cut(m, self._stride):
                factors = (self._outflow * np.exp((n - part.stop) * self.rule.rates)).conj()
                sums += factors.view(float) @ part.state.view(float).T

    def _regroup(self, m: int) -> None:
        """Drop what has passed to the next level, and join what will pass together."""
        self.segments = [part for part in self.segments if part.stop > _cut(m, self._block)]
        for index, part in enumerate(self.segments):
            if part.stop == _cut(m, self._stride) and part.start % self._block:
                self._join(index - 1, self.rule.decay(self._stride))
                break

    def _join(self, index: int, decay: Array) -> None:
        """Merge a segment with the next one, over whose length it decays by `decay`."""
        older = self.segments[index]
        newer = self.segments.pop(index + 1)
        older.state *= decay
        older.state += newer.state
        older.stop = newer.stop


@dataclass
class _Summary:
    """Chebyshev moments of the values in [0, span), from which the next level starts.

    A level that opens late has missed these values, and they are gone. But it meets them only at lags
    above `span`, where the weights are a polynomial in j to rounding, so their moments are all it needs.
    """

    span: int
    moments: Array

    def absorb(self, times: Array, values: Array) -> None:
        self.moments += (
            np.cos(np.arange(_SUMMARY_TERMS)[:, None] * np.arccos(2 * times / self.span - 1)) @ values
        )

    def sources(self) -> tuple[Array, Array]:
        """A few times and values that have the same moments."""
        angles = (np.arange(_SUMMARY_TERMS) + 0.5) * np.pi / _SUMMARY_TERMS
        values = np.linalg.inv(np.cos(np.arange(_SUMMARY_TERMS)[:, None] * angles)) @ self.moments
        return (1 + np.cos(angles)) * self.span / 2, values


def _cut(m: int, block: int) -> int:
    return (m // block - 1) * block


def _weighted_sums(values: Array, factors: Array) -> Array:
    """values.T @ factors for real values and complex factors, as one real product."""
    return (values.T @ factors.view(float)).view(complex)


def _recent_weights(weights: Weights, contours: Contours, levels: int) -> Array:
    """For each step of a batch, the weights of the values in the window and in the short levels."""
    batch = contours.base**levels
    phase = np.arange(batch)[:, None]
    index = np.arange(-batch, batch + contours.window - 1)  # j, if the batch begins at m = 0
    lags = phase + contours.window - 1 - index
    table = np.zeros(lags.shape)
    for level in range(levels, -1, -1):
        longest = contours.lags(level)[1] if level else contours.window
        known = (
            contours.rule(weights, level).weights(range(longest + 1)) if level else weights.first(longest + 1)
        )
        held = (index >= (phase // contours.base**level - 1) * contours.base**level) & (lags > 0)
        table[held] = known[lags[held]]
    return table
