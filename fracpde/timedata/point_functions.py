"""An expression as functions of t alone, one at each of some points in space."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.expressions.evaluation import bind
from fracpde.expressions.intervals import Bounds, bounds
from fracpde.expressions.tree import Node

_CHUNK = 2**14
"""This many intervals are bounded at once, so that the temporary arrays stay in the cache."""


class Intervals(NamedTuple):
    """Intervals of time, each of which belongs to one point."""

    start: Array
    end: Array
    point: Indices

    @classmethod
    def between(cls, edges: Array, points: int) -> Self:
        return cls(
            np.tile(edges[:-1], points), np.tile(edges[1:], points), np.arange(points).repeat(len(edges) - 1)
        )

    @property
    def size(self) -> int:
        return len(self.start)

    def select(self, which: Array | slice) -> "Intervals":
        return Intervals(self.start[which], self.end[which], self.point[which])

    def split(self, parts: int) -> "Intervals":
        start = (self.start[:, None] + (self.end - self.start)[:, None] * (np.arange(parts) / parts)).ravel()
        end = np.empty_like(start)
        end[:-1], end[parts - 1 :: parts] = start[1:], self.end
        return Intervals(start, end, self.point.repeat(parts))


class PointFunctions:
    """Evaluates and bounds a tree. `variables` has the value of each name but t at each point."""

    def __init__(self, node: Node, variables: Mapping[str, Array]) -> None:
        self.node, self._variables = node, {name: variables[name] for name in node.names - {"t"}}
        self.count = max(map(len, self._variables.values()), default=1)
        self._evaluate = bind(node, {})

    @np.errstate(all="ignore")
    def values(self, times: Array, point: Indices) -> Array:
        """Evaluate at pairs of a time and a point. What is not finite counts as zero."""
        variables = {name: values[point] for name, values in self._variables.items()}
        values = np.asarray(self._evaluate({**variables, "t": times}), dtype=float)
        return np.broadcast_to(np.where(np.isfinite(values), values, 0), np.broadcast(times, point).shape)

    def bounds(self, intervals: Intervals) -> Bounds:
        parts = []
        for first in range(0, max(intervals.size, 1), _CHUNK):
            start, end, point = intervals.select(slice(first, first + _CHUNK))
            box = {name: (values[point],) * 2 for name, values in self._variables.items()}
            parts.append(bounds(self.node, {**box, "t": (start, end)}))
        return Bounds(*map(np.concatenate, zip(*parts, strict=True)))
