"""A formula on some elements: its bounds and its values on pieces of them."""

from functools import cached_property

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.expressions.formula import Formula
from fracpde.expressions.intervals import Box
from fracpde.expressions.remainder import remainder
from fracpde.fem.basis import Basis, at_centres
from fracpde.fem.data.adaptive.pieces import Pieces, enclosure
from fracpde.fem.data.sampling import Sample
from fracpde.fem.space import Elements
from fracpde.mesh.geometry import radial_weight

_GROUP = 32
"""So many consecutive elements are first bounded together, which is all that smooth data cost."""

_NEGLIGIBLE_SHARE = 1e-9
"""This fraction of the data's range is not worth a search."""


def is_analysable(formula: Formula, elements: Elements) -> bool:
    """Tell whether it is an expression of the coordinates, on elements that have an extent."""
    return bool(
        formula.names & set("xyz") and not formula.is_opaque and elements.kind.dimension and len(elements)
    )


class Integrand:
    """The quantities of its pieces are `names`, and after them the reference coordinates in the element."""

    def __init__(self, formula: Formula, elements: Elements) -> None:
        self.formula, self.elements = formula, elements
        self.names = sorted(formula.names - {"t"} | ({"x"} if elements.space.radial_power else set()))
        self._shaped = elements if formula.arrays else elements.geometry()
        self.kind = self._shaped.kind
        self._function = formula.bind({})

    def whole(self, which: Indices) -> Pieces:
        """Return these elements as pieces."""
        reference = np.repeat(self.kind.nodes.T[:, :, None], len(which), axis=2)
        nodal = np.concatenate([self._nodal(which), reference])
        return Pieces(self.kind, nodal, which, np.ones(len(which)), np.zeros(len(which), dtype=np.intp))

    def box(self, pieces: Pieces, start: float, end: float) -> Box:
        low, high = enclosure(pieces.kind, pieces.nodal[: len(self.names)])
        return {"t": (start, end), **dict(zip(self.names, zip(low, high, strict=True), strict=True))}

    def values(self, quantities: Array, t: float) -> Array:
        """Evaluate it, given the quantities at some points. What is not finite counts as zero."""
        with np.errstate(all="ignore"):
            values = self._function({"t": np.float64(t), **dict(zip(self.names, quantities, strict=False))})
        return np.broadcast_to(np.where(np.isfinite(values), values, 0.0), quantities.shape[1:])

    def suspects(self, start: float, end: float, limit: float = 1.0, floor: float = 0.0) -> Indices:
        """Find the elements on which a Gauss rule may miss something, at some time from `start` to `end`."""
        bounds, missed = remainder(self.formula.node, {**self._groups, "t": (start, end)}, limit)
        floor = max(floor, _NEGLIGIBLE_SHARE * (bounds.low.max() - bounds.high.min()))
        which = np.flatnonzero(np.repeat(missed > floor, _GROUP)[: len(self.elements)])
        if not len(which):
            return which
        low, high = enclosure(self.kind, self._nodal(which))
        box = dict(zip(self.names, zip(low, high, strict=True), strict=True))
        bounds, missed = remainder(self.formula.node, {**box, "t": (start, end)}, limit)
        return which[missed > max(floor, _NEGLIGIBLE_SHARE * (bounds.low.max() - bounds.high.min()))]

    def range_if_wide(self, limit: float) -> tuple[float, float] | None:
        """Bound it at t = 0, if no exponent changes by more than `limit` even across a group of elements."""
        bounds, missed = remainder(self.formula.node, {**self._groups, "t": (0.0, 0.0)}, limit)
        low, high = float(bounds.low.min()), float(bounds.high.max())
        return (low, high) if missed.max() <= _NEGLIGIBLE_SHARE * (high - low) < np.inf else None

    def at_centres(self, t: float) -> Array:
        """Return a value for each element."""
        return self.values(self._centres, t)

    @cached_property
    def measures(self) -> Array:
        """The measure of each element, without the radial weight, as a rule of one point gives it."""
        reference = self.kind.quadrature(0)[1].sum()
        return reference * np.concatenate(
            [at_centres(batch).metric[1][0] for batch in self.elements.batches(1)]
        )

    @cached_property
    def volumes(self) -> Array:
        return self.measures * self.radial_weight(self._centres)

    def radial_weight(self, quantities: Array) -> Array | float:
        power = self.elements.space.radial_power
        return radial_weight(quantities[self.names.index("x")], power) if power else 1.0

    @cached_property
    def _centres(self) -> Array:
        return self.kind.values(self.kind.nodes.mean(axis=0)[:, None])[:, 0] @ self._nodal(slice(None))

    @cached_property
    def _groups(self) -> Box:
        if self.kind.degree == 1 and not self.formula.arrays:
            # The nodes of a group are consecutive in memory, which makes this several times faster.
            nodes, coordinates = self._shaped.nodes, self.elements.space.coordinates
            starts = np.arange(0, nodes.size, _GROUP * nodes.shape[1])
            axes = (coordinates["xyz".index(name)].take(nodes.ravel()) for name in self.names)
            ends = ((np.minimum.reduceat(x, starts), np.maximum.reduceat(x, starts)) for x in axes)
            return dict(zip(self.names, ends, strict=True))
        nodal = self._nodal(slice(None))
        low, high = enclosure(self.kind, nodal) if self.kind.degree == 2 else (nodal, nodal)
        starts = np.arange(0, len(self.elements), _GROUP)
        low, high = (
            pick.reduce(pick.reduceat(ends, starts, axis=-1).reshape(len(ends), -1, len(starts)), axis=1)
            for pick, ends in ((np.minimum, low), (np.maximum, high))
        )
        return dict(zip(self.names, zip(low, high, strict=True), strict=True))

    def _nodal(self, which: Indices | slice) -> Array:
        elements = self._shaped[which]
        if not self.formula.arrays:
            axes = ["xyz".index(name) for name in self.names]
            return np.take(elements.space.coordinates[axes], elements.nodes.T, axis=1)
        variables = Sample.of(Basis(elements, self.kind.nodes.T), [self.formula]).variables
        return np.array([variables[name].reshape(elements.nodes.T.shape) for name in self.names])
