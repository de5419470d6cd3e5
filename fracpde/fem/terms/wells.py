"""Point sources: rate · v(point) on the right side."""

from fracpde.fem.data.forcing import through
from fracpde.fem.equation import EquationBuilder
from fracpde.fem.terms.interface import Term


class Wells(Term):
    def add_to(self, equation: EquationBuilder) -> None:
        for name, (at, rate) in self.model.wells.items():
            point = self.domain.locate(at, f"fields.{self.model.name}.wells.{name}.at")
            equation.load.add([rate], [(point, through(point.evaluation()))])
            equation.depends_on([rate], point.elements, is_source=True)
