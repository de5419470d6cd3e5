"""Loads, boundary values and given inflows, from data at the points of bases."""

from collections.abc import Iterable, Sequence

from fracpde.arrays import Array
from fracpde.expressions.formula import Formula
from fracpde.fem.basis import Basis
from fracpde.fem.data.adaptive.loads import Integral
from fracpde.fem.data.sampling import evaluate
from fracpde.pointdata.load import Part, PointLoad, through

__all__ = ["Forcing", "Part", "through"]


class Forcing(PointLoad):
    def add_integral(self, formulas: Sequence[Formula], batches: Iterable[Basis]) -> None:
        """Add ∫ f v for each shape function v, where f is the product of the formulas."""
        self.add(formulas, ((basis, basis.integration()) for basis in batches), Integral())

    def _at_start(self, formula: Formula, points: Basis) -> Array:
        return evaluate(formula, points)
