"""Cheap scalar functionals of the data, by which the integrators learn how these change in time."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array
from fracpde.expressions.formula import Formula
from fracpde.expressions.intervals import bounds
from fracpde.timedata.expression import ExpressionFunctional
from fracpde.timedata.functional import DataFunctional
from fracpde.timedata.sampled import SampledFunctional

_POINTS, _MANY_POINTS, _ANALYSED_POINTS = 256, 2**14, 64


class Extent(NamedTuple):
    """The cells or facets on which a datum acts."""

    size: int
    variables: Callable[[Formula, int, bool], dict[str, Array]]
    """Takes a formula, a count and a flag to what it reads, with the initial fields, at the centres of up to
    so many random cells. If the flag is set, their corners may be added."""


def functionals_on(
    formula: Formula, where: Extent, is_source: bool, initial: Mapping[str, Array]
) -> Iterator[DataFunctional]:
    """Yield functions of t alone that between them change whenever the formula does there."""
    terms = formula.separate()
    for part in [formula] if terms is None else [factor for factor, _ in terms if "t" in factor.names]:
        if part.is_opaque:
            yield _sampled(part, where, is_source, initial)
        else:
            variables = {} if part.names == {"t"} else _analysed_points(part, where, initial)
            yield ExpressionFunctional(part.node, variables, formula.place, is_source)


def _analysed_points(formula: Formula, where: Extent, initial: Mapping[str, Array]) -> dict[str, Array]:
    """Choose points at which the formula can be large, among them the outermost ones along each axis."""
    variables, random = where.variables(formula, _MANY_POINTS, True), np.random.default_rng(0)
    for name in formula.names & initial.keys():
        # A field will leave its initial values, and these may hide a term, as zero does in a product.
        u = variables[name]
        variables[name] = u + random.uniform(0, 0.5, len(u)) * (np.abs(initial[name]).max() or 1)
    box = {name: (values, values) for name, values in variables.items()}
    low, high, _ = bounds(formula.node, box | {"t": (0.0, np.inf)})
    sizes = np.maximum(np.abs(low), np.abs(high))
    large = random.permutation(np.flatnonzero(sizes >= 1e-3 * sizes.max()))
    axes = [variables[axis][large] for axis in "xyz" if axis in formula.names]
    outermost = [large[pick(axis)] for axis in axes for pick in (np.argmin, np.argmax)]
    chosen = list(dict.fromkeys([*outermost, *large[: max(_ANALYSED_POINTS // ranks.current().count, 2)]]))
    return _of_all_ranks({name: values[chosen] for name, values in variables.items()})


def _of_all_ranks(variables: dict[str, Array]) -> dict[str, Array]:
    """Join the points of the ranks, which must all find the same switches."""
    parts = ranks.gathered(variables)
    return {name: np.concatenate([part[name] for part in parts]) for name in variables}


def _sampled(
    formula: Formula, where: Extent, is_source: bool, initial: Mapping[str, Array]
) -> SampledFunctional:
    """A small source can lie between a few points, so many are read where the few give zero.

    They are not read always, because a moving source jumps each time that it passes a point.
    """
    means = []
    for count in (_POINTS, _MANY_POINTS)[
        : 1 + (formula.names != {"t"} and ranks.anywhere(where.size > _POINTS))
    ]:
        variables = _of_all_ranks(where.variables(formula, -(-count // ranks.current().count), False))
        # The weights are unequal so that changes of opposite sign do not cancel.
        weights = np.random.default_rng(0).uniform(0.5, 1.5, len(variables["x"]))
        means.append((formula.bind(variables), weights / weights.sum()))

    @np.errstate(all="ignore")
    def mean(t: float) -> float:
        for function, weights in means:
            terms = weights * function({"t": np.float64(t)})
            if total := float(terms[np.isfinite(terms)].sum()):
                return total
        return 0.0

    return SampledFunctional(mean, formula.place, is_source, may_vanish=bool(formula.names & initial.keys()))
