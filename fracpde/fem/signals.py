"""Cheap scalar digests of the data that depend on time. A run under a tolerance searches them for jumps."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from fracpde.arrays import Array
from fracpde.expressions.formula import Formula
from fracpde.fem.basis import Basis, at_centres
from fracpde.fem.sampling import Sample, Variables
from fracpde.fem.space import Elements

_POINTS = 256
_POINTS_OF_A_CLOSER_LOOK = 2**14

Signal = Callable[[float], float]


def thinned(elements: Elements, most: int = _POINTS) -> Basis:
    """The centres of some of them, picked at random lest they all lie in one row of a grid."""
    count = min(len(elements), most)
    return at_centres(elements[np.random.default_rng(0).choice(len(elements), count, replace=False)])


def signals(formula: Formula, where: Elements, initial: Mapping[str, Array]) -> Iterator[Signal]:
    terms = formula.separate()
    if terms is not None:
        yield from (_digest(factor.bind({}), {}, np.ones(1)) for factor, _ in terms if "t" in factor.names)
        return
    rough = _mean(formula, thinned(where), initial)
    if len(where) <= _POINTS:
        yield rough
        return
    # A small source can lie between the few points. To use many always would make a moving one all jumps.
    close = _mean(formula, thinned(where, _POINTS_OF_A_CLOSER_LOOK), initial)
    yield lambda t: rough(t) or close(t)


def _mean(formula: Formula, points: Basis, initial: Mapping[str, Array]) -> Signal:
    sample = Sample.of(points, [formula])
    fields = {name: points.interpolate(u).ravel() for name, u in initial.items() if name in formula.names}
    # Unequal weights, lest changes of opposite sign cancel.
    weights = np.random.default_rng(0).uniform(0.5, 1.5, len(sample)) / len(sample)
    return _digest(formula.bind(sample.variables), fields, weights)


def _digest(function: Callable[[Variables], Array | float], fields: Variables, weights: Array) -> Signal:
    def signal(t: float) -> float:
        with np.errstate(all="ignore"):
            terms = weights * function({**fields, "t": np.float64(t)})
        return float(terms[np.isfinite(terms)].sum())

    return signal
