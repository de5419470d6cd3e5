"""The flow of a head: q = −diffusivity ∇head.

With the quadrature of the head's own matrix, −∫ q · ∇φ_i is exactly the water that the head's equation
supplies to node i. The carried field's equation is written as

    ½ ∫ q · (φ_i ∇u − u ∇φ_i) + (entering_i − supply_i / 2) u_i = entering_i · incoming.

However inaccurate the head is, a uniform field then stays uniform, and no mass is made or lost inside. The
integral is skew-symmetric and the bracket is half the water that passes the node's opening, so nothing grows.
"""

from collections.abc import Iterator

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array
from fracpde.expressions.formula import Formula
from fracpde.fem.assembly import carrier_order
from fracpde.fem.basis import Basis
from fracpde.fem.data.evaluator import Fields
from fracpde.fem.domain import Domain
from fracpde.fem.space import Elements
from fracpde.fem.transport.interface import FlowMatrix, Vectors
from fracpde.fem.transport.nodal_flux import darcy_flux
from fracpde.fem.transport.recharge import Assembler, Recharge
from fracpde.fem.transport.water_balance import WaterBalance
from fracpde.pointdata.pattern import Pattern

_IMBALANCE = 1e-9
"""What a solved head may leave at a node, as a share of the largest flow between two nodes."""


class DarcyFlow:
    """The `Flow` that carries the field `name`."""

    key = "carried_by"

    def __init__(self, domain: Domain, name: str, assembler: Assembler) -> None:
        head = domain.models[name].settings["carried_by"]
        self.is_constant = head in domain.solved
        own = domain.solved.get(head, domain)
        self._head, self._solved = own.models[head], own.initial if self.is_constant else {}
        names = {head}.union(*(formula.names for formula in self._head.formulas()))
        self.reads = frozenset(() if self.is_constant else names.intersection(domain.models))
        self.injects = any(
            rate.constant is None or rate.constant > 0 for _, rate in self._head.wells.values()
        )
        self._is_quadratic = domain.space.mesh.degree == 2
        self.order = carrier_order(domain.space)
        self._water = WaterBalance(own, head, domain.models[name], domain.patches[name], assembler)
        depends_on_time_alone = not self._head.memory and self.reads == {head}
        self._held, self._largest = Recharge(assembler, own, head) if depends_on_time_alone else None, 0.0
        self.openings, self.columns = self._water.openings, self._water.columns

    def data(self) -> Iterator[tuple[Formula, Elements]]:
        """The head's equation declares them all."""
        return iter(())

    def formulas(self) -> Iterator[Formula]:
        return self._head.formulas()

    def vectors(self, basis: Basis) -> Vectors:
        flux = darcy_flux(self._head, basis)
        return lambda fields, t: flux(self._solved or fields, t)

    def operator(
        self, advective: Array, pattern: Pattern, fields: Fields, t: float, lumping: float
    ) -> FlowMatrix:
        supply = -pattern.row_sums(advective[pattern.transposed])
        matrix = (advective - advective[pattern.transposed]) / 2
        exchanges, imbalance = self._water.divide(supply, self._solved or fields, t, lumping)
        entering = sum(part.opening.to_nodes(part.entering, pattern.size) for part in exchanges)
        matrix[pattern.diagonal] += supply / 2 + entering - self._water.without_joints(supply, exchanges)
        for opening, water, inward in exchanges if self._is_quadratic else ():
            # A well's brackets have both signs at degree 2. Taking u at its point keeps their sums.
            is_well = isinstance(opening.place, str) and opening.place in self._head.wells
            if is_well and (total := (shares := inward - water / 2).sum()):
                local = np.outer(shares, shares) / total - np.diag(shares)
                pattern.add(matrix, pattern.positions(opening.unknowns), local)
        return FlowMatrix(
            matrix, exchanges, self.is_constant or self._is_solved(imbalance, advective, fields, t)
        )

    def _is_solved(self, imbalance: float, advective: Array, fields: Fields, t: float) -> bool:
        """Tell whether the head depends on t alone, and these values solve its equation."""
        if not self._held:
            return False
        # When the water comes to rest, the head keeps the rounding of the earlier flow.
        self._largest = max(self._largest, ranks.maximum(float(np.abs(advective).max())))
        return ranks.everywhere(imbalance <= _IMBALANCE * self._largest and self._held.has_values(fields, t))
