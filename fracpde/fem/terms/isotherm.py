"""Nonlinear storage: the memory acts on an increasing function g(u), such as a sorption isotherm."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy.sparse import csr_array

from fracpde.arrays import Array, Indices, Matrix
from fracpde.fem.assembly import at_extra_nodes
from fracpde.fem.basis import NodalBasis
from fracpde.fem.data.coefficients import reads
from fracpde.fem.data.sampling import Sample, Variables, position
from fracpde.fem.equation import EquationBuilder
from fracpde.fem.terms.interface import Term
from fracpde.fem.transport.water_table import Amount, HeadStorage
from fracpde.model.heads import stored_amount
from fracpde.model.resolved import Coefficient, Piece
from fracpde.pointdata.storage import StorageFunction, require_own_field


class Isotherm(Term):
    """g is taken at the nodes. Between regions, a node has the mean over the cells around it."""

    def add_to(self, equation: EquationBuilder) -> None:
        domain, model = self.domain, self.model
        reads_head = any(reads(piece, [str(model.carrier)]) for piece in model.storage)
        # With diagonal masses, the water that a head stores at a node is that which the field gains there.
        if domain.is_water_table(model.name) or (reads_head and model.carrier not in domain.solved):
            equation.is_lumped |= self.space.mesh.degree == 1
        if not model.storage:
            return
        require_own_field(model)
        name = model.name
        initial = domain.initial[model.name][self.space.node_of_unknown]
        if reads_head:
            head = domain.solved.get(str(model.carrier), domain).models[str(model.carrier)]
            amounts = self._at_nodes(model.storage), self._at_nodes(stored_amount(head))
            self._function: StorageFunction = HeadStorage(domain, model.name, *amounts, self._position)
        elif self._is_uniform():
            bound = model.storage[0].entries[0].bind({})
            self._function = StorageFunction(
                name, lambda u: np.broadcast_to(bound({name: u}), u.shape), initial, True, self._position
            )
        else:
            amount = self._at_nodes(model.storage)
            self._function = StorageFunction(name, lambda u: amount(u, u), initial, False, self._position)
        equation.storage = self._function

    def check(self, start: Mapping[str, Array]) -> None:
        if self.model.storage:
            self._function.check_start(start[self.model.name][self.space.node_of_unknown])

    def _position(self, unknown: int) -> str:
        return position(self.space.coordinates[:, self.space.node_of(np.array([unknown]))[0]])

    def _is_uniform(self) -> bool:
        first, *rest = self.model.storage
        return not (rest or self._varies_in_space(first) or self.space.extra)

    def _varies_in_space(self, piece: Piece) -> bool:
        return bool(piece.entries[0].names - {self.model.name, self.model.carrier})

    def _at_nodes(self, amount: Coefficient) -> Amount:
        name, head, size = self.model.name, str(self.model.carrier), self.space.size
        parts: list[tuple[Callable[[Variables], Array | float], Indices, Matrix]] = []
        volumes = np.zeros(size)
        for piece in amount:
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
            to_nodes = at_extra_nodes(self.space, np.ones(len(extra)))[:, extra]
            parts.append((lambda fields: fields[name], extra, to_nodes))
            volumes[extra] = 1
        if ties := self.domain.ties.get(name):  # Tied nodes share one function, so their stored values agree.
            equals = ties.equals(self.space)
            group = csr_array((np.ones(size), (np.arange(size), equals)), (size, size))
            together = group @ group.T
            parts = [(function, unknowns, together @ sums) for function, unknowns, sums in parts]
            volumes = together @ volumes
        return lambda u, h: (
            sum(sums @ function({head: h[at], name: u[at]}) for function, at, sums in parts) / volumes
        )
