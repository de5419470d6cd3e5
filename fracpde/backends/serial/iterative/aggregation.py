"""The aggregates of smoothed aggregation multigrid (Vaněk, Mandel and Brezina, Computing 56, 1996)."""

import numpy as np
from scipy.sparse import csr_array

from fracpde.arrays import Array, Indices, Matrix
from fracpde.backends.compiled.jit import kernel


def tentative_prolongation(strong: Matrix, smooth: Array) -> tuple[Matrix, Array]:
    """A matrix P with an orthonormal column for each aggregate, and the coarse vector c with P c = `smooth`.

    A node without strong couplings belongs to no aggregate, since the smoother alone resolves it.
    """
    size = len(smooth)
    aggregate, first_pass = np.full((2, size), -1, np.int32)
    count = _aggregate(strong.indptr.astype(np.int32), strong.indices.astype(np.int32), first_pass, aggregate)
    nodes = np.flatnonzero(aggregate >= 0).astype(np.int32)
    columns = aggregate[nodes]
    norms = np.sqrt(np.bincount(columns, abs(smooth[nodes]) ** 2, count))
    return csr_array((smooth[nodes] / norms[columns], (nodes, columns)), shape=(size, count)), norms


@kernel
def _aggregate(indptr: Indices, indices: Indices, first_pass: Indices, aggregate: Indices) -> int:
    """Number each node's aggregate, and return how many there are. The last two arrays come as −1."""
    count = 0
    # A node whose neighbours are all free forms an aggregate with them.
    for node in range(len(aggregate)):
        is_free, has_neighbours = first_pass[node] < 0, False
        for k in range(indptr[node], indptr[node + 1]):
            is_free &= first_pass[indices[k]] < 0
            has_neighbours |= indices[k] != node
        if is_free and has_neighbours:
            first_pass[node] = count
            for k in range(indptr[node], indptr[node + 1]):
                first_pass[indices[k]] = count
            count += 1
    # Any other node with neighbours has one in an aggregate, and joins it.
    for node in range(len(aggregate)):
        aggregate[node] = first_pass[node]
        for k in range(indptr[node], indptr[node + 1]):
            if aggregate[node] < 0:
                aggregate[node] = first_pass[indices[k]]
    return count
