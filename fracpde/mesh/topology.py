"""Which cells share which facets and edges, found by sorting packed integer keys."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from fracpde.arrays import Array, Indices
from fracpde.mesh.cells import CellType

_CHUNK = 2**16
_MOST_BATCHES = 64


@dataclass(frozen=True, eq=False)
class Facets:
    """The nodes of each facet, in VTK's order and facing out of its owner, a cell that has it."""

    nodes: Indices
    owners: Indices

    def __len__(self) -> int:
        return len(self.owners)


def connected_parts(first: Indices, second: Indices, size: int) -> tuple[int, Indices]:
    """Return the number of connected parts of the graph with these edges, and the part of each node."""
    from scipy.sparse.csgraph import connected_components  # It is slow to import.

    graph = csr_array((np.ones(len(first), dtype=bool), (first, second)), shape=(size, size))
    return connected_components(graph, directed=False)


def chunks(count: int, size: int = _CHUNK) -> Iterator[slice]:
    return (slice(start, start + size) for start in range(0, count, size))


def mask_of(indices: Indices, count: int) -> Array:
    mask = np.zeros(count, dtype=bool)
    mask[indices] = True
    return mask


def distinct(indices: Indices) -> Indices:
    """The values in increasing order, each once; quicker than `np.unique`, which hashes integers."""
    ordered = np.sort(indices, axis=None)
    return ordered[np.diff(ordered, prepend=-1) != 0]


def _keys(rows: Indices) -> list[Indices]:
    """Each row as a set of nodes, in as few 64-bit words as hold it."""
    columns = list(rows.T.astype(np.int64))
    # A bubble sort of whole columns is far quicker than sorting each short row.
    for end in range(len(columns) - 1, 0, -1):
        for i in range(end):
            first, second = columns[i : i + 2]
            columns[i : i + 2] = np.minimum(first, second), np.maximum(first, second)
    bits = max(int(columns[-1].max(initial=0)).bit_length(), 1)
    words = columns[:: 63 // bits]
    for position, column in enumerate(columns):
        word, place = divmod(position, 63 // bits)
        if place:
            words[word] <<= bits
            words[word] |= column
    return words


def sort_sets(rows: Indices) -> tuple[Indices, Array]:
    """An order that brings rows with the same nodes together, and whether each place in it starts a run."""
    words = _keys(rows)
    order = np.argsort(words[0]) if len(words) == 1 else np.lexsort(words[::-1])
    starts = np.zeros(len(rows), dtype=bool)
    starts[:1] = True
    for word in words:
        ordered = word[order]
        starts[1:] |= ordered[1:] != ordered[:-1]
    return order, starts


def first_equal(rows: Indices) -> Indices:
    """For each row, the first row that has the same nodes in any order."""
    order, starts = sort_sets(rows)
    first = np.empty_like(order)
    first[order] = np.minimum.reduceat(order, np.flatnonzero(starts))[np.cumsum(starts) - 1]
    return first


def repeats_a_node(rows: Indices) -> Array:
    repeats = np.zeros(len(rows), dtype=bool)
    for column in range(1, rows.shape[1]):
        for earlier in range(column):
            repeats |= rows[:, column] == rows[:, earlier]
    return repeats


def parts_at(cells: Indices, table: Indices, numbers: Indices) -> Facets:
    """Facets or edges, whichever `table` lists, by their numbers: cell * len(table) + row of the table."""
    owners, local = np.divmod(numbers, len(table))
    return Facets(cells[owners[:, None], table[local]], owners)


def parts_within(cells: Indices, table: Indices, marked: Array) -> Indices:
    """The numbers of the facets or edges that have all their nodes marked."""
    inside = marked[cells[:, : table.max() + 1]]
    within = inside[:, table[:, 0]]
    for column in table.T[1:]:
        within &= inside[:, column]
    return np.flatnonzero(within)


def find_parts(cells: Indices, table: Indices, wanted: Indices) -> Indices:
    """The number of the first facet or edge that has the corners in each row of `wanted`, or -1."""
    if not len(wanted):
        return np.empty(0, dtype=np.int64)
    corners = table[:, : wanted.shape[1]]
    candidates = parts_within(cells, corners, mask_of(wanted, max(cells.max(), wanted.max()) + 1))
    first = first_equal(np.concatenate([parts_at(cells, corners, candidates).nodes, wanted]))
    return np.append(candidates, -1)[np.minimum(first[len(candidates) :], len(candidates))]


def sorted_facets(cells: Indices, kind: CellType) -> Iterator[tuple[Indices, Indices, Array]]:
    """All facets in batches, equal ones adjacent: their numbers, their corners, and where each run starts."""
    table = kind.with_degree(1).facets
    batches = min(len(cells) // _CHUNK + 1, _MOST_BATCHES)
    nodes_a_batch = cells.max() // batches + 1
    batch_of = np.empty((len(cells), len(table)), dtype=np.uint8)
    for rows in chunks(len(cells)):
        batch_of[rows] = (cells[rows].T[: kind.corners] // nodes_a_batch)[table].min(axis=1).T
    for batch in range(batches):
        numbers = np.flatnonzero(batch_of == batch)
        corners = parts_at(cells, table, numbers).nodes
        order, starts = sort_sets(corners)
        yield numbers[order], corners.take(order, axis=0), starts


def outer_facet_numbers(cells: Indices, kind: CellType) -> Indices:
    """The numbers of the facets that belong to one cell only."""
    single = [numbers[starts & np.roll(starts, -1)] for numbers, _, starts in sorted_facets(cells, kind)]
    return np.sort(np.concatenate(single))


def outer_facets(cells: Indices, kind: CellType) -> Facets:
    return parts_at(cells, kind.facets, outer_facet_numbers(cells, kind))
