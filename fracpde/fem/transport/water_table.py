"""A storage g(u, h) that reads the head, as the saturated thickness of an unconfined aquifer does.

The memory acts on g, so its integral is kept as the head moves. At a node where the head or the field has a
boundary value, g keeps the initial head: the rate of a given head is not known to the water balance, and a
given field must have a given stored value.
"""

from collections.abc import Callable
from copy import copy
from typing import Self

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array
from fracpde.errors import ComputationError
from fracpde.fem.domain import Domain
from fracpde.fem.space import concatenate
from fracpde.pointdata.storage import StorageFunction

Amount = Callable[[Array, Array], Array]
"""Maps a field and its head, at the unknowns, to what a unit of volume holds there."""

_DIFFERENCE_STEP = 1e-5


class HeadStorage(StorageFunction):
    """The `NonlinearStorage` of the field `name`, which holds `amount`. Its head holds `water`."""

    def __init__(
        self, domain: Domain, name: str, amount: Amount, water: Amount, position: Callable[[int], str]
    ) -> None:
        model, nodes = domain.models[name], domain.space.node_of_unknown
        self._amount, self._water, self._head = amount, water, str(model.carrier)
        self._start = (dict(domain.initial) | domain.constant_heads)[self._head][nodes]
        self._row, self._formula = list(domain.models).index(name), model.storage[0].entries[0]
        slopes = (piece.entries[0].derivative(name) for piece in model.storage)
        self._is_linear = all(slope and name not in slope.names for slope in slopes)
        if self._head not in domain.solved:
            self.reads = (list(domain.models).index(self._head),)
        is_held = np.zeros(len(nodes), dtype=bool)
        for field in (name, self._head):
            is_held[concatenate(patch.fixed for patch in domain.patches[field])] = True
            if ties := domain.ties.get(field):
                is_held |= ties.is_given
        ranks.update_ghost_nodes(is_held := is_held.astype(float))
        self._moves = is_held[nodes] == 0
        self._latest: list[tuple[Array, Self]] = []
        super().__init__(name, lambda u: amount(u, self._start), domain.initial[name][nodes], False, position)

    def given(self, fields: Array) -> Self:
        if not self.reads:
            return self
        head = np.where(self._moves, fields[self.reads[0]], self._start)
        if not (self._latest and np.array_equal(head, self._latest[0][0])):
            other = copy(self)
            other._function, other._last = lambda u: self._amount(u, head), (np.empty(0), np.empty(0))
            other._require_water(head)
            self._latest[:] = [(head, other)]
        return self._latest[0][1]

    def inverse(self, w: Array) -> Array:
        if not self._is_linear:
            return super().inverse(w)
        empty, full = (self._function(np.full(len(w), level)) for level in (0.0, 1.0))
        return (w - empty) / (full - empty)

    def retained(self, fields: Array) -> Array:
        """Return (∂g/∂h) / S: what g takes up with each volume of water that the head stores."""
        u, head = fields[self._row], fields[self.reads[0]]
        step = _DIFFERENCE_STEP * (ranks.maximum(np.abs(head).max()) or 1.0)
        # An isotherm need not be defined where the field undershoots.
        u = u if self._is_linear else u.clip(*self.range)
        held, stored = (f(u, head + step) - f(u, head - step) for f in (self._amount, self._water))
        return np.divide(held, stored, out=np.zeros(len(u)), where=self._moves & (stored > 0))

    @np.errstate(all="ignore")
    def _require_water(self, head: Array) -> None:
        low, high = (self._function(np.full(len(head), level)) for level in self.range)
        if len(dry := np.flatnonzero(~(high > low) & np.isfinite(head))):
            raise ComputationError(
                f"{self._formula.place}: at {self._position(dry[0])}, {self._head} has reached "
                f"{head[dry[0]]:.3g}, where nothing is stored: the aquifer has run dry. Take less water out, "
                f"or keep a least thickness, as in max({self._head}, 0.01), here and in the conductivity."
            )
