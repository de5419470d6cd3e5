"""Diffusion: ∫ ∇v · diffusivity ∇u on the left side. The boundary conditions account for its flux."""

from collections.abc import Iterator, Mapping

import numpy as np

from fracpde.arrays import Array, Matrix
from fracpde.fem.assembly import carrier_order, diffusion_matrix
from fracpde.fem.basis import at_centres, bases
from fracpde.fem.data import coefficients
from fracpde.fem.data.sampling import Sample, Variables
from fracpde.fem.equation import EquationBuilder
from fracpde.fem.terms.interface import Term
from fracpde.fem.varying import Varying
from fracpde.model.resolved import Piece


class Diffusion(Term):
    def matrices(self) -> Iterator[Matrix]:
        if (value := coefficients.uniform_value(self.model.diffusivity)) and value > 0 and not self._order:
            yield value * self.domain.laplacian
            return
        for piece in self.model.diffusivity:
            coefficients.check_components(piece, self.space)
            if not (self._varies(piece) or coefficients.is_zero(piece.entries)):
                yield diffusion_matrix(self.space, piece, self._order)

    def couples_neighbours(self) -> bool:
        return any(map(self._varies, self.model.diffusivity))

    def add_to(self, equation: EquationBuilder) -> None:
        for piece in filter(self._varies, self.model.diffusivity):
            if len(cells := self.space.cells(piece.cells)):
                batches = bases(cells, self._order or cells.order(gradients=2))
                equation.varying.append(Varying(piece, batches, self.domain.initial, gradient=True))
                equation.depends_on(piece.entries, cells)

    def check(self, start: Mapping[str, Array]) -> None:
        """Refuse a diffusivity that is negative for the given values, which no undershoot explains."""
        for piece in self.model.diffusivity:
            if coefficients.reads(piece, start) and len(nodes := self.space.cells(piece.cells).vertices()):
                sample = Sample.of(at_centres(nodes), piece.entries)
                variables: Variables = {name: u[nodes.nodes[:, 0]] for name, u in start.items()}
                entries = [sample.bind(entry)({**variables, "t": np.float64(0)}) for entry in piece.entries]
                values = coefficients.arrange(piece.shape, entries, self.space.span)
                values = np.where(np.isfinite(entries).all(axis=0), values, 0)
                coefficients.semi_definite(values, coefficients.place_of(piece), sample.position)

    @property
    def _order(self) -> int | None:
        return carrier_order(self.space) if self.model.name in self.domain.carriers else None

    def _varies(self, piece: Piece) -> bool:
        return coefficients.reads(piece, ["t", *self.domain.models])
