"""Nonlinear storage: the memory acts on an increasing function g(u), such as a sorption isotherm."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy.sparse import csr_array

from fracpde import ranks
from fracpde.arrays import Array, Indices, Matrix
from fracpde.errors import ComputationError, InputError
from fracpde.fem.assembly import at_extra_nodes
from fracpde.fem.basis import NodalBasis
from fracpde.fem.data.inverse import IncreasingFunction
from fracpde.fem.data.sampling import Sample, Variables, position
from fracpde.fem.equation import EquationBuilder
from fracpde.fem.terms.interface import Term
from fracpde.fem.undershoot import UNDERSHOOT
from fracpde.model.resolved import Piece


class Isotherm(Term):
    """g is taken at the nodes. Between regions, a node has the mean over the cells around it."""

    def add_to(self, equation: EquationBuilder) -> None:
        if not self.model.storage:
            return
        self._place = f"fields.{self.model.name}.storage"
        self._require_own_field()
        initial = self.domain.initial[self.model.name][self.space.node_of_unknown]
        self._function = IncreasingFunction(
            self._at_nodes(), initial, self._is_uniform(), self._require_range
        )
        equation.storage = self._function

    def check(self, start: Mapping[str, Array]) -> None:
        if self.model.storage:
            u = start[self.model.name][self.space.node_of_unknown]
            if (fault := self._fault(u, 0.0)) is not None:
                raise InputError(f"{self._place}: {fault}")

    def _require_range(self, u: Array, t: float) -> None:
        if fault := self._fault(u, UNDERSHOOT):
            raise ComputationError(f"{self._place}: at t = {t:.6g} {fault}")

    def _fault(self, u: Array, slack: float) -> str | None:
        low, high = self._function.range
        margin = slack * ranks.maximum(np.abs(u).max())
        beyond = np.maximum(low - margin - u, u - high - margin * (high <= 0))
        if low < high and beyond.max() <= 0:
            return None
        name, worst = self.model.name, int(beyond.argmax() if low < high else u.argmax())
        where = position(self.space.coordinates[:, self.space.node_of(np.array([worst]))[0]])
        extent = f" It increases only from {low:.3g} to {high:.3g}." if low < high else ""
        return (
            f"it does not increase with {name}, or is undefined, at {name} = {u[worst]:.6g} at {where}."
            f"{extent} Give the amount that a unit of volume holds, which must rise with {name}, such as "
            f'"0.3*{name} + 2*{name}/(1 + {name})".'
        )

    def _require_own_field(self) -> None:
        others = set(self.domain.models) - {self.model.name}
        for formula in (piece.entries[0] for piece in self.model.storage):
            if self.model.name not in formula.names:
                raise InputError(
                    f"{formula.place}: it does not depend on {self.model.name}. Give the stored amount, "
                    f'such as "0.3*{self.model.name}", or a capacity in its place.'
                )
            for name in sorted(formula.names & others):
                raise InputError(
                    f'{formula.place}: it depends on the field "{name}", but a storage may depend only on '
                    "its own field and on position. State an exchange between fields as a reaction."
                )

    def _is_uniform(self) -> bool:
        first, *rest = self.model.storage
        return not (rest or self._varies_in_space(first) or self.space.extra)

    def _varies_in_space(self, piece: Piece) -> bool:
        return bool(piece.entries[0].names - {self.model.name})

    def _at_nodes(self) -> Callable[[Array], Array]:
        name, size = self.model.name, self.space.size
        if self._is_uniform():
            bound = self.model.storage[0].entries[0].bind({})
            return lambda u: np.broadcast_to(bound({name: u}), u.shape)
        parts: list[tuple[Callable[[Variables], Array | float], Indices, Matrix]] = []
        volumes = np.zeros(size)
        for piece in self.model.storage:
            formula = piece.entries[0]
            for batch in self.space.cells(piece.cells).batches(1):
                basis = NodalBasis(batch)
                unknowns, weights = batch.unknowns.T.ravel(), basis.weights.ravel()
                volumes += np.bincount(unknowns, weights, size)
                if self._varies_in_space(piece):
                    function = Sample.of(basis, [formula]).bind(formula)
                else:
                    unknowns, groups = np.unique(unknowns, return_inverse=True)
                    weights = np.bincount(groups, weights)
                    function = Sample({axis: np.zeros(len(unknowns)) for axis in "xyz"}).bind(formula)
                sums = csr_array((weights, (unknowns, np.arange(len(unknowns)))), (size, len(unknowns)))
                parts.append((function, unknowns, sums))
        if self.space.extra:  # A compartment stores its own value.
            extra = self.space.unknown_of_node[len(self.space.mesh.points) :]
            parts.append(
                (
                    lambda fields: fields[name],
                    extra,
                    at_extra_nodes(self.space, np.ones(len(extra)))[:, extra],
                )
            )
            volumes[extra] = 1
        if ties := self.domain.ties.get(name):  # Tied nodes share one function, so their stored values agree.
            equals = ties.equals(self.space)
            group = csr_array((np.ones(size), (np.arange(size), equals)), (size, size))
            together = group @ group.T
            parts = [(function, unknowns, together @ sums) for function, unknowns, sums in parts]
            volumes = together @ volumes
        return lambda u: (
            sum(sums @ function({name: u[unknowns]}) for function, unknowns, sums in parts) / volumes
        )
