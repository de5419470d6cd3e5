"""Vectors that depend on time alone: loads, boundary values, given inflows."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from math import isfinite, prod
from typing import Any, Protocol, Self

import numpy as np
from scipy.sparse import csc_array, csr_array, hstack, sparray, vstack

from fracpde import ranks
from fracpde.arrays import Array, Matrix
from fracpde.expressions.formula import Formula
from fracpde.pointdata.sample import Points, Sample, Variables, not_finite
from fracpde.system.projected import Separation
from fracpde.timedata.functional import Load

_KEPT_BYTES, _KEPT_TIMES = 2**26, 2**12

Scatter = Callable[[Array, Array], None]
"""`scatter(f, out)` adds to `out` a linear image of f, the flat values at some points."""

Part = tuple[Points, Scatter]
"""Points, and how values there enter the vector."""

Factors = list[tuple[str, Callable[[Variables], Array | float]]]
"""Functions of t to be multiplied, each with its place."""


class Addend(Protocol):
    """A part of a vector that is computed anew for each time."""

    @property
    def places(self) -> set[str]: ...

    def add_to(self, out: Array, t: float = ..., check: bool = ...) -> None: ...


class Quadrature(Protocol):
    """Follows the parts of a quadrature rule, and mends it where the data are too narrow for it."""

    def following(self, parts: Iterable[Any]) -> Iterable[Part]: ...

    def correction(self, factors: Sequence[Formula]) -> Addend | None: ...


def through(matrix: sparray) -> Scatter:
    def scatter(values: Array, out: Array) -> None:
        out += matrix @ values

    return scatter


@dataclass(frozen=True)
class _Unseparated:
    """Data that must be evaluated at every point of a batch, at every step."""

    sample: Sample
    factors: Factors
    scatter: Scatter

    @property
    def places(self) -> set[str]:
        return {place for place, _ in self.factors}

    def add_to(self, out: Array, t: float = 0.0, check: bool = True) -> None:
        factors = [np.asarray(function({"t": t})) for _, function in self.factors]
        values = prod(factors[1:], start=factors[0])
        if not np.isfinite(values).all():
            if check:
                for (place, _), factor in zip(self.factors, factors, strict=True):
                    self.sample.require_finite(factor, place, t)
            else:
                values = np.where(np.isfinite(values), values, 0)
        self.scatter(values, out)


class PointLoad(Load):
    """The vector constant + Σ factor(t) · shape, plus data that do not separate into time and space."""

    def __init__(self, size: int) -> None:
        self._constant = np.zeros(size)
        self._factors: list[Factors] = []
        self._columns: list[csc_array] = []
        self._shapes: Matrix | Array = np.empty((size, 0))
        self._unseparated: list[Addend] = []
        self._latest: dict[float, Array] = {}

    def add(
        self, formulas: Sequence[Formula], parts: Iterable[Part], integral: Quadrature | None = None
    ) -> None:
        """Add the product of the formulas, at the points of each part."""
        if any(formula.constant == 0 for formula in formulas):
            return
        if integral:
            parts = integral.following(parts)
        sums = [_terms(formula) for formula in formulas]
        if not all(sums):
            self._add_unseparated(formulas, parts)
            if integral and (correction := integral.correction(formulas)):
                self._unseparated.append(correction)
            return
        terms = list(product(*sums))
        shapes = np.zeros((len(terms), len(self._constant)))
        for points, scatter in parts:
            for shape, term in zip(shapes, terms, strict=True):
                scatter(np.ravel(prod(self._at_start(in_space, points) for _, in_space in term)), shape)
        for shape, term in zip(shapes, terms, strict=True):
            if integral and (correction := integral.correction([in_space for _, in_space in term])):
                correction.add_to(shape)
            self._add_separated([in_time for in_time, _ in term if in_time is not None], shape)

    def _at_start(self, formula: Formula, points: Any) -> Array:
        return Sample.of(points, [formula]).at_start(formula)

    def _add_separated(self, factors: list[Formula], shape: Array) -> None:
        anywhere = Sample({axis: np.zeros(1) for axis in "xyz"})
        at_start = [anywhere.at_start(factor)[0] for factor in factors]
        if not any("t" in factor.names for factor in factors):
            self._constant += prod(at_start) * shape
        elif ranks.anywhere(shape.any()):
            self._factors.append([(factor.place, _in_time(factor)) for factor in factors])
            self._columns.append(csc_array(shape[:, None]))

    def _add_unseparated(self, formulas: Sequence[Formula], parts: Iterable[Part]) -> None:
        for points, scatter in parts:
            for formula in formulas:
                self._at_start(formula, points)
            sample = Sample.of(points, formulas)
            factors: Factors = [(formula.place, sample.bind(formula)) for formula in formulas]
            self._unseparated.append(_Unseparated(sample, factors, scatter))

    def finish(self) -> Self | None:
        """Prepare it for evaluation. Return it, or None if it is zero at all times."""
        if self._columns:
            shapes = hstack(self._columns, format="csc")
            self._shapes = shapes.toarray(order="F") if 8 * shapes.nnz > prod(shapes.shape) else shapes
            self._columns = []
        return self if self._factors or self._unseparated or self._constant.any() else None

    def __call__(self, t: float, check: bool = True) -> Array:
        """Data that are not finite are an error, or without `check` count as zero."""
        if not (self._factors or self._unseparated):
            return self._constant
        t = np.float64(t)
        with np.errstate(all="ignore"):
            if self._factors:
                result = self._shapes.dot(
                    np.array([_amplitude(factors, t, check) for factors in self._factors])
                )
                result += self._constant
            else:
                result = self._constant.copy()
            for term in self._unseparated:
                term.add_to(result, t, check)
        return result

    def separated(self) -> Separation | None:
        if self._unseparated:
            return None
        shapes = vstack([csr_array(self._constant[None]), csr_array(self._shapes.T)], format="csr")
        return Separation(shapes, [partial(_checked_amplitude, factors) for factors in self._factors])

    def split(self, places: Collection[str]) -> tuple[Self | None, Self]:
        chosen, rest = type(self)(len(self._constant)), type(self)(len(self._constant))
        rest._constant = self._constant
        is_chosen = np.array([any(place in places for place, _ in each) for each in self._factors], bool)
        for part, columns in ((chosen, np.flatnonzero(is_chosen)), (rest, np.flatnonzero(~is_chosen))):
            part._factors, part._shapes = [self._factors[k] for k in columns], self._shapes[:, columns]
        for term in self._unseparated:
            (rest if term.places.isdisjoint(places) else chosen)._unseparated.append(term)
        return chosen.finish(), rest

    @np.errstate(all="ignore")
    def weighted_sums(self, times: Array, weights: Array) -> Array:
        sums = np.outer(weights.sum(axis=1), self._constant)
        if self._factors:
            amplitudes = np.array([_amplitudes(factors, times) for factors in self._factors])
            sums += (self._shapes @ (amplitudes @ weights.T)).T
        for t, column in zip(times, weights.T, strict=True) if self._unseparated else ():
            sums += np.outer(column, self._unseparated_at(t))
        return sums

    def _unseparated_at(self, t: float) -> Array:
        """The rules of neighbouring steps share their times, so the latest values are kept."""
        if t not in self._latest:
            if len(self._latest) * self._constant.nbytes > _KEPT_BYTES or len(self._latest) > _KEPT_TIMES:
                del self._latest[next(iter(self._latest))]
            self._latest[t] = values = np.zeros_like(self._constant)
            for term in self._unseparated:
                term.add_to(values, t, False)
        return self._latest[t]


def _amplitudes(factors: Factors, times: Array) -> Array:
    values = prod((function({"t": times}) for _, function in factors), start=np.ones(len(times)))
    return np.where(np.isfinite(values), values, 0)


def _terms(formula: Formula) -> Sequence[tuple[Formula | None, Formula]]:
    """(Factor in time, factor in space) for each term; none if it does not separate."""
    return (formula.separate() or []) if "t" in formula.names else [(None, formula)]


def _in_time(factor: Formula) -> Callable[[Variables], Array | float]:
    """Bind a formula of t alone, for one time or many. A Python function is promised one at a time."""
    bound = factor.bind({})
    if not factor.is_opaque:
        return bound

    def one_by_one(variables: Variables) -> Array | float:
        times = variables["t"]
        return np.array([bound({"t": t}) for t in np.ravel(times)]) if np.ndim(times) else bound(variables)

    return one_by_one


def amplitude_of(formula: Formula) -> Callable[[float], float]:
    """Bind a formula of t alone. A value that is not finite is an error."""
    return partial(_checked_amplitude, [(formula.place, _in_time(formula))])


@np.errstate(all="ignore")
def _checked_amplitude(factors: Factors, t: float) -> float:
    return _amplitude(factors, np.float64(t), check=True)


def _amplitude(factors: Factors, t: float, check: bool) -> float:
    amplitude = 1.0
    for place, function in factors:
        amplitude *= np.asarray(function({"t": t})).item()
        if not isfinite(amplitude):
            if check:
                raise not_finite(place, f"is {amplitude}", t)
            return 0.0
    return amplitude
