"""Cheap scalar functionals of the data in time, which a run under a tolerance searches for jumps."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from fracpde.arrays import Array
from fracpde.expressions.formula import Formula
from fracpde.fem.basis import Basis, at_centres
from fracpde.fem.data.sampling import Sample, Variables
from fracpde.fem.space import Elements

_POINTS = 256
_MANY_POINTS = 2**14

Functional = Callable[[float], float]


def random_centres(elements: Elements, most: int = _POINTS) -> Basis:
    """Pick the centres of some elements. A regular choice could fall on one row of a grid."""
    count = min(len(elements), most)
    return at_centres(elements[np.random.default_rng(0).choice(len(elements), count, replace=False)])


def functionals(formula: Formula, where: Elements, initial: Mapping[str, Array]) -> Iterator[Functional]:
    terms = formula.separate()
    if terms is not None:
        yield from (
            _weighted_sum(factor.bind({}), {}, np.ones(1)) for factor, _ in terms if "t" in factor.names
        )
        return
    coarse = _mean(formula, random_centres(where), initial)
    if len(where) <= _POINTS:
        yield coarse
        return
    # A small source can lie between the few points, so the many are read where the few give zero.
    # They are not read always, because a moving source jumps each time that it passes a point.
    fine = _mean(formula, random_centres(where, _MANY_POINTS), initial)
    yield lambda t: coarse(t) or fine(t)


def _mean(formula: Formula, points: Basis, initial: Mapping[str, Array]) -> Functional:
    sample = Sample.of(points, [formula])
    fields = {name: points.interpolate(u).ravel() for name, u in initial.items() if name in formula.names}
    # The weights are unequal so that changes of opposite sign do not cancel.
    weights = np.random.default_rng(0).uniform(0.5, 1.5, len(sample)) / len(sample)
    return _weighted_sum(formula.bind(sample.variables), fields, weights)


def _weighted_sum(
    function: Callable[[Variables], Array | float], fields: Variables, weights: Array
) -> Functional:
    def functional(t: float) -> float:
        with np.errstate(all="ignore"):
            terms = weights * function({**fields, "t": np.float64(t)})
        return float(terms[np.isfinite(terms)].sum())

    return functional
