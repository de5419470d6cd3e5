"""The symbolic factorisation: where a factor has entries, and how they are stored.

The layout depends on the graph alone, so all matrices of a run share it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fracpde.arrays import Indices, Matrix
from fracpde.backends.serial.direct import symbolic

# A sweep over fewer entries is over before a second thread could be of use.
_SMALLEST_SPLIT = 1_500_000
_DEEPEST_SPLIT = 4


@dataclass(frozen=True)
class Elimination:
    """The old node at each new position and, in that order, the lower triangle and elimination tree."""

    order: Indices
    lower: Matrix
    parent: Indices
    counts: Indices
    """The factor's entries below the diagonal, by column."""


class Panels(NamedTuple):
    """Adjacent panels, as `kernels` describes them."""

    columns: Indices
    offsets: Indices
    starts: Indices
    stops: Indices
    rows: Indices


class Segment(NamedTuple):
    """Panels that one thread sweeps.

    Their rows beyond the segment, the `halo`, may be shared with other segments of the same stage. So the
    panels refer to private copies instead, at `slots` past the end of the vector of unknowns.
    """

    panels: Panels
    halo: Indices
    slots: slice


class Fronts(NamedTuple):
    """Front f has the panels `panels[f]:panels[f + 1]`, and `heights[f]` rows below them."""

    panels: Indices
    heights: Indices
    largest: int
    stack_size: int


@dataclass(frozen=True)
class Layout:
    panels: Panels
    fronts: Fronts
    unknown_at: Indices
    """Which unknown each entry of the lengthened vector stands for."""
    stages: list[list[Segment]]
    """The stages run from the top separator down. The segments of a stage are independent."""


def analyse(graph: Matrix, order: Indices) -> Elimination:
    """Find the elimination tree of a symmetric graph without loops, and make the order a postorder of it."""
    size = graph.shape[0]
    lower = _lower_triangle(graph, order)
    parent, counts, seen = np.zeros((3, size), dtype=np.int64)
    symbolic.build_tree(lower.indptr, lower.indices, parent, counts, seen)

    # The child with the most entries comes last, next to its parent, with which it may share a panel.
    sizes, filled, position = np.zeros((3, size + 1), dtype=np.int64)
    symbolic.postorder(parent, np.argsort(counts, kind="stable"), sizes, filled, position)
    position[size] = size
    moved = np.argsort(position[:size])
    order = order[moved]
    return Elimination(order, _lower_triangle(graph, order), position[parent[moved]], counts[moved])


def _lower_triangle(graph: Matrix, order: Indices) -> Matrix:
    position = np.argsort(order).astype(np.int32)
    edges = graph.tocoo()
    rows, columns = position[edges.row], position[edges.col]
    below = rows > columns
    return csr_array((edges.data[below], (rows[below], columns[below])), shape=graph.shape)


def make_layout(tree: Elimination) -> Layout:
    """Group the columns into panels, and the panels into segments."""
    size = len(tree.order)
    spans = _split(tree.parent, np.concatenate([[0], np.cumsum(tree.counts + 1)]), 0, size, 0)
    panels = _make_panels(tree, np.array([stop for _, _, stop in spans]))
    stages: list[list[Segment]] = [[] for _ in range(1 + max(depth for depth, _, _ in spans))]
    unknown_at: list[Indices] = [np.arange(size)]
    for depth, start, stop in spans:
        first, last = np.searchsorted(panels.columns, [start, stop])
        segment = _make_segment(panels, first, last, sum(map(len, unknown_at)))
        stages[depth].append(segment)
        unknown_at.append(segment.halo)
    for stage in stages:  # Threads finish closest together if the largest tasks go first.
        stage.sort(key=lambda segment: segment.panels.offsets[0] - segment.panels.offsets[-1])
    return Layout(
        panels,
        _make_fronts(tree, panels.columns),
        np.concatenate(unknown_at),
        [stage for stage in stages if stage],
    )


