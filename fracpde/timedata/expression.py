"""Data that are given by an expression or a table, which can be bounded over intervals."""

from collections.abc import Mapping, Sequence

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.errors import warn
from fracpde.expressions import tree
from fracpde.expressions.tree import Node
from fracpde.timedata.functional import DataFunctional, Partition
from fracpde.timedata.panels import resolve
from fracpde.timedata.point_functions import Intervals, PointFunctions
from fracpde.timedata.switches import find_switches, jump_sizes

_MOST_PANELS = 2**22
_MOST_PAIRS = 2**20
"""At most this many pairs of a point and a switch are analysed."""
_MOST_PEAKS = 2**10
_NOISE = 0.02


class ExpressionFunctional(DataFunctional):
    """A weighted mean of a tree over some points. `variables` has each name but t at these points."""

    def __init__(self, node: Node, variables: Mapping[str, Array], place: str, is_source: bool) -> None:
        super().__init__(place, is_source)
        self._variables, self._functions = variables, PointFunctions(node, variables)
        # The weights are unequal so that changes of opposite sign do not cancel.
        weights = np.random.default_rng(0).uniform(0.5, 1.5, self._functions.count)
        self._weights = weights / weights.sum()

    def values(self, times: Array) -> Array:
        points = np.arange(len(self._weights))
        parts = np.array_split(times, 1 + times.size * len(points) // _MOST_PAIRS)
        return np.concatenate(
            [self._functions.values(part[:, None], points) @ self._weights for part in parts]
        )

    def partition(self, times: Array, breakpoints: Sequence[float]) -> Partition:
        end, functions = float(times[-1]), self._functions
        jumps, kinks = self._common_switches(end) if functions.node.names != {"t"} else (np.empty(0),) * 2
        if (count := max(1, _MOST_PAIRS // (len(jumps) + len(kinks) + 1))) < functions.count:
            functions = PointFunctions(
                functions.node, {name: v[:count] for name, v in self._variables.items()}
            )
        switches, points = find_switches(functions, end, self.place)
        stretches = _stretches(switches, points, functions.count, end)
        panels = resolve(functions.values, functions.bounds, stretches, _MOST_PANELS)
        if not panels.is_resolved:
            warn(
                f"{self.place}: it oscillates too fast to be followed over the whole run, so its effect "
                "may be wrong. Give its mean over a period in its place."
            )
        # A switch that moves through space is a switch in time only where many points share it.
        is_jump = jump_sizes(functions, switches, points) > 0
        least = min(functions.count, max(2, functions.count / 8))
        jumps = np.union1d(jumps, _shared(switches[is_jump], least))
        kinks = np.setdiff1d(np.union1d(kinks, _shared(switches[~is_jump], least)), jumps)
        moving = np.setdiff1d(switches, np.r_[jumps, kinks])
        features = np.setdiff1d(np.r_[panels.edges, moving], np.r_[0, jumps, kinks, end])
        integral, noise = panels.integral / functions.count, _NOISE if functions.count > 1 else 0.0
        peak = panels.peak
        if noise and len(features):  # A source that moves is brief at each point, but need not be as a whole.
            during = np.r_[peak[1], features[:: 1 + len(features) // _MOST_PEAKS]]
            peak = float(np.abs(self.values(during)).max()), peak[1]
        return Partition(jumps, kinks, features, integral, peak, panels.is_constant and not noise, noise)

    def _common_switches(self, end: float) -> tuple[Array, Array]:
        """Find the jumps and kinks of the parts that read only t. They hold at every point."""
        jumps, kinks = [np.empty(0)], [np.empty(0)]
        for node in tree.walk(self._functions.node, stop=lambda node: node.names <= {"t"}):
            if node.names == {"t"} and node.operation is not None:
                part = PointFunctions(tree.as_number(node), {})
                times, points = find_switches(part, end, self.place)
                is_jump = jump_sizes(part, times, points) > 0
                jumps.append(times[is_jump])
                kinks.append(times[~is_jump])
        return np.concatenate(jumps), np.concatenate(kinks)


def _shared(times: Array, least: float) -> Array:
    distinct, counts = np.unique(times, return_counts=True)
    return distinct[counts >= least]


def _stretches(switches: Array, points: Indices, count: int, end: float) -> Intervals:
    """Return the intervals between the switches of each point, which are sorted by point and time."""
    first = np.searchsorted(points, np.arange(count + 1))
    starts, ends = np.insert(switches, first[:-1], 0), np.insert(switches, first[1:], end)
    return Intervals(starts, ends, np.insert(points, first[:-1], np.arange(count))).select(ends > starts)
