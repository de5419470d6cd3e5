"""Keeps a front moving where a diffusivity falls by orders of magnitude within one cell, as in a dry soil.

Gauss points inside that cell see only the dry values, and miss the wet edge that holds most of the integral.
The front then lags, or sticks. So the cell's mean is kept above a share of the mean at its vertices, which is
the usual choice for Richards' equation. In a cell that resolves the diffusivity, that changes nothing.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from fracpde.arrays import Array
from fracpde.expressions.formula import Formula
from fracpde.fem.basis import at_centres
from fracpde.fem.data.sampling import Sample
from fracpde.fem.space import Elements

LEAST_CONTRAST = 4.0
"""A diffusivity that differs by less over the whole mesh needs no floor."""
_SHARE_OF_VERTEX_MEAN = 0.5


class FrontFloor:
    """`batches` are the cells, each with the shape (points in a cell, cells) of its Gauss points."""

    def __init__(
        self, formula: Formula, batches: Sequence[tuple[Elements, tuple[int, ...]]], rows: Mapping[str, int]
    ) -> None:
        self._rows = rows
        self._batches = [
            (Sample.of(at_centres(cells), [formula]).bind(formula), cells.unknowns.T, shape)
            for cells, shape in batches
        ]

    @np.errstate(all="ignore")
    def raised(self, values: Array, state: Array, t: float) -> Array:
        """Add to the values at the Gauss points, in place, what their cell's mean lacks."""
        start = 0
        for function, unknowns, shape in self._batches:
            # Only the fields are taken from the vertices, so a jump of the material stays where it is.
            fields = ({name: state[row][vertex] for name, row in self._rows.items()} for vertex in unknowns)
            at_vertices = np.array([np.fmax(function(each | {"t": np.float64(t)}), 0) for each in fields])
            own = values[start : start + shape[0] * shape[1]].reshape(shape)
            lack = _SHARE_OF_VERTEX_MEAN * at_vertices.mean(axis=0) - own.mean(axis=0)
            own += np.where((lack > 0) & (lack < np.inf), lack, 0)
            start += own.size
        return values