def _split(parent: Indices, work: Indices, start: int, stop: int, depth: int) -> list[tuple[int, int, int]]:
    """Bisect columns recursively into two independent ranges and a separator: each (depth, start, stop).

    In a postorder, no column before m has an ancestor between m and the parent of m − 1. `work` is
    cumulative. The cuts ignore the number of threads, so that it cannot change the result.
    """
    whole = work[stop] - work[start]
    if whole >= _SMALLEST_SPLIT and depth < _DEEPEST_SPLIT and stop - start > 1:
        middles = np.arange(start + 1, stop)
        tops = np.minimum(parent[middles - 1], stop)
        saved = np.minimum(work[middles] - work[start], work[tops] - work[middles])
        best = np.argmax(saved)
        if saved[best] > whole / 10:
            middle, top = int(middles[best]), int(tops[best])
            return [
                *_split(parent, work, start, middle, depth + 1),
                *_split(parent, work, middle, top, depth + 1),
                *([(depth, top, stop)] if top < stop else []),
            ]
    return [(depth, start, stop)]


def _make_panels(tree: Elimination, breaks: Indices) -> Panels:
    cost, best_widths, is_last = np.zeros((3, len(tree.order) + 1), dtype=np.int64)
    is_last[breaks - 1] = 1
    symbolic.choose_panels(tree.parent, tree.counts, cost, best_widths, is_last)
    last = np.flatnonzero(is_last)
    columns = np.concatenate([[0], last + 1])
    widths, heights = np.diff(columns), tree.counts[last]
    padded = heights + -heights % 4
    offsets = np.concatenate([[0], np.cumsum(widths * (widths - 1) // 2 + widths * padded)])

    # Within a supernode a panel's rows are the tail of the previous panel's, and are stored once.
    parents = np.searchsorted(last, tree.parent[last])
    continues = np.zeros(len(last), dtype=bool)
    continues[1:] = (parents[:-1] == np.arange(1, len(last))) & (heights[:-1] == heights[1:] + widths[1:])
    continues &= ~np.isin(columns[:-1], breaks)
    lengths = np.where(continues, 0, 3 + heights)
    stops = np.cumsum(lengths)

    # A panel's first tile is filled up with zeros, in whichever rows its list has before it. So that no
    # other thread owns those, each list begins with its first column, three times over.
    rows = np.repeat(columns[:-1].astype(np.uint32), lengths)
    panel_of = np.repeat(np.arange(len(last)), widths)
    seen = np.full(len(last), -1)
    symbolic.list_rows(tree.lower.indptr, tree.lower.indices, panel_of, parents, stops - heights, seen, rows)
    return Panels(columns, offsets, stops - padded, stops, rows)


def _make_fronts(tree: Elimination, columns: Indices) -> Fronts:
    ends = columns[1:] - 1
    heights = tree.counts[ends]
    is_last, waiting = np.zeros((2, len(ends)), dtype=np.int64)
    stack_size = symbolic.choose_fronts(
        columns, heights, np.searchsorted(ends, tree.parent[ends]), is_last, waiting
    )
    last = np.flatnonzero(is_last)
    panels = np.concatenate([[0], last + 1])
    return Fronts(panels, heights[last], int((np.diff(columns[panels]) + heights[last]).max()), stack_size)


def _make_segment(panels: Panels, first: int, last: int, slot: int) -> Segment:
    """The panels `first:last`, with their outside rows redirected, in place, to the slots from `slot` on."""
    columns, offsets, starts, stops, rows = panels
    own = rows[starts[first] : stops[last - 1]]
    outside = own >= columns[last]
    halo, numbers = np.unique(own[outside], return_inverse=True)
    own[outside] = slot + numbers
    part = Panels(
        columns[first : last + 1], offsets[first : last + 1], starts[first:last], stops[first:last], rows
    )
    return Segment(part, halo.astype(np.intp), slice(slot, slot + len(halo)))
