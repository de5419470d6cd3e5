"""The points of elements at which data are searched for changes in time, and for poles."""

from collections.abc import Iterator, Mapping

import numpy as np

from fracpde.arrays import Array
from fracpde.expressions.formula import Formula
from fracpde.fem.basis import Basis, NodalBasis, at_centres, centre
from fracpde.fem.space import Elements
from fracpde.pointdata.functionals import Extent, functionals_on
from fracpde.pointdata.sample import Sample
from fracpde.timedata.functional import DataFunctional


def random_centres(elements: Elements, most: int = 256) -> Basis:
    """Pick the centres of some elements. A regular choice could fall on one row of a grid."""
    count = min(len(elements), most)
    return at_centres(elements[np.random.default_rng(0).choice(len(elements), count, replace=False)])


def scattered(formula: Formula, where: Elements) -> Sample:
    """Return some points of the elements, at which a rate is searched for poles below zero."""
    return Sample.of(random_centres(where), [formula]) if len(where) else Sample({"x": np.empty(0)})


def functionals(
    formula: Formula, where: Elements, is_source: bool, initial: Mapping[str, Array]
) -> Iterator[DataFunctional]:
    """Yield functions of t alone that between them change whenever the formula does on these elements."""

    def variables(part: Formula, count: int, with_corners: bool) -> dict[str, Array]:
        points = random_centres(where, count)
        if with_corners:
            points = Basis(points.elements, np.c_[NodalBasis(points.elements).X, centre(where.kind)])
        fields = {name: points.interpolate(u).ravel() for name, u in initial.items() if name in part.names}
        return Sample.of(points, [part]).variables | fields

    return functionals_on(formula, Extent(len(where), variables), is_source, initial)
