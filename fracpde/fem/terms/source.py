"""A source that depends on position and time: ∫ source v on the right side."""

from fracpde.fem.basis import bases
from fracpde.fem.data.coefficients import data_degree
from fracpde.fem.equation import EquationBuilder
from fracpde.fem.terms.interface import Term


class Source(Term):
    def add_to(self, equation: EquationBuilder) -> None:
        space = self.space
        for piece in self.model.source:
            cells = space.cells(piece.cells)
            order = cells.order(values=1, data=data_degree(piece.entries, space.mesh.degree))
            equation.load.add_integral(piece.entries, bases(cells, order, lumped=space.lumped))
            equation.depends_on(piece.entries, cells, is_source=True)
