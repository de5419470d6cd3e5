"""An order of the unknowns that keeps the factor small."""

import numpy as np
from scipy.sparse import csc_array, diags_array
from scipy.sparse.linalg import spilu

from fracpde.arrays import Indices, Matrix


def fill_reducing_order(graph: Matrix) -> Indices:
    """The old node at each new position, for a symmetric graph that has edges and no loops.

    METIS's nested dissection numbers each separator after the two parts that it separates, which also
    lets threads sweep the parts at once. Where pymetis is not installed, minimum degree takes its place.
    """
    try:
        import pymetis
    except ImportError:
        return minimum_degree_order(graph)
    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    return np.asarray(pymetis.nested_dissection(adjacency, options=pymetis.Options(seed=1))[0], dtype=np.intp)


def minimum_degree_order(graph: Matrix) -> Indices:
    """SuperLU's multiple minimum degree order.

    SciPy offers it only as part of a factorisation, so this makes an incomplete one that drops everything.
    """
    dominant = csc_array(diags_array(1e6 * (1.0 + np.diff(graph.indptr))) + graph)
    factor = spilu(
        dominant, 0.1, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )
    return np.argsort(factor.perm_c)
