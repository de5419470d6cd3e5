"""New nodes: the mid, face and centre nodes that second-order cells lack, shared between neighbours."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.mesh.cells import CellType
from fracpde.mesh.topology import chunks, first_equal

_MISSING = -1


@dataclass
class Nodes:
    """Coordinates and point data, which grow together."""

    points: Array
    data: dict[str, Array]

    def add(self, sources: Indices, weights: Array) -> Indices:
        """Append a weighted mean of each row of nodes, and return the new numbers."""
        count = len(self.points)
        self.points = np.concatenate([self.points, weighted_mean(self.points, sources, weights)])
        self.data = {
            name: np.concatenate([values, weighted_mean(values, sources, weights)])
            for name, values in self.data.items()
        }
        return np.arange(count, len(self.points))


def weighted_mean(values: Array, sources: Indices, weights: Array) -> Array:
    """Σ_j weights[j] values[sources[:, j]] for weights that sum to one. They may differ from row to row.

    Summed as differences and in a fixed order, so that constants stay exact and platforms agree.
    """
    result = np.empty((len(sources), *values.shape[1:]))
    if weights.ndim == 2:
        # A gap in the data, which is NaN, must not spread from a node without weight.
        with np.errstate(invalid="ignore", over="ignore"):
            start = values[sources[np.arange(len(sources)), weights.argmax(axis=1)]].astype(float)
            shares = weights.T.reshape(*weights.T.shape, *[1] * (values.ndim - 1))
            terms = zip(shares, sources.T, strict=True)
            return start + sum(np.where(abs(w) > 1e-14, w * (values[j] - start), 0) for w, j in terms)
    base, *others = np.flatnonzero(weights)
    with np.errstate(invalid="ignore", over="ignore"):
        for rows in chunks(len(sources)):
            start = values.take(sources[rows, base], axis=0).astype(float)
            result[rows] = start + sum(
                weights[j] * (values.take(sources[rows, j], axis=0) - start) for j in others
            )
    return result


def complete(nodes: Nodes, blocks: Sequence[tuple[CellType, Indices]]) -> list[Indices]:
    """Give each block of cells all the nodes of its second-order type.

    A node that some cell already has is taken from the first such cell. Any other is appended to `nodes`,
    placed by transfinite interpolation, which leaves the shape of linear and serendipity cells as it is.
    """
    kinds = [kind.with_degree(2) for kind, _ in blocks]
    full = [_padded(cells, len(kind.supports)) for kind, (_, cells) in zip(kinds, blocks, strict=True)]
    for corners in (2, 4, 8):
        slots = [
            (kind, cells, node)
            for kind, cells in zip(kinds, full, strict=True)
            for node, support in enumerate(kind.supports)
            if len(support) == corners
        ]
        if any((cells[:, node] == _MISSING).any() for _, cells, node in slots):
            _fill(nodes, slots)
    return full


def _padded(cells: Indices, width: int) -> Indices:
    lacking = width - cells.shape[1]
    return np.pad(cells, ((0, 0), (0, lacking)), constant_values=_MISSING) if lacking else cells


def _fill(nodes: Nodes, slots: list[tuple[CellType, Indices, int]]) -> None:
    """Fill the gaps in these columns of cells, whose nodes are all centres of edges, of faces or of cells."""
    numbers = np.concatenate([cells[:, node] for _, cells, node in slots])
    first = first_equal(np.concatenate([cells[:, kind.supports[node]] for kind, cells, node in slots]))
    known = np.flatnonzero(numbers != _MISSING)
    donor = np.full(len(numbers), len(numbers))
    np.minimum.at(donor, first[known], known)
    shared = np.append(numbers, _MISSING)[donor]
    is_new = (shared == _MISSING) & (first == np.arange(len(first)))

    ends = np.cumsum([len(cells) for _, cells, _ in slots])[:-1]
    stencils = [_stencil(kind, node) for kind, _, node in slots]
    sources = [
        cells[np.flatnonzero(new)[:, None], around]
        for (_, cells, _), (around, _), new in zip(slots, stencils, np.split(is_new, ends), strict=True)
    ]
    shared[is_new] = nodes.add(np.concatenate(sources), stencils[0][1])
    filled = np.where(numbers == _MISSING, shared[first], numbers)
    for (_, cells, node), column in zip(slots, np.split(filled, ends), strict=True):
        cells[:, node] = column


def _stencil(kind: CellType, node: int) -> tuple[list[int], Array]:
    """The nodes around a centre, corners first, with weight 1/2, -1/4, 1/8 at codimension 1, 2, 3."""
    support = set(kind.supports[node])
    around = [other for other, corners in enumerate(kind.supports) if set(corners) < support]
    shares = [len(kind.supports[other]) / len(support) for other in around]
    return around, np.array([-share if share == 0.25 else share for share in shares])
