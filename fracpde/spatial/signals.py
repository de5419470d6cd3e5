"""Cheap scalar digests of the data that depend on time. A run under a tolerance searches them for jumps."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from fracpde.arrays import Array
from fracpde.model.formula import Formula
from fracpde.spatial.basis import Basis, at_centres
from fracpde.spatial.sampling import Sample, Variables
from fracpde.spatial.space import Elements

_POINTS = 256

Signal = Callable[[float], float]


def thinned(elements: Elements) -> Basis:
    """The centres of a few hundred of them, picked at random lest they all lie in one row of a grid."""
    count = min(len(elements), _POINTS)
    return at_centres(elements[np.random.default_rng(0).choice(len(elements), count, replace=False)])


def signals(formula: Formula, points: Basis, initial: Mapping[str, Array]) -> Iterator[Signal]:
    terms = formula.separate()
    if terms is not None:
        yield from (_digest(factor.bind({}), {}, np.ones(1)) for factor, _ in terms if "t" in factor.names)
        return
    sample = Sample.of(points, [formula])
    fields = {name: points.interpolate(u).ravel() for name, u in initial.items() if name in formula.names}
    # Unequal weights, lest changes of opposite sign cancel.
    weights = np.random.default_rng(0).uniform(0.5, 1.5, len(sample)) / len(sample)
    yield _digest(formula.bind(sample.variables), fields, weights)


def _digest(function: Callable[[Variables], Array | float], fields: Variables, weights: Array) -> Signal:
    def signal(t: float) -> float:
        with np.errstate(all="ignore"):
            terms = weights * function({**fields, "t": np.float64(t)})
        return float(terms[np.isfinite(terms)].sum())

    return signal
