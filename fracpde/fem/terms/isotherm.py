"""Nonlinear storage: the memory acts on an increasing function g(u), such as a sorption isotherm."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy.sparse import csr_array

from fracpde.arrays import Array, Indices, Matrix
from fracpde.fem.assembly import at_extra_nodes
from fracpde.fem.basis import NodalBasis
from fracpde.fem.data.sampling import Sample, Variables, position
from fracpde.fem.equation import EquationBuilder
from fracpde.fem.terms.interface import Term
from fracpde.model.resolved import Piece
from fracpde.pointdata.storage import StorageFunction, require_own_field


class Isotherm(Term):
    """g is taken at the nodes. Between regions, a node has the mean over the cells around it."""

    def add_to(self, equation: EquationBuilder) -> None:
        if not self.model.storage:
            return
        require_own_field(self.model, self.domain.models)
        initial = self.domain.initial[self.model.name][self.space.node_of_unknown]
        equation.storage = self._function = StorageFunction(
            self.model.name, self._at_nodes(), initial, self._is_uniform(), self._position
        )

    def check(self, start: Mapping[str, Array]) -> None:
        if self.model.storage:
            self._function.check_start(start[self.model.name][self.space.node_of_unknown])

    def _position(self, unknown: int) -> str:
        return position(self.space.coordinates[:, self.space.node_of(np.array([unknown]))[0]])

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
